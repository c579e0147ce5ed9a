//! The entries of `announce`, read from text and written back.

use std::{net::IpAddr, ops::RangeInclusive};

use anyhow::{Context, Result, bail, ensure};
use qspn_hier::{Plan, Prefix};
use qspn_prefix::covers;

use super::interface::name_or_pattern;
use crate::sharing::{Announcement, PROTOCOLS, TABLES};

const LOCAL_TABLE: u32 = libc::RT_TABLE_LOCAL as u32;
/// The tables that are set aside for the daemon: those of the lanes, and of announced routes.
const OWN_TABLES: RangeInclusive<u32> = 27_000..=28_999;
/// Addresses that no router forwards to.
const UNROUTED: [(&str, &str); 7] = [
    ("0.0.0.0/8", "unspecified"),
    ("127.0.0.0/8", "loopback"),
    ("169.254.0.0/16", "link-local"),
    ("224.0.0.0/4", "multicast"),
    ("::/127", "unspecified or loopback"),
    ("fe80::/10", "link-local"),
    ("ff00::/8", "multicast"),
];
const FORMS: &str = "write a prefix such as 192.168.7.0/24, or interface:NAME, protocol:NAME or table:NUMBER";
const USE_GATEWAY: &str = "to share this host's uplink, set gateway = true (--gateway)";

pub(super) fn announcement(text: &str, plan: &Plan, own_protocol: u8) -> Result<Announcement> {
    let (kind, value) = text.split_once(':').unwrap_or_default();
    Ok(match kind.to_ascii_lowercase().as_str() {
        "interface" | "protocol" | "table" if value.is_empty() => {
            bail!("{text:?} names no {kind}: write it right after the colon, with no space")
        }
        "interface" => Announcement::Interface(name_or_pattern(value)?),
        "protocol" => Announcement::Protocol(protocol(value, own_protocol)?),
        "table" => Announcement::Table(table(value)?),
        _ => Announcement::Fixed(fixed(text, plan)?),
    })
}

fn protocol(text: &str, own: u8) -> Result<u8> {
    let named = PROTOCOLS.iter().find(|(name, _)| name.eq_ignore_ascii_case(text)).map(|&(_, number)| number);
    let number = named.or(text.parse().ok()).filter(|&number| number > 0).with_context(|| {
        let names = PROTOCOLS.map(|(name, _)| name).join(", ");
        format!(
            "{text:?} is no routing protocol: write its number from `ip -N route`, from 1 to 255, or one of {names}"
        )
    })?;
    ensure!(
        number != own,
        "protocol {own} marks ntkd's own routes, which the mesh has already: name the other daemon's, or if that uses \
         {own} too, change route_protocol"
    );
    Ok(number)
}

fn table(text: &str) -> Result<u32> {
    let named = TABLES.iter().find(|(name, _)| name.eq_ignore_ascii_case(text)).map(|&(_, number)| number);
    let number = named.or(text.parse().ok()).filter(|&number| number > 0);
    let number =
        number.with_context(|| format!("{text:?} is no table: write main, or its number from `ip -N rule`"))?;
    ensure!(number != LOCAL_TABLE, "the local table holds no routes to networks: write interface:NAME instead");
    ensure!(
        !OWN_TABLES.contains(&number),
        "tables {} to {} are ntkd's own: put the routes to announce in another",
        OWN_TABLES.start(),
        OWN_TABLES.end()
    );
    Ok(number)
}

fn fixed(text: &str, plan: &Plan) -> Result<Prefix> {
    ensure!(!text.eq_ignore_ascii_case("default"), "a default route cannot be announced here: {USE_GATEWAY}");
    if let Ok(ip) = text.parse::<IpAddr>() {
        bail!("{text} has no length: write {} for this one address, or its network", host_prefix(ip)?);
    }
    refuse_host_bits(text)?;
    let prefix: Prefix = text.parse().ok().with_context(|| format!("{text:?} cannot be announced: {FORMS}"))?;
    ensure!(prefix.length() > 0, "{prefix} is a default route: {USE_GATEWAY}");
    if let Some(kind) = unrouted_kind(prefix) {
        bail!("{prefix} is {kind}, so no router forwards to it: announce a network such as 192.168.7.0/24");
    }
    if let Some(network) = plan.networks().find(|&network| covers(network, prefix)) {
        let family = if network.start().is_ipv4() { "ipv4" } else { "ipv6" };
        bail!(
            "{prefix} is inside the mesh's own range {network}: give that network other addresses, let `lan` give it \
             some of this node's, or set {family}_prefix to a free range on all nodes"
        );
    }
    Ok(prefix)
}

pub(super) fn host_prefix(ip: IpAddr) -> Result<Prefix> {
    Prefix::new(ip, if ip.is_ipv4() { 32 } else { 128 }).context("an address is a prefix of full length")
}

pub(super) fn unrouted_kind(prefix: Prefix) -> Option<&'static str> {
    let found = UNROUTED.iter().find(|(range, _)| range.parse().is_ok_and(|range| covers(range, prefix)));
    found.map(|&(_, kind)| kind)
}

/// Fails on an address with its network's length, as `ip address` shows them, and names that network.
pub(super) fn refuse_host_bits(text: &str) -> Result<()> {
    let Some((ip, length)) = text.split_once('/') else { return Ok(()) };
    let length = length.split(':').next().unwrap_or_default();
    let (Ok(ip), Ok(length)) = (ip.parse::<IpAddr>(), length.parse::<u8>()) else { return Ok(()) };
    let start = match ip {
        IpAddr::V4(ip) => IpAddr::V4((ip.to_bits() & !u32::MAX.unbounded_shr(length.into())).into()),
        IpAddr::V6(ip) => IpAddr::V6((ip.to_bits() & !u128::MAX.unbounded_shr(length.into())).into()),
    };
    ensure!(start == ip, "{text} has host bits set: write its network, {start}/{length}");
    Ok(())
}
