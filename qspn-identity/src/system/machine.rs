//! The system's machine: its parts, its inputs and timers, and how a change in one part reaches the others.

use fastrand::Rng;
use qspn_core::{
    Time,
    kernel::KernelChange,
    link::LinkKey,
    radar::Advice,
    table::{Reshape, Table},
    wire::{Roster, SystemId},
};
use qspn_hier::Plan;
use qspn_prefix::PrefixRouter;

use super::{
    arcs::PairingCause,
    bridges::Bridges,
    context::SystemContext,
    counters::Counters,
    hooking::{Hooking, HookingInputs},
    identities::{Identities, IdentityChanges},
    lanes::LaneTracker,
    names::NameService,
    neighbours::{NeighbourChange, Neighbours},
    pacing::PortPacing,
    pleas::PleaHandler,
    recent_signals::RecentSignals,
    rosters::RosterSender,
    storage::Storage,
};
use crate::{
    effect::Effect,
    machine::Machine,
    messages::{Internal, SystemEvent, SystemInput},
    settings::Settings,
    stored::Stored,
};

/// Whether the system has a main identity.
pub(super) enum Placement {
    Hooking(Box<Hooking>),
    /// It has one, which may still be in bootstrap.
    HasMain,
}

impl Placement {
    pub fn hooking(&self) -> Option<&Hooking> {
        match self {
            Self::Hooking(hooking) => Some(hooking),
            Self::HasMain => None,
        }
    }
}

/// One router, above its links and below its identities.
///
/// It owns the neighbours' rosters, the arcs, the life of its identities and the one forwarding table. It takes what the
/// links receive, the maps' routes and the identities' requests. It yields rosters, inputs for the maps and identities,
/// changes for the kernel, the state to store, and notices for the operator.
pub struct System {
    pub(super) plan: Plan,
    pub(super) rng: Rng,
    pub(super) neighbours: Neighbours,
    pub(super) identities: Identities,
    pub(super) placement: Placement,
    pub(super) plea_handler: PleaHandler,
    pub(super) bridges: Bridges,
    pub(super) rosters: RosterSender,
    pub(super) pacing: PortPacing,
    pub(super) storage: Storage,
    pub(super) recent_signals: RecentSignals,
    pub(super) counters: Counters,
    /// Only if the driver routes announced prefixes.
    pub(super) prefixes: Option<Box<PrefixRouter>>,
    pub(super) name_service: NameService,
    pub(super) table: Table,
    lanes: LaneTracker,
    /// How often the address was lost lately, and when last.
    pub(super) address_losses: u32,
    pub(super) last_address_loss: Time,
    /// When an operator's order to migrate has failed, unless it is carried out before.
    pub(super) order_until: Option<Time>,
    /// When to remove what an earlier run left in the kernel.
    pub(super) sweep_at: Option<Time>,
}

impl System {
    /// A system with no links, and no address unless one is `stored`.
    ///
    /// `seed` must differ from run to run: it keeps hosts cloned from one disk apart. `secret` must be
    /// random too, and unrelated: in a signed mesh all keys are made from it.
    pub fn new(now: Time, settings: Settings, stored: Option<Stored>, seed: u64, secret: [u8; 32]) -> Self {
        let (plan, mut rng) = (settings.plan, Rng::with_seed(seed));
        let stored = stored.unwrap_or_else(|| Stored::new(SystemId(rng.u64(..)), None)).within(&plan);
        Self {
            plan,
            neighbours: Neighbours::new(),
            identities: Identities::new(settings, secret),
            placement: Placement::Hooking(Box::new(Hooking::new(now, &mut rng, stored.seat))),
            plea_handler: PleaHandler::default(),
            bridges: Bridges::new(settings.bridge_time),
            rosters: RosterSender::new(now, &settings),
            pacing: PortPacing::default(),
            recent_signals: RecentSignals::default(),
            counters: Counters::default(),
            prefixes: None,
            name_service: NameService::new(plan, seed),
            table: Table::new(plan),
            lanes: LaneTracker::default(),
            address_losses: 0,
            last_address_loss: now,
            order_until: None,
            // With no address to resume, the routes that a killed daemon left can only mislead.
            sweep_at: stored.seat.is_none().then_some(now),
            storage: Storage::new(now, stored),
            rng,
        }
    }

    fn roster(&self) -> Roster {
        Roster {
            system: self.storage.system(),
            wants_reply: false,
            members: self.identities.members().collect(),
            candidate: self.placement.hooking().filter(|_| self.identities.is_empty()).and_then(Hooking::candidate),
            hub: self.neighbours.is_hub(),
        }
    }

    /// Acts on all that has changed among the identities and the neighbours, and on what follows from that in turn.
    /// It runs after every input and timer.
    pub(super) fn propagate(&mut self, cx: &mut SystemContext) {
        loop {
            let changes = self.identities.take_changes();
            self.identities_changed(cx, changes);
            match self.neighbours.poll_change() {
                Some(change) => self.neighbours_changed(cx, change),
                None => return,
            }
        }
    }

    fn identities_changed(&mut self, cx: &mut SystemContext, changes: IdentityChanges) {
        self.update_prefix_identities(cx, &changes.reshapes);
        self.name_service.update_identities(&changes.reshapes);
        self.reshape_table(cx, changes.reshapes);
        if !changes.has_new_arcs && !changes.has_new_status {
            return;
        }
        let roster = self.roster();
        self.rosters.schedule_all(&self.neighbours);
        if changes.has_new_arcs {
            // At once, so that the neighbours know a new identity before its first message.
            self.rosters.send(cx, &mut self.neighbours, &roster, None);
            self.storage.identities_changed(cx.now, &self.identities);
            for link in Vec::from_iter(self.neighbours.remote().map(|(link, _)| link)) {
                self.neighbours.update_arcs(cx, link, &roster.members, PairingCause::OurIdentities);
                self.update_prefix_arcs(cx, link);
            }
        }
        // Our identities see each other as they see neighbours.
        self.neighbours.set_roster(LinkKey::LOCAL, Some(roster));
    }

    fn neighbours_changed(&mut self, cx: &mut SystemContext, change: NeighbourChange) {
        match change {
            NeighbourChange::WantsRoster(port) => self.rosters.schedule(port),
            NeighbourChange::HubStatus => self.rosters.schedule_all(&self.neighbours),
            NeighbourChange::Link(link) => {
                self.update_arcs(cx, link, PairingCause::Link);
                self.name_service.update_link(cx.now, link, &self.neighbours);
            }
            NeighbourChange::Members(link) => {
                self.update_arcs(cx, link, PairingCause::TheirIdentities);
                if link != LinkKey::LOCAL {
                    self.yield_to_duplicate(cx, link);
                    self.resume_connectivity(cx, link);
                }
            }
            NeighbourChange::Roster => {
                if let Placement::Hooking(hooking) = &mut self.placement
                    && hooking.rosters_changed(cx.now, &self.neighbours)
                {
                    self.rosters.schedule_all(&self.neighbours);
                }
            }
        }
    }

    fn update_arcs(&mut self, cx: &mut SystemContext, link: LinkKey, cause: PairingCause) {
        self.neighbours.update_arcs(cx, link, &Vec::from_iter(self.identities.members()), cause);
        self.update_prefix_arcs(cx, link);
        self.update_lanes(cx);
    }

    fn update_lanes(&mut self, cx: &mut SystemContext) {
        if !self.plan.internal_levels().is_empty() {
            let reshapes = self.lanes.update(cx, &self.neighbours, &self.identities);
            self.reshape_table(cx, reshapes);
        }
    }

    fn reshape_table(&mut self, cx: &mut SystemContext, reshapes: Vec<Reshape>) {
        if !reshapes.is_empty() {
            cx.change_kernel(self.table.reshape(reshapes));
        }
    }

    fn handle_event(&mut self, cx: &mut SystemContext, event: SystemEvent) {
        match event {
            SystemEvent::Link(link, event) => self.receive_link_event(cx, link, event),
            SystemEvent::Local(message) => self.receive_message(cx, LinkKey::LOCAL, message),
            SystemEvent::Advice(advice) => self.follow_advice(cx, advice),
            SystemEvent::Routes(id, changes) => {
                let is_main = self.identities.main().is_some_and(|main| main.id() == id);
                cx.change_kernel(self.table.update(id, changes, is_main));
            }
            SystemEvent::Offers(id, offers) => {
                self.with_prefixes(cx, |router, cx, _| router.set_offers(cx.now, id, offers))
            }
            SystemEvent::Siblings(id, changes) => self.name_service.set_siblings(cx.now, id, changes),
            SystemEvent::Vacancies(id, vacancies) => self.receive_vacancies(cx, id, vacancies),
            SystemEvent::Relocate(id, order) => self.relocate(cx, id, *order),
            SystemEvent::Dismiss(id, departure) => self.dismiss(cx, id, departure),
            SystemEvent::JoinBridge(bridge) => self.join_bridge(cx, bridge.0, bridge.1, bridge.2),
            SystemEvent::BridgeBlocked(peer) => self.neighbours.note_blocked_bridge(cx.now, peer),
            SystemEvent::Notice(notice) => cx.notice(*notice),
            SystemEvent::MigrationRefused(refusal) => self.answer_order(cx, Err(refusal)),
            SystemEvent::Unproved => self.counters.unproved += 1,
            SystemEvent::LimitReached(limit) => self.counters.limit_reached(cx, limit),
        }
    }

    /// A neighbour that is slow, or whose link is still coming up, may know of a network. So we do not found one yet.
    fn follow_advice(&mut self, cx: &mut SystemContext, advice: Advice) {
        let delay = match advice {
            Advice::Meeting(delay) => Some(delay),
            Advice::Bandwidth(link, bandwidth) => return self.neighbours.set_bandwidth(cx, link, bandwidth),
            Advice::Pacing(pacing) => {
                self.pacing.set(cx, &self.identities, pacing);
                self.name_service.set_pacing(pacing);
                self.update_delay();
                Some(pacing.lag).filter(|lag| !lag.is_zero())
            }
        };
        if let (Some(delay), Placement::Hooking(hooking)) = (delay, &mut self.placement) {
            hooking.postpone_founding(cx.now, delay);
        }
    }

    /// What an exchange with the slowest neighbour takes, beyond that with a fast one.
    pub(super) fn neighbour_delay(&self) -> std::time::Duration {
        self.pacing.longest_delay().max(self.neighbours.longest_round_trip())
    }

    pub(super) fn update_delay(&mut self) {
        let delay = self.neighbour_delay();
        self.name_service.set_delay(delay);
        if let Some(router) = &mut self.prefixes {
            router.set_delay(delay);
        }
    }

    /// The next timer but a bridge's end, and hooking's, which goes on for ever in a system that finds no room.
    fn next_duty(&self) -> Option<Time> {
        let parts = [self.identities.deadline(), self.plea_handler.deadline(), self.storage.deadline()];
        let own = [self.rosters.deadline(self.pacing.longest_delay()), self.order_until, self.sweep_at];
        let prefixes = self.prefixes.as_ref().and_then(|router| router.next_duty());
        parts.into_iter().chain(own).chain([prefixes]).flatten().min()
    }
}

impl Machine for System {
    type Input = SystemInput;

    fn handle(&mut self, now: Time, input: SystemInput, out: &mut Vec<Effect>) {
        let cx = &mut SystemContext { now, out };
        match input {
            SystemInput::Internal(Internal(event)) => self.handle_event(cx, event),
            SystemInput::Migrate(level) => self.order_migration(cx, level),
            SystemInput::Features(port, features) => self.rosters.set_features(port, features),
            SystemInput::Prefixes(input) => self.configure_prefixes(cx, input),
            #[cfg(feature = "names")]
            SystemInput::Names(input) => self.configure_names(cx, input),
            SystemInput::WeighPaths => self.neighbours.weigh_paths(),
            SystemInput::ReportLanes => {
                self.lanes.report_to_driver();
                self.update_lanes(cx);
            }
        }
        self.propagate(cx);
        self.run_names(cx);
    }

    fn deadline(&self) -> Option<Time> {
        let prefixes = self.prefixes.as_ref().and_then(|router| router.deadline());
        let [hooking, consent] =
            [Hooking::deadline, Hooking::consent_due].map(|due| self.placement.hooking().and_then(due));
        let parts = [prefixes, self.bridges.deadline(), self.name_service.deadline()];
        parts.into_iter().chain([self.next_duty(), hooking, consent]).flatten().min()
    }

    fn wake(&mut self, now: Time, out: &mut Vec<Effect>) {
        let cx = &mut SystemContext { now, out };
        if self.sweep_at.take_if(|at| *at <= now).is_some() {
            cx.change_kernel(vec![KernelChange::Sweep]);
        }
        if self.order_until.is_some_and(|until| until <= now) {
            self.end_overdue_order(cx);
        }
        self.storage.wake(cx, &self.identities);
        self.plea_handler.wake(now);
        self.bridges.expire(cx, &self.identities);
        self.identities.expire(cx);
        self.propagate(cx);
        if let Self { placement: Placement::Hooking(hooking), plan, neighbours, rng, pacing, .. } = self
            && let Some(outcome) =
                hooking.wake(cx, &mut HookingInputs { plan, neighbours, rng, lag: pacing.longest_delay() })
        {
            self.follow_hooking(cx, outcome);
            self.propagate(cx);
        }
        if let Placement::Hooking(hooking) = &mut self.placement
            && hooking.poll_consent(now)
        {
            self.rosters.schedule_all(&self.neighbours);
        }
        if self.rosters.deadline(self.pacing.longest_delay()).is_some_and(|at| at <= now) {
            let (roster, consent) = (self.roster(), self.placement.hooking().and_then(Hooking::consent));
            self.rosters.send(cx, &mut self.neighbours, &roster, consent);
        }
        self.wake_prefixes(cx);
        self.name_service.wake(cx);
        self.run_names(cx);
    }

    fn is_quiet(&self) -> bool {
        self.next_duty().or(self.name_service.next_duty()).is_none()
            && self.placement.hooking().is_none_or(Hooking::is_stuck)
    }
}
