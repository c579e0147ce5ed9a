//! The timers of all machines, on one timerfd. The runtime's own would wake an idle daemon twice for each.

use std::{
    io,
    os::fd::{AsFd, OwnedFd},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use actix::{Message, Recipient};
use litemap::LiteMap;
use qspn_core::Time;
use rustix::time::{Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, timerfd_create, timerfd_settime};
use tokio::io::Interest;

use super::{post::Clock, reader::watch};

/// A time, and a number that tells alarms of one time apart.
pub(super) type Alarm = (Time, u64);

pub(super) struct Ring(pub Alarm);

impl Message for Ring {
    type Result = ();
}

pub(super) struct Alarms {
    clock: Clock,
    timer: OwnedFd,
    pending: Mutex<Pending>,
}

#[derive(Default)]
struct Pending {
    alarms: LiteMap<Alarm, Recipient<Ring>>,
    count: u64,
}

impl Pending {
    fn first(&self) -> Option<Alarm> {
        self.alarms.keys().next().copied()
    }
}

impl Alarms {
    pub fn start(clock: Clock) -> io::Result<Arc<Self>> {
        let timer = timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::NONBLOCK | TimerfdFlags::CLOEXEC)?;
        let expiry = watch(timer.as_fd(), Interest::READABLE)?;
        let alarms = Arc::new(Self { clock, timer, pending: Mutex::default() });
        let ringer = alarms.clone();
        actix_rt::spawn(async move {
            // The timer is never read: setting it again clears it.
            while let Ok(mut ready) = expiry.readable().await {
                ready.clear_ready();
                ringer.ring();
            }
        });
        Ok(alarms)
    }

    fn pending(&self) -> MutexGuard<'_, Pending> {
        self.pending.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Cancels `old` and sets an alarm for `at`. One that is due already rings after the sockets have been looked at.
    pub fn replace(&self, old: Option<Alarm>, at: Option<Time>, who: &dyn Fn() -> Recipient<Ring>) -> Option<Alarm> {
        let mut pending = self.pending();
        pending.count += 1;
        let (first, new) = (pending.first(), at.map(|at| (at, pending.count)));
        let known = old.and_then(|old| pending.alarms.remove(&old));
        if let Some(new) = new {
            pending.alarms.insert(new, known.unwrap_or_else(who));
        }
        if pending.first() != first {
            self.wind(&pending);
        }
        new
    }

    fn ring(&self) {
        let (mut pending, now) = (self.pending(), self.clock.now());
        while let Some(alarm) = pending.first().filter(|(at, _)| *at <= now) {
            pending.alarms.remove(&alarm).inspect(|who| who.do_send(Ring(alarm)));
        }
        self.wind(&pending);
    }

    fn wind(&self, pending: &Pending) {
        // A wait of zero stops the timer.
        let wait = pending.first().map(|(at, _)| (at - self.clock.now()).max(Duration::from_nanos(1)));
        if let Ok(it_value) = wait.unwrap_or_default().try_into() {
            let setting = Itimerspec { it_interval: Default::default(), it_value };
            // It fails only for a bad descriptor or time.
            let _ = timerfd_settime(&self.timer, TimerfdTimerFlags::empty(), &setting);
        }
    }
}
