//! The settings for names and the DNS responder. Each router has its own, so none is in the hello's digest.

use std::{
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use qspn_names::{Claim, MAX_CLAIMS, MAX_HOSTS, Name, NameSettings};

use super::{
    announce::{host_prefix, unrouted_kind},
    layers::Section,
    listing,
    toml::{TomlEntry, array, quoted},
    values::{is_off, period, words},
};

/// What is left of a domain name's 253 characters after the longest label and its dot.
const LONGEST_DOMAIN: usize = 189;
const DNS_PORT: u16 = 53;
const MAX_DNS_ADDRESSES: usize = 8;

/// All of it can change on reload.
#[derive(Clone, Debug)]
pub struct Naming {
    pub claims: Vec<Claim>,
    pub dns: Vec<SocketAddr>,
    /// In lower case, with no dot at either end.
    pub domain: String,
    pub name_time: Duration,
}

impl Default for Naming {
    fn default() -> Self {
        Self { claims: Vec::new(), dns: Vec::new(), domain: "ntk.internal".into(), name_time: NameSettings::NAME_TIME }
    }
}

impl Naming {
    pub(super) fn read(top: &mut Section) -> Result<Self> {
        let default = Self::default();
        Ok(Self {
            claims: top.get("names", claims)?.unwrap_or_default(),
            dns: top.get("dns", dns_addresses)?.unwrap_or_default(),
            domain: top.get("domain", domain)?.unwrap_or(default.domain),
            name_time: top.get("name_time", name_time)?.unwrap_or(default.name_time),
        })
    }

    pub(super) fn router_names(&self) -> Vec<String> {
        self.claims.iter().filter(|claim| claim.hosts.is_empty()).map(|claim| claim.name.to_string()).collect()
    }

    pub(super) fn own_domain(&self) -> Option<String> {
        Some(self.domain.clone())
    }

    pub(super) fn entries(&self) -> Vec<TomlEntry> {
        let claim = |Claim { name, hosts, .. }: &Claim| match hosts.is_empty() {
            true => name.to_string(),
            false => format!("{name}={}", Vec::from_iter(hosts.iter().map(IpAddr::to_string)).join(",")),
        };
        vec![
            ("names", array(&Vec::from_iter(self.claims.iter().map(claim)))),
            ("dns", array(&self.dns)),
            ("domain", quoted(&self.domain)),
            ("name_time", quoted(&listing::period(self.name_time).unwrap_or_default())),
        ]
    }
}

/// Commas part both the entries and one entry's addresses, so an address goes with the `NAME=` before it.
fn claims(text: &str) -> Result<Vec<Claim>> {
    let text = Vec::from_iter(text.split('=').map(str::trim)).join("=");
    let (mut claims, mut words) = (Vec::<Claim>::new(), words(&text).peekable());
    while let Some(word) = words.next() {
        let (label, first) = word.split_once('=').map_or((word, None), |(label, first)| (label, Some(first)));
        ensure!(!is_like_address(label), "{label:?} is no name: to name that host, write NAME={label}");
        let name: Name = label.parse().with_context(|| format!("{label:?} is no name"))?;
        let mut hosts = Vec::from_iter(first.map(host).transpose().with_context(|| name.to_string())?);
        while let Some(next) = words.next_if(|word| first.is_some() && is_like_address(word)) {
            hosts.push(host(next).with_context(|| name.to_string())?);
        }
        merge(&mut claims, name, hosts)?;
    }
    Ok(claims)
}

/// Broken addresses count too, so that their error is about an address.
fn is_like_address(word: &str) -> bool {
    let is_dotted = word.contains('.') && word.chars().all(|it| it.is_ascii_digit() || "./".contains(it));
    is_dotted || (word.contains(':') && !word.contains('='))
}

fn host(text: &str) -> Result<IpAddr> {
    const CURE: &str = "write a host's address as in printer=192.168.7.20";
    let ip = text.parse::<IpAddr>().ok().with_context(|| format!("{text:?} is not an IP address: {CURE}"))?;
    let ip = ip.to_canonical();
    // Zeros in front stand for the router's own prefix.
    let is_relative = matches!(ip, IpAddr::V4(ip) if ip.octets()[0] == 0 && !ip.is_unspecified());
    let broadcast = matches!(ip, IpAddr::V4(ip) if ip.is_broadcast()).then_some("the broadcast address");
    if !is_relative && let Some(kind) = unrouted_kind(host_prefix(ip)?).or(broadcast) {
        bail!("{ip} is {kind}, which no other router can reach: {CURE}");
    }
    Ok(ip)
}

fn merge(claims: &mut Vec<Claim>, name: Name, hosts: Vec<IpAddr>) -> Result<()> {
    let index = claims.iter().position(|claim| claim.name == name);
    match index.map(|index| &claims[index]) {
        Some(earlier) => ensure!(
            earlier.hosts.is_empty() == hosts.is_empty(),
            "{name} is given both to this router and to a host: keep one of the two"
        ),
        None => {
            ensure!(claims.len() < MAX_CLAIMS, "a router has at most {MAX_CLAIMS} names: give some to another");
            claims.push(Claim::new(name, Vec::new()));
        }
    }
    let index = index.unwrap_or(claims.len() - 1);
    let known = &mut claims[index].hosts;
    for host in hosts {
        if !known.contains(&host) {
            ensure!(known.len() < MAX_HOSTS, "{name}: a name has at most {MAX_HOSTS} addresses");
            known.push(host);
        }
    }
    Ok(())
}

fn dns_addresses(text: &str) -> Result<Vec<SocketAddr>> {
    let mut addresses = Vec::new();
    if is_off(text) {
        return Ok(addresses);
    }
    for word in words(text) {
        let bare = word.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(word);
        let address = word.parse().or(bare.parse().map(|ip| SocketAddr::new(ip, DNS_PORT))).ok();
        let address = address.filter(|it| it.port() != 0 && !it.ip().is_multicast()).with_context(|| {
            format!("{word:?} is no address to listen on: write 127.0.0.1:5354, [::1]:5354, 192.168.7.1 or off")
        })?;
        if !addresses.contains(&address) {
            ensure!(addresses.len() < MAX_DNS_ADDRESSES, "it has more than {MAX_DNS_ADDRESSES} entries: use [::]");
            addresses.push(address);
        }
    }
    Ok(addresses)
}

fn domain(text: &str) -> Result<String> {
    let domain = text.strip_prefix('.').unwrap_or(text);
    let domain = domain.strip_suffix('.').unwrap_or(domain);
    for label in domain.split('.') {
        label.parse::<Name>().with_context(|| format!("{text:?} is no domain, because of its part {label:?}"))?;
    }
    ensure!(
        domain.len() <= LONGEST_DOMAIN,
        "a domain has at most {LONGEST_DOMAIN} characters, to leave room for names"
    );
    Ok(domain.to_ascii_lowercase())
}

fn name_time(text: &str) -> Result<Duration> {
    let (least, most) = (NameSettings::MIN_NAME_TIME, NameSettings::MAX_NAME_TIME);
    period(text).ok().filter(|time| (least..=most).contains(time)).with_context(|| {
        let [least, most] = [least, most].map(|time| listing::period(time).unwrap_or_default());
        format!("{text:?} is not a time from {least} to {most}: write one number with its unit, such as 90min or 2d")
    })
}
