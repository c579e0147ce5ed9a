//! The systems at the far ends of the working links: what each has said of itself, and the arcs to it.
//!
//! Our own identities have arcs to each other too. So they appear here as one more neighbour, over [`LinkKey::LOCAL`].

use std::{collections::VecDeque, sync::Arc, time::Duration};

use qspn_core::{
    Endpoint, PortId, Time,
    link::{LinkKey, Quality},
    map::{self, Neighbour},
    parts::{OrderedMap, Pace},
    wire::{EtpRequest, Features, Member, Message, Role, Roster, Sender},
};
use qspn_hier::{Address, Cost, IdentityId, Level};

use super::{
    arcs::{IdentityPair, LinkArcs, LinkEnds, PairingCause},
    context::SystemContext,
    detours::Avoidance,
};
use crate::limits::SIGNAL_BURST;

/// With this many links a system calls itself a hub in its roster, and founds g-nodes for its leaves.
const HUB_LINKS: usize = 8;
/// Between two identities of one system: next to nothing, but costs must rise along every path.
const LOCAL_QUALITY: Quality = Quality { via: Endpoint::Mac([0; 6]), cost: Cost(1), round_trip: Duration::ZERO };
/// After a burst, a link may bring our identities one signal in this time. Those who ask for more time out.
const SIGNAL_GAP: Duration = Duration::from_micros(500);

/// What has changed among the neighbours, for `System::propagate`.
#[derive(Clone, Copy)]
pub(super) enum NeighbourChange {
    /// The neighbours on this port need our roster.
    WantsRoster(PortId),
    /// A link's cost, or the features of the neighbour on it.
    Link(LinkKey),
    /// The identities in a neighbour's roster.
    Members(LinkKey),
    /// Anything in any roster, which links have one, or a neighbour's consent.
    Roster,
    /// This system has become a hub, or ceased to be one.
    HubStatus,
}

/// What is known over one link.
pub(super) struct Adjacency {
    quality: Quality,
    /// A link that came up later has a higher one.
    number: u64,
    /// In bits a second, if it is known.
    bandwidth: Option<u64>,
    roster: Option<Roster>,
    features: Features,
    /// The link is new or has lost frames, and we have neither heard the roster since nor asked for it.
    needs_roster: bool,
    arcs: LinkArcs,
    signals: Pace,
    /// The candidate for founding a network that the neighbour has last consented to.
    consent: Option<u64>,
    /// When the neighbour last lay on the way of a bridge, and did not take part.
    blocked_bridge: Option<Time>,
}

impl Adjacency {
    fn new(quality: Quality, number: u64) -> Self {
        let (arcs, signals) = Default::default();
        Self {
            quality,
            number,
            bandwidth: None,
            roster: None,
            features: Features::NONE,
            needs_roster: true,
            arcs,
            signals,
            consent: None,
            blocked_bridge: None,
        }
    }

    pub fn endpoint(&self) -> Endpoint {
        self.quality.via
    }

    pub fn quality(&self) -> Quality {
        self.quality
    }

    pub fn roster(&self) -> Option<&Roster> {
        self.roster.as_ref()
    }

    pub fn members(&self) -> &[Member] {
        self.roster.as_ref().map_or(&[], |roster| &roster.members)
    }

    pub fn address(&self) -> Option<Address> {
        self.members().iter().find(|member| member.role() == Role::Main && member.ready).map(|member| member.address)
    }

    pub fn features(&self) -> Features {
        self.features
    }

    pub fn consent(&self) -> Option<u64> {
        self.consent
    }

    pub fn blocked_bridge(&self) -> Option<Time> {
        if self.features.contains(Features::BRIDGES) { None } else { self.blocked_bridge }
    }

    pub fn has_arc(&self, own: IdentityId, peer: IdentityId) -> bool {
        self.arcs.contains(own, peer)
    }

    pub fn arcs(&self) -> impl Iterator<Item = IdentityPair> {
        self.arcs.iter()
    }
}

/// An identity that a newcomer could hook to. It relays the newcomer's questions into its g-nodes.
#[derive(Clone, Copy)]
pub(super) struct Sponsor<'a> {
    pub neighbour: Neighbour,
    pub member: &'a Member,
    pub is_hub: bool,
}

pub(super) struct Neighbours {
    links: OrderedMap<LinkKey, Adjacency>,
    /// The number of the latest link.
    last_number: u64,
    changes: VecDeque<NeighbourChange>,
    /// The driver takes weights. Only then do the maps hear of bandwidths.
    weighs_paths: bool,
    avoidance: Avoidance,
}

impl Neighbours {
    pub fn new() -> Self {
        let mut links = OrderedMap::new();
        links.insert(LinkKey::LOCAL, Adjacency::new(LOCAL_QUALITY, 0));
        Self { links, last_number: 0, changes: VecDeque::new(), weighs_paths: false, avoidance: Avoidance::default() }
    }

    pub fn poll_change(&mut self) -> Option<NeighbourChange> {
        self.changes.pop_front()
    }

    pub fn get(&self, link: LinkKey) -> Option<&Adjacency> {
        self.links.get(&link)
    }

    pub fn members(&self, link: LinkKey) -> &[Member] {
        self.get(link).map_or(&[], Adjacency::members)
    }

    /// The other systems, ordered by port.
    pub fn remote(&self) -> impl Iterator<Item = (LinkKey, &Adjacency)> {
        self.links.iter().map(|(&link, adjacency)| (link, adjacency)).filter(|&(link, _)| link != LinkKey::LOCAL)
    }

    /// The newest link that is up to this endpoint. A neighbour that has restarted has two for a moment.
    pub fn newest_at(&self, port: PortId, endpoint: Endpoint) -> Option<LinkKey> {
        let there = self.remote().filter(|(link, adjacency)| link.port == port && adjacency.endpoint() == endpoint);
        there.max_by_key(|(_, adjacency)| adjacency.number).map(|(link, _)| link)
    }

    /// Whether a newer link to the same endpoint is up, so that this one's troubles are not the neighbour's.
    pub fn has_successor(&self, link: LinkKey) -> bool {
        self.get(link).is_some_and(|adjacency| self.newest_at(link.port, adjacency.endpoint()) != Some(link))
    }

    pub fn remote_rosters(&self) -> impl Iterator<Item = &Roster> {
        self.remote().filter_map(|(_, adjacency)| adjacency.roster())
    }

    /// Zero if all links are fast.
    pub fn longest_round_trip(&self) -> Duration {
        self.links.values().map(|adjacency| adjacency.quality.round_trip).max().unwrap_or_default()
    }

    pub fn is_hub(&self) -> bool {
        // One of them is the local link.
        self.links.len() > HUB_LINKS
    }

    /// Our own identities are among them.
    pub fn sponsors(&self) -> impl Iterator<Item = Sponsor<'_>> {
        let rosters = self.links.iter().filter_map(|(link, adjacency)| Some((link.port, adjacency.roster()?)));
        rosters.flat_map(|(port, roster)| {
            let ready = roster.members.iter().filter(|member| member.ready && !member.retiring);
            ready.map(move |member| Sponsor {
                neighbour: Neighbour { port, id: member.id() },
                member,
                is_hub: roster.hub,
            })
        })
    }

    /// For each peer of one of our identities, the level at which the two diverge.
    pub fn peer_levels(&self, own: &Member) -> Vec<Level> {
        let mut peers: Vec<&Member> = Vec::new();
        for adjacency in self.links.values() {
            peers.extend(adjacency.members().iter().filter(|peer| adjacency.arcs.contains(own.id(), peer.id())));
        }
        tiny_sort::unstable::sort_by_key(&mut peers, |peer| peer.id());
        peers.dedup_by_key(|peer| peer.id());
        peers.iter().filter_map(|peer| own.address.divergence(&peer.address)).collect()
    }

    /// A link has come up, or its cost has changed. Gives what it was, unless it is new.
    pub fn set_quality(&mut self, link: LinkKey, quality: Quality) -> Option<Quality> {
        if let Some(adjacency) = self.links.get_mut(&link) {
            self.changes.push_back(NeighbourChange::Link(link));
            return Some(std::mem::replace(&mut adjacency.quality, quality));
        }
        let was_hub = self.is_hub();
        self.last_number += 1;
        self.links.insert(link, Adjacency::new(quality, self.last_number));
        self.changes.extend([NeighbourChange::WantsRoster(link.port), NeighbourChange::Roster]);
        self.note_hub_status(was_hub);
        None
    }

    /// Gives the neighbour's endpoint. Clear its roster first and propagate that, so that its arcs go.
    pub fn remove(&mut self, link: LinkKey) -> Option<Endpoint> {
        let was_hub = self.is_hub();
        let removed = self.links.remove(&link)?;
        self.changes.push_back(NeighbourChange::Roster);
        self.note_hub_status(was_hub);
        Some(removed.endpoint())
    }

    fn note_hub_status(&mut self, was_hub: bool) {
        if was_hub != self.is_hub() {
            self.changes.push_back(NeighbourChange::HubStatus);
        }
    }

    pub fn avoidance(&self) -> &Avoidance {
        &self.avoidance
    }

    pub fn change_avoidance(&mut self, change: impl FnOnce(&mut Avoidance)) {
        change(&mut self.avoidance);
        for &link in self.links.keys().filter(|&&link| link != LinkKey::LOCAL) {
            self.changes.extend([NeighbourChange::Link(link), NeighbourChange::WantsRoster(link.port)]);
        }
    }

    pub fn weigh_paths(&mut self) {
        self.weighs_paths = true;
        let known = self.links.iter().filter(|(_, adjacency)| adjacency.bandwidth.is_some());
        self.changes.extend(known.map(|(&link, _)| NeighbourChange::Link(link)));
    }

    pub fn set_bandwidth(&mut self, cx: &mut SystemContext, link: LinkKey, bandwidth: Option<u64>) {
        let Some(adjacency) = self.links.get_mut(&link).filter(|it| it.bandwidth != bandwidth) else { return };
        adjacency.bandwidth = bandwidth;
        if self.weighs_paths {
            for arc in adjacency.arcs() {
                cx.tell_map(arc.own, map::Input::Bandwidth(link, bandwidth));
            }
        }
    }

    pub fn set_features(&mut self, link: LinkKey, features: Features) {
        if let Some(adjacency) = self.links.get_mut(&link).filter(|adjacency| adjacency.features != features) {
            adjacency.features = features;
            self.changes.push_back(NeighbourChange::Link(link));
        }
    }

    pub fn receive_roster(&mut self, link: LinkKey, roster: &Roster) {
        let Some(adjacency) = self.links.get_mut(&link) else { return };
        // A neighbour that sends roster requests sets `wants_reply` only for those who do not know them. With no
        // features heard, it is of the first release, or we joined its stream after they were sent and need both again.
        if adjacency.features.contains(Features::ROSTER_REQUESTS) {
            adjacency.needs_roster = false;
        } else if roster.wants_reply {
            self.changes.push_back(NeighbourChange::WantsRoster(link.port));
        }
        self.set_roster(link, Some(Roster { wants_reply: false, ..roster.clone() }));
    }

    pub fn receive_consent(&mut self, link: LinkKey, candidate: u64) {
        if let Some(adjacency) = self.links.get_mut(&link).filter(|adjacency| adjacency.consent != Some(candidate)) {
            adjacency.consent = Some(candidate);
            self.changes.push_back(NeighbourChange::Roster);
        }
    }

    pub fn receive_roster_request(&mut self, link: LinkKey) {
        self.changes.push_back(NeighbourChange::WantsRoster(link.port));
    }

    pub fn set_roster(&mut self, link: LinkKey, roster: Option<Roster>) {
        let Some(adjacency) = self.links.get_mut(&link).filter(|adjacency| adjacency.roster != roster) else { return };
        let before = std::mem::replace(&mut adjacency.roster, roster);
        if before.map(|roster| roster.members).as_ref() != adjacency.roster().map(|roster| &roster.members) {
            self.changes.push_back(NeighbourChange::Members(link));
        }
        self.changes.push_back(NeighbourChange::Roster);
    }

    /// Frames were lost for good, and a roster or a request for ours may have been among them.
    pub fn note_gap(&mut self, link: LinkKey) {
        if let Some(adjacency) = self.links.get_mut(&link) {
            adjacency.needs_roster = true;
            self.changes.push_back(NeighbourChange::WantsRoster(link.port));
        }
    }

    /// Has full ETPs go both ways, as over a new arc, since what was lost may have been a request for ours. Gives the
    /// requests that our maps have got as if from their peers.
    pub fn exchange_full_etps(&self, cx: &mut SystemContext, link: LinkKey) -> Vec<Arc<Message>> {
        let mut requests = Vec::new();
        for IdentityPair { own, peer } in self.get(link).into_iter().flat_map(Adjacency::arcs) {
            cx.send(link.port, Message::EtpRequest(EtpRequest { from: own, to: peer }));
            let request = Arc::new(Message::EtpRequest(EtpRequest { from: peer, to: own }));
            cx.tell_map(own, map::Input::Message(link, request.clone()));
            requests.push(request);
        }
        requests
    }

    /// The neighbours on a port whose rosters have to be asked for. They count as asked from now on.
    pub fn take_unheard(&mut self, port: PortId) -> Vec<Sender> {
        let mut unheard = Vec::new();
        for (link, adjacency) in self.links.iter_mut().filter(|(link, _)| link.port == port) {
            if std::mem::take(&mut adjacency.needs_roster) {
                unheard.push(link.peer);
            }
        }
        unheard
    }

    pub fn note_blocked_bridge(&mut self, now: Time, peer: IdentityId) {
        for adjacency in self.links.values_mut().filter(|it| it.members().iter().any(|member| member.id() == peer)) {
            adjacency.blocked_bridge = Some(now);
        }
    }

    /// Says whether a link is within its rate of signals, and counts one.
    pub fn admits_signal(&mut self, now: Time, link: LinkKey) -> bool {
        self.links.get_mut(&link).is_some_and(|adjacency| adjacency.signals.admits(now, SIGNAL_BURST, SIGNAL_GAP))
    }

    pub fn update_arcs(&mut self, cx: &mut SystemContext, link: LinkKey, own: &[Member], cause: PairingCause) {
        if let Some(Adjacency { quality, bandwidth, roster, features, arcs, .. }) = self.links.get_mut(&link) {
            let (theirs, parked) =
                (roster.as_ref().map_or(&[][..], |roster| &roster.members), &self.avoidance.forwarding.parked);
            let quality = Quality { cost: quality.cost + self.avoidance.surcharge(link, *features), ..*quality };
            let bandwidth = if self.weighs_paths { *bandwidth } else { None };
            arcs.update(cx, LinkEnds { link, quality, bandwidth, features: *features, own, theirs, parked }, cause);
        }
    }
}
