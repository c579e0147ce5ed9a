//! The radar's state, and its calls for a driver.

use fastrand::Rng;
use litemap::LiteMap;
use qspn_hier::Plan;

use super::{Advice, Output, RadarInput, locked::LockedSenders, neighbours::KnownLinks, port::PortSender};
use crate::{
    Pacing, PortId, Time,
    link::{
        self, LinkKey, LinkReport, PortCost,
        request::{LinkRequest, PortRequest},
    },
    load::{Load, PeakLag},
    parts::{bases::HELLO_INTERVAL, earliest},
    timing::{IDLE_BEAT, RESTING_HELLO, next_idle_beat},
    wire::{Keyring, Sender},
};

/// The machine that sends all of a system's frames.
///
/// It owns each port's hellos and stream, the keys, and the list of links. It takes messages to send, the links'
/// requests, and frames that belong to no link yet. It yields frames to transmit, and starts and stops the links.
pub struct Radar {
    pub(super) plan: Plan,
    digest: u32,
    keys: Keyring,
    pub(super) rng: Rng,
    /// The part of every [`Sender`] that names this run of the daemon.
    pub(super) run: u64,
    pub(super) ports: LiteMap<PortId, PortSender>,
    pub(super) links: KnownLinks,
    locked: LockedSenders,
    pub(super) next_hello: Time,
    /// When the ports that rest say hello.
    next_resting_hello: Time,
    /// No port has a batch or an early hello due before this.
    next_port_timer: Option<Time>,
    pub(super) lag: PeakLag,
    pub(super) load: Load,
    /// What has not been collected yet: the latest pacing for each port, and under `None` the latest meeting.
    pub(super) advice: LiteMap<Option<PortId>, Advice>,
    pub(super) bandwidths: Vec<Advice>,
}

impl Radar {
    /// A radar with no ports. `seed` has to be random, since it names this run of the daemon.
    pub fn new(plan: Plan, keys: Keyring, seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let run = rng.u64(1..1 << 48);
        Self {
            plan,
            digest: plan.digest(),
            keys,
            rng,
            run,
            ports: LiteMap::new(),
            links: KnownLinks::default(),
            locked: LockedSenders::default(),
            next_hello: Time::ZERO,
            next_resting_hello: Time::ZERO,
            next_port_timer: None,
            lag: PeakLag::default(),
            load: Load::default(),
            advice: LiteMap::new(),
            bandwidths: Vec::new(),
        }
    }

    /// Those who are heard but share no key with us. Nothing else in their frames is read, so they have no link.
    pub fn locked(&self, now: Time) -> Vec<LinkReport> {
        self.locked.report(now)
    }

    /// Takes one input. The deadline may have changed afterwards.
    #[doc(hidden)]
    pub fn step(&mut self, now: Time, input: RadarInput, out: &mut impl FnMut(Output)) {
        match input {
            RadarInput::PortUp(id, cost) => self.port_up(now, id, cost, out),
            RadarInput::PortDown(id) => self.port_down(id, out),
            RadarInput::Stranger(port, from, frame) => self.receive_from_stranger(now, port, from, frame, out),
            RadarInput::Locked(port, from, trouble) => {
                // A neighbour whose key is optional sends each frame twice, and we can read one of the two.
                if self.links.works_at(now, port, from) {
                    return;
                }
                // Our hellos tell its operator what is wrong too.
                self.end_rest(now, port);
                if self.locked.note(now, port, from, trouble) {
                    out(Output::Locked(port, from, trouble));
                }
            }
            RadarInput::Keys(keys) => self.keys = keys,
            RadarInput::Send(id, message) => {
                if let Some(port) = self.ports.get_mut(&id) {
                    match message.envelope() {
                        Some(it) => port.queue_service(now, message.encode(), it.is_lookup, &self.keys, out),
                        None => port.queue(now, &message.encode(), &self.keys, out),
                    }
                    let due = port.deadline();
                    self.wake_by(due);
                    self.note_news(now, id, out);
                }
            }
            RadarInput::FromLink(key, LinkRequest(request)) => self.serve_link(now, key, request, out),
            RadarInput::Waited(wait) => self.note_wait(now, wait),
            RadarInput::Watch(id, packet_size) => self.watch(id, packet_size, out),
            RadarInput::Traffic(id, traffic) => self.note_traffic(now, id, traffic, out),
            RadarInput::Stations(id, rates) => self.note_stations(id, rates, out),
            RadarInput::Leave => {
                for (_, mut port) in std::mem::take(&mut self.ports) {
                    port.send_goodbye(&self.keys, out);
                }
            }
        }
    }

    /// When [`Radar::wake`] is next due. `None` while there is no port.
    pub fn deadline(&self) -> Option<Time> {
        if self.ports.is_empty() { None } else { earliest(&[self.next_port_timer, Some(self.next_hello)]) }
    }

    /// Whether any message has yet to be sent.
    #[doc(hidden)]
    pub fn has_backlog(&self) -> bool {
        self.ports.values().any(PortSender::has_backlog)
    }

    /// Sends the hellos and batches of messages that are due.
    #[doc(hidden)]
    pub fn run_timers(&mut self, now: Time, out: &mut impl FnMut(Output)) {
        if now >= self.next_hello {
            self.schedule_hellos(now, out);
        }
        let lag = self.load.lag();
        for (&id, port) in &mut self.ports {
            port.send_batch(now, lag, &self.keys, out);
            if port.take_due_hello(now) {
                port.send_hello(now, self.digest, lag, &self.keys, out);
                port.send_settings(now, &self.plan, &self.keys, out);
                if let Some(pacing) = port.poll_pacing() {
                    self.advice.insert(Some(id), Advice::Pacing(pacing));
                }
            }
        }
        self.next_port_timer = self.ports.values().filter_map(PortSender::deadline).min();
    }

    /// Marks the ports whose regular hello is due. They say it together: one wake-up, however many there are.
    fn schedule_hellos(&mut self, now: Time, out: &mut impl FnMut(Output)) {
        let jitter = HELLO_INTERVAL * self.rng.u32(0..100) / 1000;
        self.lag.decay(now);
        self.publish_lag();
        let is_resting_due = now + HELLO_INTERVAL > self.next_resting_hello;
        if is_resting_due {
            self.next_resting_hello = now + RESTING_HELLO + jitter;
        }
        self.next_hello = self.next_resting_hello;
        for id in Vec::from_iter(self.ports.keys().copied()) {
            self.check_after_news(now, id, out);
            self.publish_capacity(id, out);
            let rests = self.may_rest(now, id);
            let Some(port) = self.ports.get_mut(&id) else { continue };
            port.is_hello_due = is_resting_due || !rests || !port.rests;
            port.rests = rests;
            if !rests {
                self.next_hello = now + HELLO_INTERVAL + jitter;
            }
        }
        if is_resting_due && self.ports.values().all(|port| port.rests) {
            self.next_resting_hello = next_idle_beat(now + (RESTING_HELLO - IDLE_BEAT), self.run);
            self.next_hello = self.next_resting_hello;
        }
    }

    pub(super) fn wake_by(&mut self, due: Option<Time>) {
        self.next_port_timer = earliest(&[self.next_port_timer, due]);
    }

    fn port_up(&mut self, now: Time, id: PortId, cost: PortCost, out: &mut impl FnMut(Output)) {
        if let Some(port) = self.ports.get_mut(&id) {
            port.cost = cost;
            for key in self.links.on(id) {
                out(Output::ToLink(key, link::Input::PortCost(cost)));
            }
        } else {
            self.ports.insert(id, PortSender::new(now, id, Sender(self.run << 16 | u64::from(id.0 as u16)), cost));
            self.next_port_timer = Some(now);
            self.end_rest(now, id);
        }
        self.publish_pacing(id);
    }

    fn port_down(&mut self, id: PortId, out: &mut impl FnMut(Output)) {
        self.ports.remove(&id);
        self.advice.insert(Some(id), Advice::Pacing(Pacing::free(id)));
        for key in self.links.on(id) {
            out(Output::ToLink(key, link::Input::PortDown));
            self.stop_link(key, out);
        }
    }

    fn serve_link(&mut self, now: Time, key: LinkKey, request: PortRequest, out: &mut impl FnMut(Output)) {
        match (request, self.ports.get_mut(&key.port)) {
            (PortRequest::Answered(delay), _) => self.note_meeting(delay),
            (PortRequest::Lagging(lag), _) => self.note_neighbour_lag(now, key, lag),
            (PortRequest::Bandwidth(bits), _) => self.bandwidths.push(Advice::Bandwidth(key, bits)),
            (PortRequest::Up { at, is_watched }, _) => {
                self.links.set_up(key, at, is_watched);
                self.note_successor(key, out);
                self.link_changed(key, out);
            }
            (PortRequest::Down, _) => {
                self.links.set_down(now, key);
                self.end_rest(now, key.port);
                self.link_changed(key, out);
            }
            (PortRequest::Forget, _) => self.stop_link(key, out),
            (PortRequest::Probe { to, probe, padding }, Some(port)) => {
                port.send_probe(to, &probe, padding, &self.keys, out)
            }
            (PortRequest::Beat { to, beat }, Some(port)) => port.send_beat(to, &beat, &self.keys, out),
            (PortRequest::Size { to, probe }, Some(port)) => port.send_size_probe(to, probe, &self.keys, out),
            (PortRequest::Repair { to, repair }, Some(port)) => port.request_repair(to, &repair, &self.keys, out),
            (PortRequest::Resend { to, numbers }, Some(port)) => {
                port.resend(now, to, &numbers, &self.keys, out);
                let due = port.deadline();
                self.wake_by(due);
            }
            (PortRequest::Marker { marker, round_trip }, Some(port)) => {
                port.note_marker(now, marker, round_trip);
                let due = port.deadline();
                self.wake_by(due);
                self.publish_capacity(key.port, out);
            }
            (PortRequest::TellSettings, Some(port)) => port.schedule_settings(now),
            // The port has gone down since the link asked.
            (_, None) => {}
        }
    }
}
