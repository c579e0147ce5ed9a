//! Reads the protocol's machines, each in its actor's turn.

use anyhow::{Context, Result};
use qspn_core::{
    link::{LinkReport, Trouble},
    map::MapReport,
};
use qspn_identity::SystemReport;

use crate::daemon::Daemon;

pub(super) const STOPPING: &str = "the daemon is stopping";

pub(super) async fn system(daemon: &Daemon) -> Result<SystemReport> {
    let clock = daemon.clock;
    daemon.mailboxes.system.inspect(move |system| system.report(clock.now())).await.context(STOPPING)
}

/// One for each interface and endpoint.
pub(super) async fn links(daemon: &Daemon) -> Vec<LinkReport> {
    let clock = daemon.clock;
    let mut links = Vec::new();
    for link in daemon.mailboxes.links() {
        links.extend(link.inspect(move |link| link.report(clock.now())).await);
    }
    let locked = daemon.mailboxes.radar.inspect(move |radar| radar.locked(clock.now())).await;
    one_for_each_neighbour(links, locked.unwrap_or_default())
}

/// A neighbour that restarts has a link for each run until the old one is dropped. This keeps the most informative.
/// `locked` are the neighbours whose frames we have no key for.
fn one_for_each_neighbour(links: Vec<LinkReport>, locked: Vec<LinkReport>) -> Vec<LinkReport> {
    let rank = |link: &LinkReport| match link.trouble {
        None => 0,
        Some(Trouble::Silent) => 4,
        Some(Trouble::Left) => 3,
        // This ranks above a locked report, since anyone can send rubbish in a neighbour's name, and one with an
        // optional key sends frames of both kinds.
        Some(_) => 1,
    };
    let mut ranked = Vec::from_iter(links.into_iter().map(|link| (rank(&link), link)));
    ranked.extend(locked.into_iter().map(|link| (2, link)));
    tiny_sort::stable::sort_by_key(&mut ranked, |(rank, link)| (link.key.port, link.endpoint, *rank));
    ranked.dedup_by_key(|(_, link)| (link.key.port, link.endpoint));
    ranked.into_iter().map(|(_, link)| link).collect()
}

/// The reports of all maps, with the main identity's first.
pub(super) async fn maps(daemon: &Daemon) -> Vec<MapReport> {
    let mut maps = Vec::new();
    for map in daemon.mailboxes.maps() {
        maps.extend(map.inspect(|map| map.report()).await);
    }
    tiny_sort::stable::sort_by_key(&mut maps, |map| (map.address.virtual_level(), map.address));
    maps
}
