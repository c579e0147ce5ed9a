//! The timers of all actors of a thread, on one timerfd. The runtime's own would wake an idle daemon twice for each.

use std::{
    cell::RefCell,
    io,
    os::fd::{AsFd, OwnedFd},
    rc::Rc,
    time::Duration,
};

use actix::{Message, Recipient};
use litemap::LiteMap;
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use qspn_core::Time;
use tokio::io::{Interest, unix::AsyncFd};

use super::{clock::Clock, readiness};
use crate::task;

/// It fits a 32-bit `time_t`. The timerfd is set again when it rings early.
const MAX_WAIT: Duration = Duration::from_secs(i32::MAX as u64);

/// Timers sort by their deadlines.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct TimerId {
    pub deadline: Time,
    /// Tells timers with one deadline apart.
    serial: u64,
}

pub struct TimerExpired(pub TimerId);

impl Message for TimerExpired {
    type Result = ();
}

pub struct Timers {
    pub clock: Clock,
    /// Set to the earliest deadline.
    timerfd: TimerFd,
    queue: RefCell<TimerQueue>,
}

#[derive(Default)]
struct TimerQueue {
    /// At most one for each machine.
    pending: LiteMap<TimerId, Recipient<TimerExpired>>,
    last_serial: u64,
}

impl TimerQueue {
    fn first(&self) -> Option<TimerId> {
        self.pending.keys().next().copied()
    }
}

/// A timerfd, which the runtime that opened it watches.
pub struct Alarm {
    timerfd: TimerFd,
    expiry: AsyncFd<OwnedFd>,
}

impl Alarm {
    pub fn open() -> io::Result<Self> {
        let timerfd = TimerFd::new(ClockId::CLOCK_MONOTONIC, TimerFlags::TFD_NONBLOCK | TimerFlags::TFD_CLOEXEC)?;
        Ok(Self { expiry: readiness::register(timerfd.as_fd(), Interest::READABLE)?, timerfd })
    }
}

impl Timers {
    pub fn start(clock: Clock, Alarm { timerfd, expiry }: Alarm) -> Rc<Self> {
        let timers = Rc::new(Self { clock, timerfd, queue: RefCell::default() });
        let shared = timers.clone();
        task::spawn(async move {
            // The timerfd is never read: setting it again clears it.
            while let Ok(mut ready) = expiry.readable().await {
                ready.clear_ready();
                shared.expire();
            }
        });
        timers
    }

    /// Cancels `old`, and sets a timer for `deadline`. One that is due already expires after the sockets have been
    /// polled. `owner` allocates, so it is called only if there is no old timer to take the recipient from.
    pub fn replace(
        &self,
        old: Option<TimerId>,
        deadline: Option<Time>,
        owner: &dyn Fn() -> Recipient<TimerExpired>,
    ) -> Option<TimerId> {
        let mut queue = self.queue.borrow_mut();
        let first = queue.first();
        let recipient = old.and_then(|old| queue.pending.remove(&old));
        queue.last_serial += 1;
        let new = deadline.map(|deadline| TimerId { deadline, serial: queue.last_serial });
        if let Some(new) = new {
            queue.pending.insert(new, recipient.unwrap_or_else(owner));
        }
        if queue.first() != first {
            self.arm(&queue);
        }
        new
    }

    fn expire(&self) {
        let mut queue = self.queue.borrow_mut();
        let now = self.clock.now();
        while let Some(timer) = queue.first().filter(|timer| timer.deadline <= now) {
            if let Some(owner) = queue.pending.remove(&timer) {
                owner.do_send(TimerExpired(timer));
            }
        }
        self.arm(&queue);
    }

    fn arm(&self, queue: &TimerQueue) {
        // A wait of zero stops the timerfd.
        let wait =
            queue.first().map(|timer| (timer.deadline - self.clock.now()).clamp(Duration::from_nanos(1), MAX_WAIT));
        // It fails only for a bad descriptor or time.
        let _ = self.timerfd.set(Expiration::OneShot(wait.unwrap_or_default().into()), TimerSetTimeFlags::empty());
    }
}
