//! What a host's kernel holds, read from outside the daemon.

use std::net::IpAddr;

use anyhow::{Context, Result};
use libc::{RTA_GATEWAY, RTA_OIF};
use qspn_hier::Prefix;

use super::{
    Family, Mesh,
    namespace::Namespace,
    netlink::{Reply, attribute, find, word},
};

const RTA_VIA: u16 = 18;
const FRA_PRIORITY: u16 = 6;

/// A route that the kernel did not make by itself.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct HostRoute {
    pub prefix: Prefix,
    pub table: u32,
    pub source: Option<IpAddr>,
    /// Each next hop's interface and gateway. An unreachable route has none.
    pub next_hops: Vec<(String, Option<IpAddr>)>,
}

/// What a host has beyond a bare one. The default value is a bare host.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Leftovers {
    pub routes: usize,
    pub addresses: usize,
    pub rules: usize,
    pub neighbours: usize,
    pub interfaces: usize,
}

impl Leftovers {
    pub fn total(&self) -> usize {
        self.routes + self.addresses + self.rules + self.neighbours + self.interfaces
    }
}

pub(super) struct Link {
    index: u32,
    name: String,
    mac: Vec<u8>,
    pub running: bool,
    pub received_bytes: u64,
}

struct Address {
    ip: IpAddr,
    global: bool,
    flags: u32,
}

fn ip(bytes: &[u8]) -> Option<IpAddr> {
    <[u8; 4]>::try_from(bytes).map(IpAddr::from).or(<[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()
}

pub(super) fn family_and_octets(ip: IpAddr) -> (u8, Vec<u8>) {
    match ip {
        IpAddr::V4(ip) => (libc::AF_INET as u8, ip.octets().to_vec()),
        IpAddr::V6(ip) => (libc::AF_INET6 as u8, ip.octets().to_vec()),
    }
}

pub(super) fn link(reply: &Reply) -> Option<Link> {
    Some(Link {
        index: word(&reply.header, 4)?,
        name: String::from_utf8_lossy(reply.get(libc::IFLA_IFNAME)?).trim_end_matches('\0').to_owned(),
        mac: reply.get(libc::IFLA_ADDRESS).unwrap_or_default().to_vec(),
        running: word(&reply.header, 8)? & libc::IFF_RUNNING as u32 != 0,
        received_bytes: u64::from_ne_bytes(*reply.get(libc::IFLA_STATS64)?.get(16..)?.first_chunk()?),
    })
}

fn links(host: &Namespace) -> Result<Vec<Link>> {
    Ok(host.netlink.dump(libc::RTM_GETLINK, 16).context("cannot list interfaces")?.iter().filter_map(link).collect())
}

fn addresses(host: &Namespace) -> Result<Vec<Address>> {
    let address = |reply: &Reply| {
        let ip = ip(reply.get(libc::IFA_LOCAL).or(reply.get(libc::IFA_ADDRESS))?)?;
        Some(Address { ip, global: reply.header[3] == libc::RT_SCOPE_UNIVERSE, flags: reply.header[2].into() })
    };
    Ok(host.netlink.dump(libc::RTM_GETADDR, 8).context("cannot list addresses")?.iter().filter_map(address).collect())
}

fn routes(host: &Namespace) -> Result<Vec<Reply>> {
    host.netlink.dump(libc::RTM_GETROUTE, 12).context("cannot list routes")
}

fn neighbours(host: &Namespace) -> Result<Vec<Reply>> {
    host.netlink.dump(libc::RTM_GETNEIGH, 12).context("cannot list neighbour entries")
}

pub(super) fn have_carrier(host: &Namespace, interfaces: &[String]) -> Result<bool> {
    Ok(links(host)?.iter().all(|link| link.running || !interfaces.contains(&link.name)))
}

/// Whether every address can be bound to and takes packets.
pub(super) fn are_addresses_usable(host: &Namespace) -> Result<bool> {
    let (addresses, routes) = (addresses(host)?, routes(host)?);
    let local = routes.iter().filter(|route| route.header[7] == libc::RTN_LOCAL);
    let local: Vec<_> = local.filter_map(|route| ip(route.get(libc::RTA_DST)?)).collect();
    Ok(addresses.iter().all(|address| address.flags & libc::IFA_F_TENTATIVE == 0 && local.contains(&address.ip)))
}

fn gateway<'a>(get: impl Fn(u16) -> Option<&'a [u8]>) -> Option<IpAddr> {
    ip(get(RTA_GATEWAY).or_else(|| get(RTA_VIA)?.get(2..))?)
}

fn next_hops(route: &Reply) -> Vec<(u32, Option<IpAddr>)> {
    let mut hops = Vec::from_iter(route.number(RTA_OIF).map(|index| (index, gateway(|kind| route.get(kind)))));
    let mut rest = route.get(libc::RTA_MULTIPATH).unwrap_or_default();
    while let Some((hop, after)) = rest.first_chunk().and_then(|&n| rest.split_at_checked(u16::from_ne_bytes(n).into()))
        && let Some(index) = word(hop, 4)
    {
        hops.push((index, gateway(|kind| find(&hop[8..], kind))));
        rest = after;
    }
    hops.retain(|_| route.header[7] == libc::RTN_UNICAST);
    hops
}

impl Mesh {
    /// The host's addresses of global scope that are not deprecated, IPv4 first.
    pub fn addresses(&self, host: usize) -> Result<Vec<IpAddr>> {
        let all = addresses(&self.host(host)?.space)?;
        Ok(all.iter().filter(|a| a.global && a.flags & libc::IFA_F_DEPRECATED == 0).map(|a| a.ip).collect())
    }

    /// The first of [`Mesh::addresses`] in `family`.
    pub fn address(&self, host: usize, family: Family) -> Result<Option<IpAddr>> {
        Ok(self.addresses(host)?.into_iter().find(|ip| ip.is_ipv4() == (family == Family::V4)))
    }

    /// The kernel's index of one of the host's interfaces.
    pub fn index(&self, host: usize, interface: &str) -> Result<u32> {
        let link = links(&self.host(host)?.space)?.into_iter().find(|link| link.name == interface);
        link.map(|link| link.index).with_context(|| format!("host {host} has no interface {interface:?}"))
    }

    /// The host's routes, of both families and all tables.
    pub fn routes(&self, host: usize) -> Result<Vec<HostRoute>> {
        let space = &self.host(host)?.space;
        let links = links(space)?;
        let name =
            |index| links.iter().find(|link| link.index == index).map_or(String::new(), |link| link.name.clone());
        let route = |reply: &Reply| {
            let any = match reply.header[0].into() {
                libc::AF_INET => IpAddr::from([0u8; 4]),
                libc::AF_INET6 => IpAddr::from([0u8; 16]),
                _ => return None,
            };
            let cached = word(&reply.header, 8)? & libc::RTM_F_CLONED != 0;
            if cached || reply.header[5] == libc::RTPROT_KERNEL {
                return None;
            }
            Some(HostRoute {
                prefix: Prefix::new(reply.get(libc::RTA_DST).and_then(ip).unwrap_or(any), reply.header[1])?,
                table: reply.number(libc::RTA_TABLE)?,
                source: reply.get(libc::RTA_PREFSRC).and_then(ip),
                next_hops: next_hops(reply).into_iter().map(|(index, gateway)| (name(index), gateway)).collect(),
            })
        };
        Ok(routes(space)?.iter().filter_map(route).collect())
    }

    /// The neighbour to which `host` would hand a packet for `to`, if any. Of several, it is the one for one flow.
    pub fn next_hop(&self, host: usize, to: IpAddr) -> Result<Option<usize>> {
        let space = &self.host(host)?.space;
        let (family, octets) = family_and_octets(to);
        let header = [&[family, octets.len() as u8 * 8][..], &[0; 10]].concat();
        // The kernel answers with an error when there is no way.
        let answer = space.netlink.ask(libc::RTM_GETROUTE, 0, &[header, attribute(libc::RTA_DST, octets)]);
        let Some((index, gateway)) = answer.iter().flatten().flat_map(next_hops).next() else { return Ok(None) };
        let Some(link) = links(space)?.into_iter().find(|link| link.index == index) else { return Ok(None) };
        let heard = self.heard_on(host, &link.name);
        if let [only] = heard[..] {
            return Ok(Some(only));
        }
        let (gateway, entries) = (gateway.unwrap_or(to), neighbours(space)?);
        let mac = (entries.iter())
            .find(|entry| {
                word(&entry.header, 4) == Some(index) && entry.get(libc::NDA_DST).and_then(ip) == Some(gateway)
            })
            .and_then(|entry| entry.get(libc::NDA_LLADDR));
        for neighbour in heard {
            let space = &self.host(neighbour)?.space;
            if addresses(space)?.iter().any(|address| address.ip == gateway)
                || links(space)?.iter().any(|link| Some(&link.mac[..]) == mac)
            {
                return Ok(Some(neighbour));
            }
        }
        Ok(None)
    }

    pub fn leftovers(&self, host: usize) -> Result<Leftovers> {
        let space = &self.host(host)?.space;
        let rules = space.netlink.dump(libc::RTM_GETRULE, 12).context("cannot list rules")?;
        let mut rules: Vec<_> =
            rules.iter().map(|rule| (rule.header[0], rule.number(FRA_PRIORITY).unwrap_or(0), rule.header[4])).collect();
        rules.retain(|&(family, ..)| matches!(family.into(), libc::AF_INET | libc::AF_INET6));
        for family in [libc::AF_INET as u8, libc::AF_INET6 as u8] {
            for (priority, table) in [(0, 255), (32766, 254), (32767, 253)] {
                if let Some(stock) = rules.iter().position(|&rule| rule == (family, priority, table)) {
                    rules.swap_remove(stock);
                }
            }
        }
        let permanent = |entry: &&Reply| u16::from_ne_bytes([entry.header[8], entry.header[9]]) == libc::NUD_PERMANENT;
        let own = self.interfaces(host);
        Ok(Leftovers {
            routes: self.routes(host)?.len(),
            addresses: addresses(space)?.iter().filter(|address| address.global).count(),
            rules: rules.len(),
            neighbours: neighbours(space)?.iter().filter(permanent).count(),
            interfaces: links(space)?.iter().filter(|link| link.name != "lo" && !own.contains(&link.name)).count(),
        })
    }
}
