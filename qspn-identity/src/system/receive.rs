//! Passes what the links bring to whom it concerns: rosters to the neighbours' table, ETPs to the maps, and signals to
//! the identities or to hooking.

use std::sync::Arc;

use qspn_core::{
    link::{LinkEvent, LinkKey, Trouble},
    map::Neighbour,
    wire::{Admission, Answer, EtpRequest, Message, Signal, SignalBody},
};
use tracing::debug;

use super::{
    context::SystemContext,
    hooking::HookingInputs,
    machine::{Placement, System},
    pleas::ReceivedPlea,
};
use crate::{limits::Limit, messages::IdentityEvent, notice::Notice};

impl System {
    pub(super) fn receive_link_event(&mut self, cx: &mut SystemContext, link: LinkKey, event: LinkEvent) {
        match event {
            LinkEvent::Up(quality) => {
                match self.neighbours.set_quality(link, quality) {
                    None => cx.notice(Notice::LinkUp(link.port, quality.via)),
                    Some(old) if old.is_suspect() == quality.is_suspect() || self.neighbours.has_successor(link) => {}
                    Some(_) => cx.notice(Notice::LinkSuspect(link.port, quality.via, quality.is_suspect())),
                }
                self.update_delay();
            }
            LinkEvent::Down(trouble) => {
                self.neighbours.set_roster(link, None);
                self.propagate(cx);
                match (self.neighbours.has_successor(link), self.neighbours.remove(link)) {
                    (true, Some(endpoint)) => cx.notice(Notice::LinkReplaced(link.port, endpoint)),
                    (false, Some(endpoint)) => cx.notice(Notice::LinkDown(link.port, endpoint, trouble)),
                    (_, None) => {}
                }
                self.with_prefixes(cx, |router, _, _| router.forget_link(link));
                self.name_service.update_link(cx.now, link, &self.neighbours);
                self.update_delay();
            }
            LinkEvent::Message(message) => self.receive_message(cx, link, message),
            LinkEvent::Replayed => self.counters.replayed += 1,
            LinkEvent::Unsound => self.counters.unsound += 1,
            LinkEvent::Blocked(endpoint, trouble) => {
                // Other settings show at once, while the link to the neighbour's earlier run may still be up. A
                // handshake takes longer to fail than that link does, so beside one that is up it is the earlier run's.
                if trouble == Trouble::OtherSettings || self.neighbours.newest_at(link.port, endpoint).is_none() {
                    self.counters.link_blocked(cx, Notice::LinkBlocked(link.port, endpoint, trouble));
                }
            }
        }
    }

    /// All neighbours on an interface hear all its messages, so most that name an identity are not for us.
    pub(super) fn receive_message(&mut self, cx: &mut SystemContext, link: LinkKey, message: Arc<Message>) {
        let Some(adjacency) = self.neighbours.get(link) else { return };
        match &*message {
            Message::Features(features) => self.neighbours.set_features(link, *features),
            Message::RosterRequest(_) => self.neighbours.receive_roster_request(link),
            Message::Consent(consent) => self.neighbours.receive_consent(link, consent.candidate),
            Message::Roster(roster) => self.neighbours.receive_roster(link, roster),
            Message::Etp(etp) => {
                for arc in adjacency.arcs().filter(|arc| arc.peer == etp.from) {
                    cx.tell_map(arc.own, link, message.clone());
                }
            }
            &Message::EtpRequest(EtpRequest { to, .. }) | &Message::Admission(Admission { to, .. }) => {
                if self.identities.get(to).is_some() {
                    cx.tell_map(to, link, message.clone());
                    self.with_prefixes(cx, |router, cx, out| router.receive(cx.now, link, &message, out));
                }
            }
            Message::PrefixDigests(_) | Message::PrefixRequest(_) | Message::PrefixContents(_) => {
                self.with_prefixes(cx, |router, cx, out| router.receive(cx.now, link, &message, out));
            }
            Message::Request(_) | Message::Response(_) | Message::Bulletin(_) => {
                self.name_service.receive(cx.now, link, &message);
            }
            Message::Signal(signal) => self.receive_signal(cx, link, signal),
            Message::Gap => {
                self.exchange_full_etps(cx, link);
                self.neighbours.note_gap(link);
                self.name_service.note_gap(cx.now, link);
                self.counters.resyncs += 1;
            }
            _ => debug!("a message from {} is ignored: this release does not know its kind", adjacency.endpoint()),
        }
    }

    /// Full ETPs go both ways, as over a new arc: what was lost may have been a request for ours.
    pub(super) fn exchange_full_etps(&mut self, cx: &mut SystemContext, link: LinkKey) {
        for arc in Vec::from_iter(self.neighbours.get(link).into_iter().flat_map(|adjacency| adjacency.arcs())) {
            cx.send(link.port, Message::EtpRequest(EtpRequest { from: arc.own, to: arc.peer }));
            self.receive_message(cx, link, Arc::new(Message::EtpRequest(EtpRequest { from: arc.peer, to: arc.own })));
        }
    }

    fn receive_signal(&mut self, cx: &mut SystemContext, link: LinkKey, signal: &Signal) {
        let Signal { to, token, .. } = *signal;
        let is_for_identity = self.identities.get(to).is_some();
        if is_for_identity && !self.neighbours.admits_signal(cx.now, link) {
            return self.counters.limit_reached(cx, Limit::Signals);
        }
        // Hooking and plea_handler ask in the name of no identity, so their answers are known by the token.
        let is_awaited = self.plea_handler.awaits(token) || self.placement.hooking().is_some_and(|it| it.awaits(token));
        if !is_for_identity && !is_awaited {
            return;
        }
        if self.recent_signals.is_copy(cx.now, link, signal) {
            return debug!("a signal from {} is ignored: it has come over another link already", signal.from);
        }
        let from = Neighbour { port: link.port, id: signal.from };
        match &signal.body {
            &SignalBody::Plea(plea) if is_for_identity => self.receive_plea(cx, ReceivedPlea { from, to, token, plea }),
            body if is_for_identity => cx.tell_identity(to, IdentityEvent::Signal(from, token, body.clone())),
            SignalBody::Reply(reply) => self.receive_answer(cx, token, &reply.answer),
            // A question of ours, which a relay passes on within our hearing.
            _ => {}
        }
    }

    fn receive_plea(&mut self, cx: &mut SystemContext, plea: ReceivedPlea) {
        let has_room_soon = self.identities.staying().any(|member| !member.ready || member.room.contains(0));
        let Self { plan, neighbours, rng, pacing, .. } = self;
        let inputs = &mut HookingInputs { plan, neighbours, rng, lag: pacing.longest_delay() };
        if let Some(new) = self.plea_handler.receive_plea(cx, inputs, has_room_soon, plea) {
            self.start_identity(cx, new, None);
        }
    }

    fn receive_answer(&mut self, cx: &mut SystemContext, token: u64, answer: &Answer) {
        if let Some(new) = self.plea_handler.answered(&mut self.rng, token, answer) {
            self.start_identity(cx, new, None);
        }
        if let Self { placement: Placement::Hooking(hooking), plan, neighbours, rng, pacing, .. } = self
            && let Some(outcome) = hooking.answered(
                cx.now,
                &mut HookingInputs { plan, neighbours, rng, lag: pacing.longest_delay() },
                token,
                answer,
            )
        {
            self.follow_hooking(cx, outcome);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use qspn_core::{Endpoint, PortId, Time, link::Quality};
    use qspn_hier::{Cost, Plan};

    use super::*;
    use crate::{Effect, Settings};

    #[test]
    fn a_failed_handshake_is_not_logged_beside_a_link_that_is_up() {
        let mut system = System::new(Time::ZERO, Settings::new(Plan::default()), None, 1, [0; 32]);
        let (link, via) = (LinkKey { port: PortId(0), ..LinkKey::LOCAL }, Endpoint::Mac([2; 6]));
        let events = [
            LinkEvent::Blocked(via, Trouble::OneWay),
            LinkEvent::Up(Quality { via, cost: Cost::HOP, round_trip: Duration::ZERO }),
            LinkEvent::Blocked(via, Trouble::OneWay),
            LinkEvent::Blocked(via, Trouble::OtherSettings),
        ];
        let is_logged = |event| {
            let mut out = Vec::new();
            system.receive_link_event(&mut SystemContext { now: Time::ZERO, out: &mut out }, link, event);
            out.iter().any(|effect| matches!(effect, Effect::Notice(_)))
        };
        assert_eq!(events.map(is_logged), [true, true, false, true]);
    }
}
