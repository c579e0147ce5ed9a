//! The problems of a node that has no address or is overloaded, and of links that are not used or lose traffic.

use std::time::Duration;

use ntkd_problems::{NeighbourFault, NodeFault};
use qspn_core::link::{LinkReport, Trouble};
use qspn_hier::Plan;
use qspn_identity::Phase;

/// A link that loses this share of what we send is a problem while routes use it.
const HEAVY_LOSS: f64 = 0.2;
/// With a smaller MTU the kernel turns IPv6 off, and with it the UDP transport.
const IPV6_MIN_MTU: u16 = 1280;

/// The phase's name in the JSON, and its problem.
pub(super) fn phase(phase: Phase) -> (&'static str, Option<NodeFault>) {
    match phase {
        Phase::Placed => ("placed", None),
        Phase::NoRoom => ("no_room", Some(NodeFault::NoRoom)),
        Phase::Resuming => ("resuming", Some(NodeFault::Resuming)),
        Phase::Listening => ("listening", Some(NodeFault::Listening)),
        Phase::Bootstrapping => ("bootstrapping", Some(NodeFault::Joining { doing: "waiting for a neighbour's map" })),
        _ => ("hooking", Some(NodeFault::Joining { doing: "asking a neighbour for a position" })),
    }
}

/// For a node with no link that is up.
pub(super) fn no_neighbours(links: &[LinkReport]) -> NodeFault {
    let is_refused = |link: &LinkReport| {
        matches!(link.trouble, Some(Trouble::OtherSettings | Trouble::WrongKey | Trouble::NoKey | Trouble::NeedsKey))
    };
    if links.iter().any(is_refused) { NodeFault::AllNeighboursRefused } else { NodeFault::NoNeighbours }
}

/// A router that lags this much repairs its routes several seconds late.
pub(super) fn overload(lag: Duration) -> Option<NodeFault> {
    let seconds = lag.as_secs();
    (seconds >= 2).then_some(NodeFault::Overloaded { seconds })
}

/// Why a link is not used.
pub(super) fn trouble(link: &LinkReport, ours: &Plan) -> Option<String> {
    Some(match (link.trouble?, &link.settings) {
        (Trouble::OtherSettings, Some(theirs)) => {
            format!("its settings differ from ours: {}", differences(theirs, ours))
        }
        (trouble, _) => trouble.to_string(),
    })
}

fn differences(theirs: &Plan, ours: &Plan) -> String {
    let shared = |plan: &Plan| {
        let network = |ipv4| plan.networks().find(|network| network.start().is_ipv4() == ipv4);
        let prefix = |ipv4| network(ipv4).map_or("off".into(), |network| network.to_string());
        [
            ("levels are", plan.levels().to_string()),
            ("ipv4_prefix is", prefix(true)),
            ("ipv6_prefix is", prefix(false)),
            ("internal_addresses is", plan.has_internal_addresses().to_string()),
            ("signing is", plan.scheme().map_or("off".into(), |scheme| scheme.to_string())),
        ]
    };
    let mut differences = Vec::new();
    for ((setting, theirs), (_, ours)) in shared(theirs).into_iter().zip(shared(ours)) {
        if theirs != ours {
            differences.push(format!("its {setting} {theirs} and ours {ours}"));
        }
    }
    differences.join("; ")
}

/// Loss on the way in is left to the neighbour's `status`, since only it knows whether it sends that way.
pub(super) fn link_faults(link: &LinkReport, ours: &Plan, carries_routes: &dyn Fn() -> bool) -> Vec<NeighbourFault> {
    if link.trouble.is_some() {
        return Vec::from_iter(why_unused(link, ours));
    }
    let mut faults = Vec::from_iter(link.largest_packet.map(|size| match size {
        ..IPV6_MIN_MTU => NeighbourFault::TooSmallForIpv6 { size },
        _ => NeighbourFault::DropsLargePackets { size },
    }));
    if (link.suspect || link.loss_out >= HEAVY_LOSS) && carries_routes() {
        let percent = 100.0 * link.loss_out;
        faults.push(if link.suspect { NeighbourFault::Suspect } else { NeighbourFault::Lossy { percent } });
    }
    faults
}

/// `None` for a neighbour that is used, gone or about to come up, which is no problem of this node's.
fn why_unused(link: &LinkReport, ours: &Plan) -> Option<NeighbourFault> {
    Some(match link.trouble? {
        Trouble::Silent | Trouble::Left | Trouble::Unconfirmed => return None,
        Trouble::OneWay => NeighbourFault::OneWay,
        Trouble::DropsFullFrames => NeighbourFault::DropsFullFrames,
        Trouble::OtherSettings if link.settings.is_none() => NeighbourFault::UnknownSettings,
        Trouble::OtherSettings => NeighbourFault::KnownSettings { differences: trouble(link, ours)? },
        Trouble::WrongKey => NeighbourFault::WrongKey,
        Trouble::NoKey => NeighbourFault::NoKey,
        Trouble::NeedsKey => NeighbourFault::NeedsKey,
        Trouble::InterfaceDown => NeighbourFault::InterfaceDown,
        trouble => NeighbourFault::Unsteady { trouble },
    })
}
