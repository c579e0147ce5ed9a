//! The identity's machine: it gives each input and timer to the duty that it concerns.

use std::time::Duration;

use fastrand::Rng;
use qspn_core::{
    Time,
    link::LinkKey,
    map::{Neighbour, View},
    parts::earliest,
    wire::{Answer, Ask, Holder, Member, Nothing, Question, SignalBody},
};
use qspn_hier::{IdentityId, Level};
use tracing::debug;

use super::{
    allocator::PositionAllocator,
    arbiter::BridgeArbiter,
    conflict::ConflictDetector,
    context::{IdentityContext, IdentityOutput, Shared, Task},
    dismissal::Dismissal,
    inspection,
    neighbourhood::Neighbourhood,
    recheck::RecheckRelay,
    relay::{Asker, Relay, reply, time_to_stay},
    relocation::Relocator,
    search::RoomSearch,
    survey::Surveys,
};
use crate::{
    messages::{IdentityEvent, Peer, SystemEvent, Vacancies},
    notice::Origin,
    settings::Settings,
};

/// One address in the hierarchy, and its part in keeping addresses unique and g-nodes connected.
///
/// It owns the bookings that it has made, the conflicts that it sees and the exchanges that pass through it. It takes its
/// map's view, its peers and their signals. It yields signals, and tells the system where it has room and when it has
/// to be replaced or dismissed. Its address never changes: a move makes a new identity.
pub struct Identity {
    shared: Shared,
    duties: Duties,
}

struct Duties {
    relay: Relay,
    allocator: PositionAllocator,
    conflicts: ConflictDetector,
    arbiter: BridgeArbiter,
    surveys: Surveys,
    relocator: Relocator,
    search: RoomSearch,
    dismissal: Dismissal,
    rechecks: RecheckRelay,
    /// What the system has been told. `None` during bootstrap.
    vacancies: Option<Vacancies>,
}

impl Identity {
    pub(crate) fn new(
        now: Time,
        settings: &Settings,
        member: &Member,
        origin: Origin,
        entry: Option<Level>,
        seed: u64,
    ) -> Self {
        let mut rng = Rng::with_seed(seed);
        let neighbourhood = Neighbourhood::new(settings, member.id(), member.address, origin == Origin::Bridge);
        let duties = Duties {
            relay: Relay::new(),
            allocator: PositionAllocator::new(&settings.plan, origin, entry),
            conflicts: ConflictDetector::new(now, origin),
            arbiter: BridgeArbiter::new(),
            surveys: Surveys::new(),
            relocator: Relocator::new(now, origin),
            search: RoomSearch::new(),
            dismissal: Dismissal::new(now, neighbourhood.is_virtual(), &mut rng),
            rechecks: RecheckRelay::default(),
            vacancies: None,
        };
        Self { shared: Shared { neighbourhood, rng, is_leaving: false, lag: Duration::ZERO }, duties }
    }

    /// Names this identity and its map in [`Effect`](crate::Effect)s.
    pub fn id(&self) -> IdentityId {
        self.shared.neighbourhood.id
    }

    pub(crate) fn handle_event(&mut self, now: Time, event: IdentityEvent, out: &mut dyn FnMut(IdentityOutput)) {
        if let IdentityEvent::Lag(lag) = event {
            self.shared.lag = lag;
        }
        let (cx, duties) = (&mut IdentityContext::new(now, &mut self.shared, out), &mut self.duties);
        match event {
            IdentityEvent::View(view) => duties.receive_view(cx, view),
            IdentityEvent::Peers(link, peers) => duties.receive_peers(cx, link, peers),
            IdentityEvent::Signal(from, token, body) => duties.receive_signal(cx, from, token, body),
            IdentityEvent::MakeRoom(budget) => duties.search.start(cx, budget),
            IdentityEvent::Migrate(level) => duties.relocator.migrate_for_operator(cx, level),
            IdentityEvent::Stay => {
                *cx.is_leaving = false;
                duties.dismissal.schedule_check(cx);
            }
            IdentityEvent::StayFor(span) => duties.dismissal.stay_for(cx, span),
            IdentityEvent::EndBridge => duties.arbiter.end_bridge(cx),
            IdentityEvent::Lag(_) => {}
        }
        duties.run_tasks(cx);
        duties.report_vacancies(cx);
    }

    pub(crate) fn run_timers(&mut self, now: Time, out: &mut dyn FnMut(IdentityOutput)) {
        let (cx, duties) = (&mut IdentityContext::new(now, &mut self.shared, out), &mut self.duties);
        duties.relay.expire(now);
        duties.surveys.expire(now);
        duties.allocator.expire(now, cx.lag);
        duties.conflicts.wake(cx);
        duties.arbiter.wake(cx);
        duties.run_tasks(cx);
        let top = cx.neighbourhood.plan.depth() - 1;
        duties.relocator.consider_merge(cx, duties.allocator.vacancies(cx.neighbourhood).scarce.contains(top));
        duties.run_tasks(cx);
        duties.relocator.wake(cx);
        duties.search.wake(cx);
        duties.dismissal.wake(cx);
        duties.run_tasks(cx);
        duties.report_vacancies(cx);
    }

    /// The next timer that is neither periodic nor just forgets an old exchange.
    pub(crate) fn next_duty(&self) -> Option<Time> {
        let Duties { allocator, conflicts, arbiter, relocator, search, dismissal, .. } = &self.duties;
        let dismissal = if self.shared.is_leaving { None } else { dismissal.deadline() };
        let bookings = allocator.deadline(self.shared.lag);
        earliest(&[
            bookings,
            conflicts.deadline(),
            relocator.deadline(),
            search.deadline(),
            arbiter.deadline(),
            dismissal,
        ])
    }

    pub(crate) fn next_timer(&self) -> Option<Time> {
        let Duties { relay, arbiter, surveys, search, dismissal, .. } = &self.duties;
        let periodic = if self.shared.is_leaving { None } else { dismissal.next_periodic_check() };
        let expiry = earliest(&[relay.deadline(), surveys.deadline(), search.next_expiry(), arbiter.next_expiry()]);
        earliest(&[self.next_duty(), periodic, expiry])
    }
}

impl Duties {
    fn receive_view(&mut self, cx: &mut IdentityContext, view: View) {
        let before = cx.neighbourhood.set_own(view.own);
        self.allocator.note_eldership(cx.now, cx.neighbourhood, &before);
        // New arcs are told of by a `Recheck`, unless an old router is in the way. A mere change of cost needs no check.
        let has_old_peer = || cx.neighbourhood.peers().any(|peer| peer.has_arc && !peer.knows_bridges);
        let mut may_be_needless = cx.neighbourhood.is_virtual() && (before.is_empty() || has_old_peer());
        for (gnode, sibling) in view.changes {
            self.conflicts.observe(cx, gnode, sibling.as_ref().and_then(|sibling| sibling.rivalry.as_deref()));
            match sibling {
                Some(_) => self.allocator.note_held(cx.now, gnode),
                None => self.allocator.note_vacated(cx.now, gnode),
            }
            let is_new = cx.neighbourhood.set_sibling(gnode, sibling.as_ref());
            if is_new {
                self.arbiter.note_new_sibling(cx.now, gnode.level());
            }
            may_be_needless |= sibling.is_none_or(|sibling| is_new || sibling.summary.nodes == 0);
        }
        self.relocator.watch_for_other_network(cx);
        if may_be_needless {
            self.dismissal.schedule_check(cx);
        }
    }

    fn receive_peers(&mut self, cx: &mut IdentityContext, link: LinkKey, peers: Vec<Peer>) {
        let closest_new = cx.neighbourhood.closest_new_peer(link, &peers);
        if cx.neighbourhood.set_peers(link, peers) {
            self.dismissal.arcs_changed(cx);
            self.surveys.arcs_changed(cx, &mut self.dismissal);
        }
        if let Some(divergence) = closest_new {
            self.rechecks.note_new_peer(cx, divergence);
        }
    }

    fn receive_signal(&mut self, cx: &mut IdentityContext, from: Neighbour, token: u64, body: SignalBody) {
        match body {
            SignalBody::Ask(ask) => self.receive_question(cx, Asker::Peer(from), token, ask),
            SignalBody::Reply(reply) => self.relay.pass_back(cx, token, reply.answer),
            SignalBody::Explore(explore) => {
                if explore.without.is_some() {
                    self.rechecks.note_check(explore.level);
                }
                self.surveys.receive_explore(cx, &mut self.dismissal, from, token, explore);
            }
            SignalBody::Recheck(recheck) => {
                self.dismissal.schedule_check(cx);
                self.rechecks.spread(cx, Some(from.id), recheck.level);
            }
            SignalBody::Echo(echo) => self.surveys.receive_echo(cx, &mut self.dismissal, from.id, token, echo),
            SignalBody::Move(order) if cx.neighbourhood.has_peer_inside(order.block, from.id) => {
                self.relocator.follow_move(cx, token, order);
            }
            SignalBody::Move(_) => debug!("an order to move is ignored: {} is no peer inside that g-node", from.id),
            SignalBody::BridgeEnd(end) if cx.neighbourhood.has_peer_inside(end.highest, from.id) => {
                self.arbiter.spread_end(cx, Some(from.id), token, end);
            }
            SignalBody::BridgeEnd(_) => debug!("a bridge's end is ignored: {} is no peer inside that g-node", from.id),
            SignalBody::Search(search) => self.search.receive_search(cx, Some(from), token, search),
            SignalBody::Found(path) => self.search.receive_found(cx, token, path),
            _ => debug!("a signal from {} is ignored: this release does not know its kind", from.id),
        }
    }

    /// Relays a question, or answers it if we are the eldest of the g-node that it is for.
    fn receive_question(&mut self, cx: &mut IdentityContext, asker: Asker, token: u64, ask: Ask) {
        let Some(Ask { level, question, .. }) = self.relay.forward(cx, &self.allocator, asker, token, ask) else {
            return;
        };
        if matches!(question, Question::Place(_) | Question::PlaceIfReserved(_))
            && let Some(answer) = self.allocator.repeat(cx.now, token, level - 1)
        {
            return reply(cx, asker, token, answer);
        }
        let answer = match (question, cx.neighbourhood.summary(level)) {
            (Question::Holder(_), Some(summary)) => Answer::Holder(Holder { summary }),
            (Question::Place(_), _) if self.allocator.is_reserved(cx.neighbourhood, level - 1) => {
                Answer::No(Nothing {})
            }
            (Question::Place(place) | Question::PlaceIfReserved(place), _) => {
                let answer = self.allocator.book(cx, token, level - 1, place.alone);
                if level == cx.neighbourhood.plan.depth() && matches!(answer, Answer::Granted(_)) {
                    self.relocator.note_top_level_booking();
                }
                answer
            }
            (Question::Inspect(inspect), _) => inspection::describe(cx.neighbourhood, level, inspect),
            (Question::OfferBridge(offer), _) => {
                if !self.arbiter.take_offer(cx, level, offer, asker, token) {
                    self.relocator.yield_to(cx, level, offer.rival);
                }
                return;
            }
            (Question::BuildBridge(_), _) if *cx.is_leaving => Answer::Busy(Nothing {}),
            (Question::BuildBridge(work), _) => {
                self.dismissal.stay_for(cx, time_to_stay(work));
                Answer::Agreed(Nothing {})
            }
            (Question::Yield(rival), _) if self.arbiter.is_bridging(cx.now, level, rival.summary.fingerprint.id) => {
                return debug!("a request to yield at level {level} is ignored: another witness offers a bridge");
            }
            (Question::Yield(rival), _) => return self.relocator.yield_to(cx, level, rival.summary),
            (Question::Migrate(host), _) => return self.relocator.migrate_in_chain(cx, host),
            _ => Answer::No(Nothing {}),
        };
        reply(cx, asker, token, answer);
    }

    fn run_tasks(&mut self, cx: &mut IdentityContext) {
        while let Some(task) = cx.tasks.pop_front() {
            match task {
                Task::Ask { token, ask, via: Some(peer) } => self.relay.ask_through(cx, peer, token, ask),
                Task::Ask { token, ask, via: None } => self.receive_question(cx, Asker::Ourselves, token, ask),
                Task::Answered { token, answer } => {
                    if let Some(answer) = self.conflicts.answered(cx, token, answer) {
                        self.relocator.host_answered(cx, token, &answer);
                    }
                }
                Task::Survey { token, explore, via } => {
                    self.surveys.start(cx, &mut self.dismissal, token, explore, via)
                }
                // Only a dismissal's survey avoids an identity.
                Task::Surveyed { token, explore, echo } if explore.without.is_some() => {
                    self.dismissal.surveyed(cx, token, echo);
                }
                Task::Surveyed { token, echo, .. } => {
                    if !self.arbiter.surveyed(token, echo) {
                        self.relocator.surveyed(cx, token, echo);
                    }
                }
            }
        }
    }

    fn report_vacancies(&mut self, cx: &mut IdentityContext) {
        if cx.neighbourhood.is_bootstrapping() {
            return;
        }
        let vacancies = self.allocator.vacancies(cx.neighbourhood);
        if self.vacancies.replace(vacancies) != Some(vacancies) {
            cx.tell_system(SystemEvent::Vacancies(cx.neighbourhood.id, vacancies));
        }
    }
}
