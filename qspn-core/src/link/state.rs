//! What a link remembers, and how it goes down.

use std::time::Duration;

use qspn_hier::Plan;

use super::{
    Event, LinkKey, Output, PortCost, Quality,
    beats::Watch,
    inbox::Inbox,
    meter::Meter,
    repair::{Delays, Gap},
    replay::ReplayWindow,
    request::PortRequest,
    timing::{FORGET_AFTER, LATE, RESTING_HELLO},
};
use crate::{
    Endpoint, MAX_FRAME, Time,
    load::{Lag, Load, sending_time},
    trouble::Trouble,
    usage::SharedUsage,
    wire::Sender,
};

/// What a millisecond adds to a session's number. That leaves room for 34 years of uptime.
const SESSION_STEP: u64 = 1 << 24;

/// The machine for one neighbour on one port. The [radar](crate::radar::Radar) starts and stops it.
///
/// It owns the handshake, the link's cost and the receiving end of the neighbour's stream. It takes the neighbour's
/// frames. It yields events for the system, and asks the radar to send its probes and repair requests.
#[derive(Debug)]
pub struct Link {
    pub(super) plan: Plan,
    /// The hash of `plan`, which the neighbour's has to equal.
    pub(super) digest: u32,
    pub(super) key: LinkKey,
    /// Our port's name in frames.
    pub(super) own: Sender,
    pub(super) endpoint: Endpoint,
    /// Rises each time we give the link up, so that the neighbour starts afresh too.
    pub(super) session: u64,
    pub(super) peer_session: u64,
    pub(super) last_heard: Time,
    /// When a frame last came with a seal.
    pub(super) last_sealed: Option<Time>,
    /// The neighbour's last frame was a goodbye.
    pub(super) has_left: bool,
    pub(super) settings: NeighbourSettings,
    pub(super) phase: LinkPhase,
    pub(super) meter: Meter,
    pub(super) load: Load,
    /// As in the neighbour's latest hello.
    pub(super) peer_lag: Lag,
    pub(super) peer_rests: bool,
    /// The neighbour can watch the link by beats.
    pub(super) peer_beats: bool,
    /// `None` on a port that is not watched.
    pub(super) usage: Option<SharedUsage>,
    /// The serial number of the port's latest list of stations that has been read.
    pub(super) stations_seen: u32,
    pub(super) replay: ReplayWindow,
    /// How many bytes we may send to a neighbour that has not yet shown that it hears us, and `None` once it has.
    /// Only its own frames earn credit, so that a forged source address cannot use us to amplify traffic.
    pub(super) credit: Option<usize>,
    /// A handshake probe was due, and was not sent for want of credit.
    pub(super) awaits_credit: bool,
    pub(super) failures: Streak,
}

#[derive(Debug)]
pub(super) enum LinkPhase {
    Down(Handshake),
    Up(Box<Established>),
}

/// How far a link that is down has got with coming up.
#[derive(Debug)]
pub(super) struct Handshake {
    pub answered: Answered,
    /// The neighbour says that we have answered its full-size probe.
    pub peer_proved: bool,
    /// The probes sent since `answered` last changed.
    pub tries: u32,
    pub next_try: Time,
}

/// The largest of our probes that the neighbour has answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Answered {
    Nothing,
    Small,
    Full,
}

/// What a link has only while it is up.
#[derive(Debug)]
pub(super) struct Established {
    /// As the system was last told.
    pub quality: Quality,
    pub bandwidth: Option<u64>,
    pub watch: Option<Watch>,
    pub inbox: Inbox,
    pub gap: Option<Gap>,
    pub skipped_gaps: Streak,
    pub probing: Option<Probing>,
    /// When the next routine check is due.
    pub next_check: Time,
    pub check_interval: Duration,
    /// Counts routine checks, to make every tenth at full size.
    pub checks: u32,
    /// How many checks in a row came early because the round trips disagreed.
    pub rechecks: u8,
}

/// A series of probes on a link that is up. The link fails if the series runs out.
#[derive(Debug)]
pub(super) struct Probing {
    pub sent: u32,
    pub next: Time,
    pub cause: ProbeCause,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ProbeCause {
    /// A routine check, which only an answer ends.
    Check,
    /// A hello is late. Any frame from the neighbour ends the series.
    Silence,
}

/// Events that each came soon after the one before.
#[derive(Clone, Copy, Debug)]
pub(super) struct Streak {
    pub count: u32,
    pub last: Time,
}

#[derive(Debug)]
pub(super) enum NeighbourSettings {
    Same,
    /// `plan` is known once the neighbour has sent it.
    Other {
        digest: u32,
        plan: Option<Box<Plan>>,
    },
}

pub(crate) struct LinkSetup {
    pub plan: Plan,
    pub key: LinkKey,
    /// Our port's name in frames.
    pub own: Sender,
    pub endpoint: Endpoint,
    pub cost: PortCost,
    pub load: Load,
    pub usage: Option<SharedUsage>,
    pub random: u64,
}

impl LinkPhase {
    /// Down, at the start of the handshake.
    pub fn start(now: Time) -> Self {
        Self::Down(Handshake { answered: Answered::Nothing, peer_proved: false, tries: 0, next_try: now })
    }
}

impl Established {
    /// Ends the series of probes if it has this cause, and says whether it did.
    pub fn stop_probing(&mut self, cause: ProbeCause) -> bool {
        self.probing.take_if(|probing| probing.cause == cause).is_some()
    }
}

impl Link {
    pub(crate) fn new(now: Time, setup: LinkSetup) -> Self {
        let LinkSetup { plan, key, own, endpoint, cost, load, usage, random } = setup;
        Self {
            plan,
            digest: plan.digest(),
            key,
            own,
            endpoint,
            session: session_at(now, random),
            peer_session: 0,
            last_heard: now,
            last_sealed: None,
            has_left: false,
            settings: NeighbourSettings::Same,
            phase: LinkPhase::start(now),
            meter: Meter::new(cost, usage.is_some()),
            load,
            peer_lag: Lag::NONE,
            peer_rests: false,
            peer_beats: false,
            usage,
            stations_seen: 0,
            replay: ReplayWindow::default(),
            credit: Some(0),
            awaits_credit: false,
            failures: Streak { count: 0, last: now },
        }
    }

    pub(super) fn is_up(&self) -> bool {
        matches!(self.phase, LinkPhase::Up(_))
    }

    pub(super) fn has_our_settings(&self) -> bool {
        matches!(self.settings, NeighbourSettings::Same)
    }

    /// The sum of both ends' lag.
    pub(super) fn lag(&self) -> Duration {
        self.load.lag().span() + self.peer_lag.span()
    }

    pub(super) fn delays(&self) -> Delays {
        let frames = sending_time(2 * MAX_FRAME, self.meter.port.bandwidth());
        Delays { round_trip: self.meter.latest(), queueing: self.lag() + frames }
    }

    /// When the neighbour's next hello counts as late.
    pub(super) fn late_at(&self) -> Time {
        self.hello_late_at() + if self.peer_rests { RESTING_HELLO } else { Duration::ZERO }
    }

    /// The same if its port does not rest.
    pub(super) fn hello_late_at(&self) -> Time {
        self.last_heard + LATE + self.lag() + self.delays().queueing
    }

    /// From the third failure in a row, a link is held down for 2, 4, 8 and then 16 seconds.
    pub(super) fn held_down_until(&self) -> Time {
        let Streak { count, last } = self.failures;
        if count < 3 { Time::ZERO } else { last + Duration::from_secs(1 << (count - 2).min(4)) }
    }

    /// Gives the link up, if it is up. The new session tells the neighbour so, should it still hear us.
    pub(super) fn fail(&mut self, now: Time, trouble: Trouble, out: &mut impl FnMut(Output)) {
        if self.is_up() {
            self.session = (self.session + SESSION_STEP).max(session_at(now, self.session));
            let earlier = if now - self.failures.last > 2 * FORGET_AFTER { 0 } else { self.failures.count };
            self.failures = Streak { count: earlier + 1, last: now };
            self.restart_handshake(now, trouble, out);
            self.send_handshake_probe(now, out);
        }
    }

    pub(super) fn restart_handshake(&mut self, now: Time, trouble: Trouble, out: &mut impl FnMut(Output)) {
        if self.is_up() {
            self.meter.restart_hello_count();
            // A port with a link that is down does not rest.
            self.peer_rests = false;
            out(Output::Event(Event::Down(trouble)));
            out(Output::request(PortRequest::Down));
        }
        self.phase = LinkPhase::start(now);
    }

    pub(super) fn log_ignored(&self, what: &str, reason: &str) {
        tracing::debug!("ignored {what} from {} on port {}: {reason}", self.endpoint, self.key.port.0);
    }
}

/// A session's number comes from the clock, so that it also exceeds that of a forgotten link to the same neighbour.
/// Its low bits are random, so that only someone who hears us can echo it.
fn session_at(now: Time, random: u64) -> u64 {
    (now.micros() / 1000 + 1) * SESSION_STEP + random % SESSION_STEP
}
