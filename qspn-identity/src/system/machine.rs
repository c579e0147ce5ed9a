//! The system's machine: which of its parts gets each input, and how a change in one part reaches the others.

use std::{any::Any, sync::Arc};

use qspn_core::{
    Time,
    link::{self, LinkKey, Trouble},
    map::{self, Neighbour},
    parts::earliest,
    radar::Advice,
    table::Table,
    wire::{Acks, Admission, Etp, EtpRequest, Message, Signal, SignalBody},
};
use qspn_overlay::Overlay;
use tracing::debug;

use super::{
    arcs::PairingCause,
    context::SystemContext,
    counters::Counters,
    hooking::Hooking,
    identities::IdentityChanges,
    kernel_wait::KernelWait,
    lifecycle::Lifecycle,
    neighbours::{NeighbourChange, Neighbours},
    pleas::ReceivedPlea,
    recent_signals::RecentSignals,
    report::SystemReport,
    rosters::RosterSender,
    services::{Change, ServiceEvent, Services, Surroundings},
};
use crate::{
    limits::Limit,
    machine::Machine,
    messages::{FromMachine, IdentityEvent, Input, SystemEvent},
    notice::Notice,
    output::Output,
    settings::Settings,
    stored::Stored,
};

/// One router, above its links and below its identities.
///
/// It owns the neighbours' rosters, the arcs, the life of its identities and the one forwarding table. It takes what the
/// links receive, the maps' routes and the identities' requests. It yields rosters, inputs for the maps and identities,
/// changes for the kernel, the state to store, and notices for the operator.
pub struct System {
    neighbours: Neighbours,
    lifecycle: Lifecycle,
    rosters: RosterSender,
    table: Table,
    services: Services,
    kernel_wait: KernelWait,
    recent_signals: RecentSignals,
    counters: Counters,
}

impl System {
    /// A system with no links, and no address unless one is `stored`.
    ///
    /// `seed` must differ from run to run: it keeps hosts cloned from one disk apart. `secret` must be
    /// random too, and unrelated: in a signed mesh all keys are made from it.
    pub fn new(now: Time, settings: Settings, stored: Option<Stored>, seed: u64, secret: [u8; 32]) -> Self {
        Self {
            neighbours: Neighbours::new(),
            lifecycle: Lifecycle::new(now, settings, stored, seed, secret),
            rosters: RosterSender::new(now, &settings),
            table: Table::new(settings.plan),
            services: Services::new(settings.plan, seed),
            kernel_wait: KernelWait::default(),
            recent_signals: RecentSignals::default(),
            counters: Counters::default(),
        }
    }

    /// Its state as it is now.
    pub fn report(&self, now: Time) -> SystemReport {
        SystemReport::new(now, &self.lifecycle, &self.neighbours, &self.counters)
    }

    /// The service of a type, and the overlay that it runs on. Wiring between our own crates, and no promise.
    #[doc(hidden)]
    pub fn service<S: Any>(&self) -> Option<(&S, &Overlay)> {
        self.services.find()
    }

    fn serve(&mut self, cx: &mut SystemContext, event: ServiceEvent) {
        let (neighbours, identities) = (&self.neighbours, self.lifecycle.identities());
        self.services.run(cx, Surroundings { neighbours, identities, table: &mut self.table }, event);
    }

    fn tell_services(&mut self, cx: &mut SystemContext, change: Change) {
        self.serve(cx, ServiceEvent::Change(change));
    }

    /// Acts on all that has changed among the identities and the neighbours, and on what follows from that in turn.
    /// It runs after every input and timer.
    fn propagate(&mut self, cx: &mut SystemContext) {
        loop {
            let changes = self.lifecycle.take_changes(cx.now);
            self.identities_changed(cx, changes);
            if self.lifecycle.take_new_roster() {
                self.rosters.schedule_all(&self.neighbours);
            }
            let Some(change) = self.neighbours.poll_change() else { return };
            self.neighbours_changed(cx, change);
        }
    }

    fn identities_changed(&mut self, cx: &mut SystemContext, changes: IdentityChanges) {
        if !changes.reshapes.is_empty() || changes.has_new_arcs || changes.has_new_status {
            self.tell_services(cx, Change::Identities(&changes.reshapes));
        }
        if !changes.reshapes.is_empty() {
            cx.change_kernel(self.table.reshape(changes.reshapes));
        }
        if !changes.has_new_arcs && !changes.has_new_status {
            return;
        }
        let roster = self.lifecycle.roster(&self.neighbours);
        self.rosters.schedule_all(&self.neighbours);
        if changes.has_new_arcs {
            // At once, so that the neighbours know a new identity before its first message.
            self.rosters.send(cx, &mut self.neighbours, &roster, None);
            self.update_arcs(cx, &self.remote_links(), PairingCause::OurIdentities);
        }
        // Our identities see each other as they see neighbours.
        self.neighbours.set_roster(LinkKey::LOCAL, Some(roster));
    }

    fn remote_links(&self) -> Vec<LinkKey> {
        self.neighbours.remote().map(|(link, _)| link).collect()
    }

    fn neighbours_changed(&mut self, cx: &mut SystemContext, change: NeighbourChange) {
        match change {
            NeighbourChange::WantsRoster(port) => self.rosters.schedule(port),
            NeighbourChange::HubStatus => self.rosters.schedule_all(&self.neighbours),
            NeighbourChange::Link(link) => {
                self.update_arcs(cx, &[link], PairingCause::Link);
                self.tell_services(cx, Change::Link(link));
            }
            NeighbourChange::Members(link) => {
                self.update_arcs(cx, &[link], PairingCause::TheirIdentities);
                if link != LinkKey::LOCAL {
                    self.lifecycle.yield_to_duplicate(cx, &self.neighbours, link);
                    self.lifecycle.resume_connectivity(cx, &self.neighbours, link);
                }
            }
            NeighbourChange::Roster => self.lifecycle.rosters_changed(cx.now, &self.neighbours),
        }
    }

    fn update_arcs(&mut self, cx: &mut SystemContext, links: &[LinkKey], cause: PairingCause) {
        let members = Vec::from_iter(self.lifecycle.identities().members());
        for &link in links {
            self.neighbours.update_arcs(cx, link, &members, cause);
        }
        self.tell_services(cx, Change::Arcs(links));
    }

    fn handle_event(&mut self, cx: &mut SystemContext, event: SystemEvent) {
        let Self { lifecycle, neighbours, .. } = self;
        match event {
            SystemEvent::Link(link, event) => self.receive_link_event(cx, link, event),
            SystemEvent::Detours(detours) => neighbours.change_avoidance(|it| it.forwarding = detours),
            SystemEvent::Draining(is_so) => neighbours.change_avoidance(|it| it.is_draining = is_so),
            SystemEvent::InTheWay(is_so) => neighbours.change_avoidance(|it| it.is_in_the_way = is_so),
            SystemEvent::Send(port, message) => cx.send(port, *message),
            SystemEvent::Local(message) => self.receive_message(cx, LinkKey::LOCAL, message),
            SystemEvent::Advice(Advice::Meeting(delay)) => lifecycle.postpone_founding(cx.now, delay),
            SystemEvent::Advice(Advice::Bandwidth(link, bandwidth)) => neighbours.set_bandwidth(cx, link, bandwidth),
            SystemEvent::Advice(Advice::Pacing(pacing)) => {
                lifecycle.set_pacing(cx, pacing);
                if !pacing.lag.is_zero() {
                    lifecycle.postpone_founding(cx.now, pacing.lag);
                }
                self.tell_services(cx, Change::Pacing(pacing));
                self.update_delay(cx);
            }
            SystemEvent::Routes(id, changes) => {
                let is_main = lifecycle.identities().main().is_some_and(|main| main.id() == id);
                cx.change_kernel(self.table.update(id, changes, is_main));
            }
            SystemEvent::Offers(id, offers) => self.tell_services(cx, Change::Offers(id, &offers)),
            SystemEvent::Siblings(id, changes) => self.tell_services(cx, Change::Siblings(id, &changes)),
            SystemEvent::Vacancies(id, vacancies) => {
                if lifecycle.receive_vacancies(cx, id, vacancies) {
                    self.propagate(cx);
                    for link in self.remote_links() {
                        self.lifecycle.yield_to_duplicate(cx, &self.neighbours, link);
                    }
                }
            }
            SystemEvent::Relocate(id, order) => lifecycle.relocate(cx, neighbours, id, *order),
            SystemEvent::Dismiss(id, departure) => lifecycle.dismiss(cx, neighbours, id, departure),
            SystemEvent::JoinBridge(bridge) => lifecycle.join_bridge(cx, *bridge),
            SystemEvent::BridgeBlocked(peer) => neighbours.note_blocked_bridge(cx.now, peer),
            SystemEvent::Notice(notice) => cx.notice(*notice),
            SystemEvent::MigrationRefused(refusal) => lifecycle.order.answer(cx, Err(refusal)),
            SystemEvent::Unproved => self.counters.unproved += 1,
            SystemEvent::LimitReached(limit) => self.counters.limit_reached(cx, limit),
        }
    }

    fn update_delay(&mut self, cx: &mut SystemContext) {
        let delay = self.lifecycle.lag().max(self.neighbours.longest_round_trip());
        self.tell_services(cx, Change::Delay(delay));
    }

    fn receive_link_event(&mut self, cx: &mut SystemContext, link: LinkKey, event: link::Event) {
        match event {
            link::Event::Up(quality) => {
                match self.neighbours.set_quality(link, quality) {
                    None => cx.notice(Notice::LinkUp(link.port, quality.via)),
                    Some(old) if old.is_suspect() == quality.is_suspect() || self.neighbours.has_successor(link) => {}
                    Some(_) => cx.notice(Notice::LinkSuspect(link.port, quality.via, quality.is_suspect())),
                }
                self.update_delay(cx);
            }
            link::Event::Down(trouble) => {
                self.neighbours.set_roster(link, None);
                self.propagate(cx);
                match (self.neighbours.has_successor(link), self.neighbours.remove(link)) {
                    (true, Some(endpoint)) => cx.notice(Notice::LinkReplaced(link.port, endpoint)),
                    (false, Some(endpoint)) => cx.notice(Notice::LinkDown(link.port, endpoint, trouble)),
                    (_, None) => {}
                }
                self.tell_services(cx, Change::Link(link));
                self.update_delay(cx);
            }
            link::Event::Message(message) => self.receive_message(cx, link, message),
            link::Event::Gap if self.neighbours.get(link).is_none() => {}
            link::Event::Gap => {
                for request in self.neighbours.exchange_full_etps(cx, link) {
                    self.tell_services(cx, Change::Message(link, &request));
                }
                self.neighbours.note_gap(link);
                self.tell_services(cx, Change::Gap(link));
                self.counters.resyncs += 1;
            }
            link::Event::Replayed => self.counters.replayed += 1,
            link::Event::Unsound => self.counters.unsound += 1,
            link::Event::Blocked(endpoint, trouble) => {
                // Other settings show at once, while the link to the neighbour's earlier run may still be up. A
                // handshake takes longer to fail than that link does, so beside one that is up it is the earlier run's.
                if trouble == Trouble::OtherSettings || self.neighbours.newest_at(link.port, endpoint).is_none() {
                    self.counters.link_blocked(cx, Notice::LinkBlocked(link.port, endpoint, trouble));
                }
            }
        }
    }

    /// All neighbours on an interface hear all its messages, so most that name an identity are not for us.
    fn receive_message(&mut self, cx: &mut SystemContext, link: LinkKey, message: Arc<Message>) {
        let Some(adjacency) = self.neighbours.get(link) else { return };
        match &*message {
            Message::Features(features) => self.neighbours.set_features(link, *features),
            Message::RosterRequest(_) => self.neighbours.receive_roster_request(link),
            Message::Consent(consent) => self.neighbours.receive_consent(link, consent.candidate),
            Message::Roster(roster) => self.neighbours.receive_roster(link, roster),
            &Message::Etp(Etp { from, .. }) | &Message::Acks(Acks { from, .. }) => {
                for arc in adjacency.arcs().filter(|arc| arc.peer == from) {
                    cx.tell_map(arc.own, map::Input::Message(link, message.clone()));
                }
            }
            &Message::EtpRequest(EtpRequest { to, .. }) | &Message::Admission(Admission { to, .. }) => {
                if self.lifecycle.identities().get(to).is_some() {
                    cx.tell_map(to, map::Input::Message(link, message.clone()));
                    self.tell_services(cx, Change::Message(link, &message));
                }
            }
            Message::Signal(signal) => self.receive_signal(cx, link, signal),
            Message::Unknown => {
                debug!("a message from {} is ignored: this release does not know its kind", adjacency.endpoint());
            }
            _ => self.tell_services(cx, Change::Message(link, &message)),
        }
    }

    fn receive_signal(&mut self, cx: &mut SystemContext, link: LinkKey, signal: &Signal) {
        let Signal { to, token, .. } = *signal;
        let (lifecycle, neighbours) = (&mut self.lifecycle, &mut self.neighbours);
        let is_for_identity = lifecycle.identities().get(to).is_some();
        if is_for_identity && !neighbours.admits_signal(cx.now, link) {
            return self.counters.limit_reached(cx, Limit::Signals);
        }
        if !is_for_identity && !lifecycle.awaits(token) {
            return;
        }
        if self.recent_signals.is_copy(cx.now, link, signal) {
            return debug!("a signal from {} is ignored: it has come over another link already", signal.from);
        }
        let from = Neighbour { port: link.port, id: signal.from };
        match &signal.body {
            &SignalBody::Plea(plea) if is_for_identity => {
                lifecycle.receive_plea(cx, neighbours, ReceivedPlea { from, to, token, plea });
            }
            body if is_for_identity => cx.tell_identity(to, IdentityEvent::Signal(from, token, body.clone())),
            SignalBody::Reply(reply) => lifecycle.receive_answer(cx, neighbours, token, &reply.answer),
            // A question of ours, which a relay passes on within our hearing.
            _ => {}
        }
    }

    fn roster_deadline(&self) -> Option<Time> {
        self.rosters.deadline(self.lifecycle.lag())
    }
}

impl Machine for System {
    type Input = Input;

    fn handle(&mut self, now: Time, input: Input, out: &mut Vec<Output>) {
        let start = out.len();
        let cx = &mut SystemContext { now, out };
        match input {
            Input::KernelTook(batches) => self.kernel_wait.taken = Some(batches),
            Input::FromMachine(FromMachine(event)) => self.handle_event(cx, event),
            Input::Migrate(level) => self.lifecycle.order_migration(cx, level),
            Input::Features(port, features) => self.rosters.set_features(port, features),
            Input::WeighPaths => self.neighbours.weigh_paths(),
            Input::Service(number, data) => {
                self.serve(cx, ServiceEvent::Input(number, data));
                self.rosters.set_service_features(&self.neighbours, self.services.features());
            }
        }
        self.propagate(cx);
        self.serve(cx, ServiceEvent::Settled);
        self.kernel_wait.filter(now, out, start, self.services.deadline().is_none_or(|at| at > now));
    }

    fn deadline(&self) -> Option<Time> {
        earliest(&[
            self.lifecycle.deadline(),
            self.roster_deadline(),
            self.services.deadline(),
            self.kernel_wait.deadline(),
        ])
    }

    fn wake(&mut self, now: Time, out: &mut Vec<Output>) {
        let start = out.len();
        let cx = &mut SystemContext { now, out };
        self.lifecycle.wake(cx);
        self.propagate(cx);
        self.lifecycle.wake_hooking(cx, &self.neighbours);
        self.propagate(cx);
        self.lifecycle.wake_consent(now);
        self.propagate(cx);
        if self.roster_deadline().is_some_and(|at| at <= now) {
            let (roster, consent) =
                (self.lifecycle.roster(&self.neighbours), self.lifecycle.hooking().and_then(Hooking::consent));
            self.rosters.send(cx, &mut self.neighbours, &roster, consent);
        }
        self.serve(cx, ServiceEvent::Wake);
        self.serve(cx, ServiceEvent::Settled);
        self.kernel_wait.filter(now, out, start, true);
    }

    fn is_quiet(&self) -> bool {
        earliest(&[
            self.lifecycle.next_duty(),
            self.roster_deadline(),
            self.services.next_duty(),
            self.kernel_wait.deadline(),
        ])
        .is_none()
            && self.lifecycle.hooking().is_none_or(Hooking::is_stuck)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use qspn_core::{Endpoint, PortId, link::Quality};
    use qspn_hier::{Cost, Plan};

    use super::*;

    #[test]
    fn a_failed_handshake_is_not_logged_beside_a_link_that_is_up() {
        let mut system = System::new(Time::ZERO, Settings::new(Plan::default()), None, 1, [0; 32]);
        let (link, via) = (LinkKey { port: PortId(0), ..LinkKey::LOCAL }, Endpoint::Mac([2; 6]));
        let events = [
            link::Event::Blocked(via, Trouble::OneWay),
            link::Event::Up(Quality { via, cost: Cost::HOP, round_trip: Duration::ZERO }),
            link::Event::Blocked(via, Trouble::OneWay),
            link::Event::Blocked(via, Trouble::OtherSettings),
        ];
        let is_logged = |event| {
            let mut out = Vec::new();
            system.receive_link_event(&mut SystemContext { now: Time::ZERO, out: &mut out }, link, event);
            out.iter().any(|output| matches!(output, Output::Notice(_)))
        };
        assert_eq!(events.map(is_logged), [true, true, false, true]);
    }
}
