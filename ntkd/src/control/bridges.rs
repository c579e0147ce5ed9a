//! What `status` and `identities` say of bridges. A bridge loses no traffic, so none of this is a problem.

use std::time::Duration;

use humantime::{FormattedDuration, format_duration};
use qspn_core::link::LinkReport;
use qspn_identity::{BridgeReport, SystemReport};

use super::labels::Labels;
use crate::view::{BlockingNeighbourView, BridgeView, NextHopView, named};

/// How long `status` names a neighbour that was in a bridge's way.
const BLOCKING_SHOWN: Duration = Duration::from_secs(86400);

pub(super) fn view(bridge: &BridgeReport) -> BridgeView {
    BridgeView {
        gnode: bridge.gnode.label(bridge.level),
        level: bridge.level,
        age_s: bridge.age.as_secs(),
        ends_in_s: bridge.ends_in.as_secs(),
    }
}

/// One for each g-node, since that is the metrics' label. Of several identities in one, the first to end counts.
pub(super) fn views(system: &SystemReport) -> Vec<BridgeView> {
    let mut views: Vec<_> =
        system.identities.iter().filter_map(|identity| identity.bridge.as_ref()).map(view).collect();
    tiny_sort::stable::sort_by_key(&mut views, |it| (it.gnode.clone(), it.ends_in_s));
    views.dedup_by(|a, b| a.gnode == b.gnode);
    views
}

pub(super) fn blocking_neighbours(
    system: &SystemReport,
    links: &[LinkReport],
    labels: &Labels,
) -> Vec<BlockingNeighbourView> {
    let views = system.neighbours.iter().filter_map(|neighbour| {
        let ago = neighbour.blocked_bridge.filter(|&ago| ago < BLOCKING_SHOWN)?;
        let link = links.iter().find(|link| link.key == neighbour.link)?;
        let NextHopView { interface, via, name } = labels.neighbour(link);
        Some(BlockingNeighbourView { interface, via, name, ago_s: ago.as_secs() })
    });
    views.collect()
}

pub(super) fn span(seconds: u64) -> FormattedDuration {
    format_duration(Duration::from_secs(seconds))
}

pub(super) fn text(BridgeView { gnode, age_s, ends_in_s, .. }: &BridgeView) -> String {
    format!(
        "has held the split g-node {gnode} together for {}; in {} one of its parts gets new addresses: mend the link \
         or router inside it before then",
        span(*age_s),
        span(*ends_in_s)
    )
}

pub(super) fn blocking_text(BlockingNeighbourView { interface, via, name, ago_s }: &BlockingNeighbourView) -> String {
    format!(
        "neighbour {} on {} takes no part in bridges, and was in the way of one {} ago: upgrade its ntkd or turn \
         its bridge_time on, so that a split changes no address",
        named(via, name),
        interface.as_deref().unwrap_or("?"),
        span(*ago_s)
    )
}
