//! The settings for announced prefixes, gateways and LANs. Each router has its own, so none is in the hello's digest.

use std::net::IpAddr;

use anyhow::{Context, Result, bail, ensure};
use qspn_hier::Plan;
use qspn_prefix::{MAX_ANNOUNCED, Policy, PrefixRange, uplinks::MAX_UPLINKS};

use super::{
    announce::{announcement, host_prefix, refuse_host_bits, unrouted_kind},
    clients, gateways,
    interface::{WantedInterfaces, name_or_pattern},
    layers::Section,
    toml::{TomlEntry, array},
    values::{switch, words},
};
use crate::sharing::{Announcement, BABEL_PROTOCOL, Sharing};

/// Every prefix that is heard is compared with each range.
const MAX_RANGES: usize = 256;
const MAX_CHECKS: usize = 16;
const MAX_LANS: usize = 64;

pub(super) fn read(top: &mut Section, plan: &Plan, own_protocol: u8) -> Result<Sharing> {
    let announce = top.get("announce", |text| {
        let cure = "announce wider prefixes that hold them";
        distinct(text, MAX_ANNOUNCED, cure, &|word| announcement(word, plan, own_protocol))
    })?;
    let gateway = top.get("gateway", |text| switch(text).context("it says whether this host shares its own uplink"))?;
    let gateway_interfaces =
        top.get("gateway_interfaces", |text| distinct(text, MAX_UPLINKS, "use a pattern, such as wan*", &uplink))?;
    let gateway_checks = top.get("gateway_check", |text| {
        distinct(text, MAX_CHECKS, "two or three are enough", &|word| check_target(word, plan))
    })?;
    let replaces_babeld = top.get("replace_babeld", |text| {
        let is_border = announce.iter().flatten().any(|it| *it == Announcement::Protocol(BABEL_PROTOCOL));
        let is_on = switch(text)?;
        ensure!(!(is_on && is_border), "with protocol:babel in `announce`, packets could loop: remove one of the two");
        Ok(is_on)
    })?;
    let sharing = Sharing {
        replaces_babeld: replaces_babeld.unwrap_or(false),
        announce: announce.unwrap_or_default(),
        accept: top.get("accept", ranges)?.unwrap_or(Sharing::default().accept),
        anycast: top.get("anycast", ranges)?.unwrap_or_default(),
        tests_forwarding: top.get("forwarding_test", switch)?.unwrap_or(true),
        gateway: gateway.unwrap_or(false),
        gateway_interfaces: gateway_interfaces.unwrap_or_default(),
        gateway_checks: gateway_checks.unwrap_or_default(),
        lans: top.get("lan", |text| distinct(text, MAX_LANS, "bridge some of them", &lan))?.unwrap_or_default(),
        ..Sharing::default()
    };
    let sharing = gateways::read(top, sharing)?;
    clients::read(top, plan, sharing)
}

/// The items of a list in their order, each once.
fn distinct<T: PartialEq>(text: &str, most: usize, cure: &str, item: &dyn Fn(&str) -> Result<T>) -> Result<Vec<T>> {
    let mut items = Vec::new();
    for word in words(text) {
        let item = item(word)?;
        if !items.contains(&item) {
            ensure!(items.len() < most, "it has more than {most} entries: {cure}");
            items.push(item);
        }
    }
    Ok(items)
}

fn ranges(text: &str) -> Result<Vec<PrefixRange>> {
    let groups = distinct(text, MAX_RANGES, "write wider ranges that hold them", &|word| {
        refuse_host_bits(word)?;
        Ok(PrefixRange::parse_list([word])?)
    })?;
    Ok(groups.concat())
}

fn check_target(text: &str, plan: &Plan) -> Result<IpAddr> {
    const CURE: &str = "name a host beyond the uplink that answers pings";
    let ip = text.parse::<IpAddr>().ok().map(|ip| ip.to_canonical());
    let ip = ip.with_context(|| format!("{text:?} is not an IP address: {CURE}, by its address alone"))?;
    if let Some(kind) = unrouted_kind(host_prefix(ip)?) {
        bail!("{ip} is {kind}, so it says nothing of the Internet: {CURE}");
    }
    if let Some(network) = plan.networks().find(|network| network.contains(ip)) {
        bail!("{ip} is inside the mesh's own range {network}: {CURE}");
    }
    Ok(ip)
}

fn uplink(text: &str) -> Result<String> {
    ensure!(text.parse::<IpAddr>().is_err(), "{text:?} is an address: name the uplink's interface, such as eth0");
    name_or_pattern(text)
}

fn lan(text: &str) -> Result<String> {
    ensure!(!text.contains(['*', '?']), "{text:?} is a pattern: name each interface, since each gets its own network");
    ensure!(!text.contains('/'), "{text:?} is no interface: name one such as br-lan, or put a network in `announce`");
    ensure!(text != "lo", "lo has no clients: name the interface that faces them, such as br-lan");
    name_or_pattern(text)
}

pub(super) fn refuse_lan_on_mesh(sharing: &Sharing, interfaces: &WantedInterfaces) -> Result<()> {
    if let Some(name) = sharing.lans.iter().find(|name| interfaces.matching(name).is_some()) {
        bail!(
            "lan: {name} is also one of the mesh's interfaces, where any client could pose as a router: take it out \
             of one of the two, or give the clients a VLAN of their own"
        );
    }
    Ok(())
}

pub(super) fn entries(sharing: &Sharing) -> Vec<TomlEntry> {
    let own = [
        ("announce", array(&sharing.announce)),
        ("accept", array(&range_words(&sharing.accept))),
        ("anycast", array(&range_words(&sharing.anycast))),
        ("gateway", sharing.gateway.to_string()),
        ("gateway_interfaces", array(&sharing.gateway_interfaces)),
        ("gateway_check", array(&sharing.gateway_checks)),
        ("lan", array(&sharing.lans)),
        ("forwarding_test", sharing.tests_forwarding.to_string()),
        ("replace_babeld", sharing.replaces_babeld.to_string()),
    ];
    own.into_iter().chain(gateways::entries(sharing)).chain(clients::entries(sharing)).collect()
}

/// The ranges, with the words that stand for several.
fn range_words(mut ranges: &[PrefixRange]) -> Vec<String> {
    let groups = ["private", "default"].map(|word| (word, PrefixRange::parse_list([word]).unwrap_or_default()));
    let mut words = Vec::new();
    while let Some(first) = ranges.first() {
        let group = groups.iter().find(|(_, group)| !group.is_empty() && ranges.starts_with(group));
        words.push(group.map_or(first.to_string(), |(word, _)| (*word).to_owned()));
        ranges = &ranges[group.map_or(1, |(_, group)| group.len())..];
    }
    words
}

/// What is allowed, but may not be what was meant.
pub(super) fn caveats(sharing: &Sharing, plan: &Plan) -> Vec<String> {
    let (mut caveats, mut unusual, usual) = (Vec::new(), Vec::new(), Policy::default());
    for announcement in &sharing.announce {
        if let Announcement::Fixed(prefix) = *announcement
            && usual.judge(plan, prefix).is_err()
        {
            unusual.push(prefix);
        }
    }
    if let Some((first, others)) = unusual.split_first() {
        let others = if others.is_empty() { String::new() } else { format!(" and {} more", others.len()) };
        caveats.push(format!(
            "routers with the default `accept` take only private ranges, and will refuse {first}{others}: on every \
             router, set accept = [\"private\", \"default\", \"{first}\"] or a wider range"
        ));
    }
    match (sharing.gateway, sharing.gateway_checks.is_empty()) {
        (true, true) => caveats.push(
            "without gateway_check, this gateway is offered even while its line is dead: name one or two hosts beyond \
             the uplink that answer pings"
                .into(),
        ),
        (false, _) if !sharing.gateway_interfaces.is_empty() => {
            caveats.push("gateway_interfaces does nothing while gateway is false".into());
        }
        _ => {}
    }
    caveats.extend(clients::caveats(sharing, plan));
    caveats
}
