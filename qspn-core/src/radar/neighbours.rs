//! The links that the radar has started, and which of them work.

use crate::{
    Endpoint, PortId, Time,
    link::LinkKey,
    parts::{OrderedMap, OrderedSet, bases::HELLO_INTERVAL},
    wire::Sender,
};

#[derive(Clone, Copy, PartialEq, Eq)]
enum LinkStatus {
    /// It has never worked.
    Stranger,
    Up,
    DownSince(Time),
}

#[derive(Clone, Copy)]
struct KnownLink {
    endpoint: Endpoint,
    /// When its first frame came.
    met: Time,
    status: LinkStatus,
    /// While it is up: it has beats, and needs no hellos.
    is_watched: bool,
}

#[derive(Default)]
pub(super) struct KnownLinks {
    links: OrderedMap<LinkKey, KnownLink>,
    /// The strangers by when they were met, to find the oldest.
    strangers: OrderedSet<(Time, LinkKey)>,
}

impl KnownLinks {
    pub fn len(&self) -> usize {
        self.links.len()
    }

    pub fn strangers(&self) -> usize {
        self.strangers.len()
    }

    pub fn oldest_stranger(&self) -> Option<(Time, LinkKey)> {
        self.strangers.first_key().copied()
    }

    pub fn contains(&self, key: LinkKey) -> bool {
        self.links.contains_key(&key)
    }

    fn range(&self, port: PortId) -> impl Iterator<Item = (&LinkKey, &KnownLink)> {
        self.links.starting_at(&LinkKey { port, peer: Sender(0) }).take_while(move |(key, _)| key.port == port)
    }

    pub fn on(&self, port: PortId) -> Vec<LinkKey> {
        self.range(port).map(|(&key, _)| key).collect()
    }

    pub fn are_all_watched(&self, port: PortId) -> bool {
        self.range(port).all(|(_, link)| link.status == LinkStatus::Up && link.is_watched)
    }

    pub fn watched_on(&self, port: PortId) -> Vec<Endpoint> {
        let watched = self.range(port).filter(|(_, link)| link.status == LinkStatus::Up && link.is_watched);
        watched.map(|(_, link)| link.endpoint).collect()
    }

    pub fn is_up(&self, key: LinkKey) -> bool {
        self.links.get(&key).is_some_and(|link| link.status == LinkStatus::Up)
    }

    pub fn count_up(&self, port: PortId) -> u32 {
        self.range(port).filter(|(_, link)| link.status == LinkStatus::Up).count() as u32
    }

    fn at(&self, port: PortId, endpoint: Endpoint) -> impl Iterator<Item = (&LinkKey, &KnownLink)> {
        self.range(port).filter(move |(_, link)| link.endpoint == endpoint)
    }

    /// Whether a link to this endpoint is up, or was a moment ago, so that frames sent with its goodbye may still come.
    pub fn works_at(&self, now: Time, port: PortId, endpoint: Endpoint) -> bool {
        self.at(port, endpoint).any(|(_, link)| match link.status {
            LinkStatus::Stranger => false,
            LinkStatus::Up => true,
            LinkStatus::DownSince(since) => now - since < HELLO_INTERVAL,
        })
    }

    /// The links at this link's endpoint that are down, and older than another link that has been up there.
    pub fn replaced_beside(&self, key: LinkKey) -> Vec<LinkKey> {
        let Some(&KnownLink { endpoint, .. }) = self.links.get(&key) else { return Vec::new() };
        let worked = || self.at(key.port, endpoint).filter(|(_, link)| link.status != LinkStatus::Stranger);
        let newest = worked().map(|(_, link)| link.met).max();
        worked()
            .filter(|(_, link)| link.status != LinkStatus::Up && Some(link.met) < newest)
            .map(|(&key, _)| key)
            .collect()
    }

    /// The other links at this link's endpoint that are up.
    pub fn up_beside(&self, key: LinkKey) -> Vec<Sender> {
        let beside = self.links.get(&key).into_iter().flat_map(|link| self.at(key.port, link.endpoint));
        beside.filter(|(other, link)| **other != key && link.status == LinkStatus::Up).map(|it| it.0.peer).collect()
    }

    pub fn add_stranger(&mut self, now: Time, key: LinkKey, endpoint: Endpoint) {
        self.links.insert(key, KnownLink { endpoint, met: now, status: LinkStatus::Stranger, is_watched: false });
        self.strangers.add((now, key));
    }

    pub fn set_up(&mut self, key: LinkKey, endpoint: Endpoint, is_watched: bool) {
        if let Some(link) = self.links.get_mut(&key) {
            link.endpoint = endpoint;
            link.is_watched = is_watched;
            link.status = LinkStatus::Up;
            self.strangers.remove(&(link.met, key));
        }
    }

    pub fn set_down(&mut self, now: Time, key: LinkKey) {
        if let Some(link) = self.links.get_mut(&key).filter(|link| link.status == LinkStatus::Up) {
            link.status = LinkStatus::DownSince(now);
        }
    }

    /// Says whether the link was there.
    pub fn remove(&mut self, key: LinkKey) -> bool {
        let Some(link) = self.links.remove(&key) else { return false };
        self.strangers.remove(&(link.met, key));
        true
    }
}
