//! `ntkd trace`.

use anyhow::{Result, ensure};
use qspn_report::{
    DEFAULT_TTL,
    inquiry::Trace,
    view::{HopView, LegEnd, LegView},
};

use super::{
    inquirer::Inquirer,
    mesh_text::{figures, state},
};
use crate::{
    control::{
        query::Query,
        table::{or_dash, render, with_header},
    },
    log::plain,
    stdout,
};

pub fn trace(query: &Query, address: &str) -> Result<()> {
    ensure!(!address.contains('*'), "{address:?} is a g-node: give one address");
    let mut inquirer = Inquirer::connect(&query.socket()?)?;
    let ip = inquirer.locate(address)?;
    let view = inquirer.run(Trace::new(inquirer.plan, ip))?.finish();
    let legs = [("there", &view.there), ("back", &view.back)];
    let texts = legs.iter().filter_map(|(name, leg)| Some(text(name, leg.as_ref()?)));
    let output =
        if query.json { serde_json::to_string_pretty(&view)? + "\n" } else { Vec::from_iter(texts).join("\n") };
    let printed = stdout::print(&output);
    for (name, leg) in legs {
        let is_open =
            leg.iter().all(|leg| leg.end.has_arrived() || (leg.end == LegEnd::HostRoute && leg.hops.len() == 1));
        ensure!(is_open, "the way {name} could not be followed to its end");
    }
    printed
}

fn row((hop, number): (&HopView, usize)) -> Vec<String> {
    let router = &hop.router;
    let number = if hop.follows_gap { "...".into() } else { number.to_string() };
    let mut row = vec![number, or_dash(router.name.as_ref()), or_dash(router.address.as_ref()), state(router).into()];
    if let Some(link) = &hop.link {
        let others = if hop.other_ways > 0 { format!(" +{}", hop.other_ways) } else { String::new() };
        row.push(or_dash(link.interface.as_ref()) + &others);
        row.extend(figures(link));
    }
    row
}

fn too_far(hops: usize) -> String {
    format!(
        "but only with a TTL of {hops} or more: Linux sends with {DEFAULT_TTL}, so raise net.ipv4.ip_default_ttl and \
         net.ipv6.conf.*.hop_limit at both ends"
    )
}

fn text(name: &str, leg: &LegView) -> String {
    let mut notes = Vec::new();
    for HopView { router, link, .. } in &leg.hops {
        let is_suspect = link.as_ref().is_some_and(|link| link.suspect);
        let words = router.problems.iter().map(|it| it.words()).chain(router.reason.clone());
        let words = words.chain(is_suspect.then(|| "its link to the next hop has stopped answering".into()));
        notes.extend(words.map(|words| vec![format!("{}:", router.label()), words]));
    }
    let (last, prefix) =
        (leg.hops.last().map_or("this router", |hop| hop.router.label()), or_dash(leg.prefix.as_ref()));
    let end = match leg.end {
        LegEnd::Router => format!("it arrives at {last}"),
        LegEnd::Lan => format!("it leaves the mesh at {last}, which announces {prefix}"),
        LegEnd::Uplink => format!("it leaves the mesh by the uplink of {last}"),
        LegEnd::HostRoute if leg.hops.len() > 1 => format!("it ends at {last}, which has a network of its own there"),
        LegEnd::HostRoute => format!("it takes a route of this host's own: `ntkd route {}` shows which", leg.ip),
        LegEnd::NoRoute => format!("it ends at {last}, which has no route there"),
        LegEnd::Loop => format!("it comes back to {last}, in a loop: if that lasts, see its `ntkd status`"),
        LegEnd::Unknown => format!("the way on from {last} is not known"),
    };
    let hops = leg.hops.len().saturating_sub(1);
    let end =
        if leg.end.has_arrived() && hops > DEFAULT_TTL as usize { format!("{end}, {}", too_far(hops)) } else { end };
    // A trace follows the routes, and sends no packet that a firewall could drop.
    let is_doubtful = leg.end.has_arrived() && leg.hops.iter().any(|hop| !hop.router.problems.is_empty());
    let end = if is_doubtful { end + ", unless a problem above stops it" } else { end };
    let header = ["HOP", "NAME", "ADDRESS", "STATE", "OUT BY", "COST", "LOSS", "LOSS-BACK", "RTT", "SPEED"];
    let table = with_header(&header, leg.hops.iter().zip(0..).map(row));
    format!("the way {name}, to {}\n{table}{}{}\n", leg.ip, render(notes), plain(&end))
}
