//! Which interfaces to route on, and how.

use std::net::IpAddr;

use anyhow::{Context, Result, ensure};
use qspn_core::{link::PortCost, units::parse_rate};
use qspn_hier::Cost;
use wildmatch::WildMatch;

use super::{
    layers::{Section, one_of},
    number,
};
use crate::transport::{DEFAULT_PORT, Kind};

/// Linux's limit.
const LONGEST_NAME: usize = 15;

#[derive(Clone, Debug, PartialEq)]
pub struct InterfaceSettings {
    pub transport: Kind,
    pub port: u16,
    pub peers: Vec<IpAddr>,
    cost: Option<Cost>,
    bandwidth: Option<u64>,
}

impl InterfaceSettings {
    pub fn cost(&self, speed_mbit: Option<u32>) -> PortCost {
        let bandwidth = self.bandwidth.or(speed_mbit.map(|speed| u64::from(speed) * 1_000_000));
        self.cost.map_or(PortCost::Measured(bandwidth), PortCost::Fixed)
    }
}

/// Names or patterns with their settings. The first that matches an interface counts.
#[derive(Clone, Debug)]
pub struct Interfaces(Vec<(String, InterfaceSettings)>);

impl Interfaces {
    pub(super) fn read(top: &mut Section, given: &[String]) -> Result<Self> {
        let plain = InterfaceSettings {
            transport: top.get("transport", transport)?.unwrap_or_default(),
            port: top.get("port", number(1..=u16::MAX))?.unwrap_or(DEFAULT_PORT),
            peers: Vec::new(),
            cost: None,
            bandwidth: None,
        };
        let mut rules = Vec::new();
        for (place, mut section) in top.sections("interface")? {
            let name = section.get("name", pattern)?;
            let settings = InterfaceSettings {
                transport: section.get("transport", transport)?.unwrap_or(plain.transport),
                port: section.get("port", number(1..=u16::MAX))?.unwrap_or(plain.port),
                peers: section.get("peers", |text| list(text, peer))?.unwrap_or_default(),
                cost: section.get("cost", number(1..=1_000_000))?.map(Cost),
                bandwidth: section.get("bandwidth", |text| Ok(parse_rate(text)?))?,
            };
            section.finish()?;
            ensure!(
                settings.peers.is_empty() || settings.transport == Kind::Udp,
                "{place}: peers need transport = \"udp\""
            );
            rules.push((name.with_context(|| format!("{place}: it needs a name, as in name = \"eth0\""))?, settings));
        }
        let listed = top.get("interfaces", |text| list(text, pattern))?.unwrap_or_default();
        let given = given.iter().map(|name| pattern(name)).collect::<Result<Vec<_>>>()?;
        rules.extend(if given.is_empty() { listed } else { given }.into_iter().map(|name| (name, plain.clone())));
        Ok(Self(rules))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn uses(&self, transport: Kind) -> bool {
        self.0.iter().any(|(_, settings)| settings.transport == transport)
    }

    pub fn matching(&self, name: &str) -> Option<&InterfaceSettings> {
        self.0.iter().find(|(pattern, _)| WildMatch::new(pattern).matches(name)).map(|(_, settings)| settings)
    }

    /// The names and patterns that match none of `present`.
    pub fn absent(&self, present: &[&str]) -> Vec<String> {
        let is_absent = |pattern: &&String| !present.iter().any(|name| WildMatch::new(pattern).matches(name));
        let mut absent: Vec<_> = self.0.iter().map(|(pattern, _)| pattern).filter(is_absent).cloned().collect();
        absent.sort();
        absent.dedup();
        absent
    }
}

fn list<T>(text: &str, item: fn(&str) -> Result<T>) -> Result<Vec<T>> {
    text.split([',', ' ']).filter(|word| !word.is_empty()).map(item).collect()
}

fn pattern(text: &str) -> Result<String> {
    let fits = (1..=LONGEST_NAME).contains(&text.replace('*', "").len().max(usize::from(text.contains('*'))));
    let sound = !text.contains(|it: char| it.is_whitespace() || it.is_control() || it == '/');
    ensure!(fits && sound, "{text:?} cannot be an interface: `ip link` lists their names");
    ensure!(text != "lo", "lo has no neighbours: name the interfaces that face other routers");
    Ok(text.to_owned())
}

fn peer(text: &str) -> Result<IpAddr> {
    text.parse().ok().with_context(|| format!("{text:?} is not an IP address"))
}

fn transport(text: &str) -> Result<Kind> {
    one_of(text, &[("udp", Kind::Udp), ("raw", Kind::Raw)])?.if_built()
}
