//! What `status` says of a node that has no address or is overloaded, and of links that are not used or lose
//! traffic, each with its cure.

use std::time::Duration;

use qspn_core::link::{LinkReport, Trouble};
use qspn_hier::Plan;
use qspn_identity::Phase;

/// A link that loses this share of what we send is a problem while routes use it.
const HEAVY_LOSS: f64 = 0.2;
/// With a smaller MTU the kernel turns IPv6 off, and with it the UDP transport.
const IPV6_MIN_MTU: u16 = 1280;

/// The phase's name in the JSON, and its problem.
pub(super) fn phase(phase: Phase) -> (&'static str, Option<String>) {
    let stuck = "if it lasts a minute, look for loss in `ntkd neighbours`, and at that neighbour's `ntkd status`";
    let (name, doing, cure) = match phase {
        Phase::Placed => return ("placed", None),
        Phase::NoRoom => {
            let problem = "no address: no g-node within reach has room: link this node to another router, or give all \
                           nodes larger `levels`; still trying";
            return ("no_room", Some(problem.into()));
        }
        Phase::Resuming => ("resuming", "checking that the stored one is still free", "wait a few seconds"),
        Phase::Listening => {
            ("listening", "waiting for a neighbour that has one", "wait a few seconds, then see `ntkd neighbours`")
        }
        Phase::Bootstrapping => ("bootstrapping", "waiting for a neighbour's map", stuck),
        _ => ("hooking", "asking a neighbour for a position", stuck),
    };
    (name, Some(format!("no address yet: {doing}: {cure}")))
}

/// For a node with no link that is up. A neighbour that is heard and refused has a problem of its own, with the cure.
pub(super) fn no_neighbours(links: &[LinkReport]) -> String {
    let is_refused = |link: &LinkReport| {
        matches!(link.trouble, Some(Trouble::OtherSettings | Trouble::WrongKey | Trouble::NoKey | Trouble::NeedsKey))
    };
    let cure = match links.iter().any(is_refused) {
        true => "those that are heard have other settings or keys",
        false => "start ntkd next door with the same transport and port, and open the firewall for it",
    };
    format!("no neighbours: {cure}")
}

/// A router that lags this much repairs its routes several seconds late.
pub(super) fn overload(lag: Duration) -> Option<String> {
    let cure = "if it lasts, see in `top` what takes the CPU, or give this router fewer neighbours";
    (lag >= Duration::from_secs(2)).then(|| format!("overloaded: work waits up to {} s: {cure}", lag.as_secs()))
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

/// What is wrong with a link, in words that follow the neighbour's name.
///
/// Loss on the way in is left to the neighbour's `status`, since only it knows whether it sends that way.
pub(super) fn link_problems(link: &LinkReport, ours: &Plan, carries_routes: &dyn Fn() -> bool) -> Vec<String> {
    if let Some(trouble) = trouble(link, ours) {
        return Vec::from_iter(neighbour_cure(link).map(|cure| format!("is not used: {trouble}: {cure}")));
    }
    let mut problems = Vec::from_iter(link.largest_packet.map(|size| {
        let cure = match size {
            ..IPV6_MIN_MTU => "raise the MTU on what lies between the two, since IPv6 needs 1280 bytes".into(),
            _ => format!("set the interface's MTU to {size} at both ends, or raise it on what lies between them"),
        };
        format!("gets no packets above {size} bytes: {cure}")
    }));
    if (link.suspect || link.loss_out >= HEAVY_LOSS) && carries_routes() {
        let fault = match link.suspect {
            true => "has stopped answering".into(),
            false => format!("loses {:.0}% of what is sent to it", 100.0 * link.loss_out),
        };
        let cure = "check the cable or the radio signal, or add another link";
        problems.push(format!("{fault}, and routes still use it: {cure}"));
    }
    problems
}

/// `None` for a neighbour that is used, gone or about to come up, which is no problem of this node's.
fn neighbour_cure(link: &LinkReport) -> Option<&'static str> {
    Some(match link.trouble? {
        Trouble::Silent | Trouble::Left | Trouble::Unconfirmed => return None,
        Trouble::OneWay => {
            "open the firewall at its end, and ICMPv6 at both; on a radio, check the power; on a tunnel, see that the \
             two have different addresses"
        }
        Trouble::DropsFullFrames => "raise the MTU to 1280 or more along the link, or mend its loss",
        Trouble::OtherSettings if link.settings.is_some() => "make them the same, and restart the one that changed",
        Trouble::OtherSettings => "compare `ntkd check` on both, make them the same, and restart the one that changed",
        Trouble::WrongKey => "give both the same key file, and run `ntkd reload`",
        Trouble::NoKey => "give it our key file, or let it in for now with key_optional = true, and run `ntkd reload`",
        Trouble::NeedsKey => "copy its key file here, set key_file, and run `ntkd reload`",
        Trouble::InterfaceDown => "bring the interface up",
        _ => "it returns by itself; if this keeps happening, check the cable or the radio signal",
    })
}
