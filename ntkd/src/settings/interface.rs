//! Which interfaces to route on, and how.

use std::net::IpAddr;

use anyhow::{Context, Result, ensure};
use qspn_core::{link::PortCost, units::parse_rate};
use qspn_hier::Cost;
use wildmatch::WildMatch;

use super::{
    layers::{Section, one_of},
    toml::{TomlEntry, array, quoted},
    values::number,
};
use crate::transport::{DEFAULT_PORT, TransportKind};

/// Linux's limit.
const LONGEST_NAME: usize = 15;
pub(super) const TABLE_KEYS: [&str; 6] = ["name", "transport", "port", "peers", "cost", "bandwidth"];

#[derive(Clone, Debug, PartialEq)]
pub struct InterfaceSettings {
    pub transport: TransportKind,
    pub port: u16,
    pub peers: Vec<IpAddr>,
    cost: Option<Cost>,
    bandwidth: Option<u64>,
}

impl InterfaceSettings {
    /// One `[[interface]]` table, and its name.
    pub(super) fn read(table: &mut Section, defaults: &Self) -> Result<(Option<String>, Self)> {
        let name = table.get("name", pattern)?;
        let settings = Self {
            transport: table.get("transport", transport)?.unwrap_or(defaults.transport),
            port: table.get("port", number(1..=u16::MAX))?.unwrap_or(defaults.port),
            peers: table.get("peers", |text| list(text, peer))?.unwrap_or_default(),
            cost: table.get("cost", number(1..=1_000_000))?.map(Cost),
            bandwidth: table.get("bandwidth", |text| Ok(parse_rate(text)?))?,
        };
        Ok((name, settings))
    }

    fn entries(&self, first: TomlEntry) -> Vec<TomlEntry> {
        let mut entries = vec![first, ("transport", quoted(&self.transport)), ("port", self.port.to_string())];
        if !self.peers.is_empty() {
            entries.push(("peers", array(&self.peers)));
        }
        if let Some(bits) = self.bandwidth {
            entries.push(("bandwidth", rate(bits)));
        }
        if let Some(cost) = self.cost {
            entries.push(("cost", cost.0.to_string()));
        }
        entries
    }

    /// Whether an open socket can be kept when these settings replace the others, so that its links stay up.
    pub fn shares_socket(&self, other: &Self) -> bool {
        self.transport == other.transport && (self.port == other.port || self.transport == TransportKind::Raw)
    }

    /// Whether the operator has left it to the driver to say how fast the links are.
    pub fn trusts_driver(&self) -> bool {
        self.cost.is_none() && self.bandwidth.is_none()
    }

    pub fn has_fixed_cost(&self) -> bool {
        self.cost.is_some()
    }

    pub fn cost(&self, speed_mbit: Option<u32>) -> PortCost {
        let bandwidth = self.bandwidth.or(speed_mbit.map(|speed| u64::from(speed) * 1_000_000));
        self.cost.map_or(PortCost::Measured(bandwidth), PortCost::Fixed)
    }
}

/// Names or patterns with their settings. The first that matches an interface counts.
#[derive(Clone, Debug)]
pub struct WantedInterfaces {
    tables: Vec<(String, InterfaceSettings)>,
    /// These come after the tables, and have the default settings.
    listed: Vec<String>,
    defaults: InterfaceSettings,
}

impl WantedInterfaces {
    pub(super) fn read(top: &mut Section, given: &[String]) -> Result<Self> {
        let defaults = InterfaceSettings {
            transport: top.get("transport", transport)?.unwrap_or_default(),
            port: top.get("port", number(1..=u16::MAX))?.unwrap_or(DEFAULT_PORT),
            peers: Vec::new(),
            cost: None,
            bandwidth: None,
        };
        let mut listed = top.get("interfaces", |text| list(text, pattern))?.unwrap_or_default();
        let mut tables = Vec::new();
        for (origin, mut section) in top.sections("interface")? {
            let (name, settings) = InterfaceSettings::read(&mut section, &defaults)?;
            section.finish(&top.known, "is a general one: move it up, above the first [[interface]] line")?;
            ensure!(
                settings.peers.is_empty() || settings.transport == TransportKind::Udp,
                "{origin}: peers need transport = \"udp\""
            );
            tables.push((name.with_context(|| format!("{origin}: it needs a name, as in name = \"eth0\""))?, settings));
        }
        if !given.is_empty() {
            listed = list(&given.join(","), pattern)?;
            ensure!(!listed.is_empty(), "an interface's name is empty: `ip link` lists their names");
        }
        Ok(Self { tables, listed, defaults })
    }

    fn rules(&self) -> impl Iterator<Item = (&String, &InterfaceSettings)> {
        let tables = self.tables.iter().map(|(pattern, settings)| (pattern, settings));
        tables.chain(self.listed.iter().map(|pattern| (pattern, &self.defaults)))
    }

    pub(super) fn entries(&self) -> Vec<TomlEntry> {
        self.defaults.entries(("interfaces", array(&self.listed)))
    }

    pub(super) fn tables(&self) -> Vec<Vec<TomlEntry>> {
        self.tables.iter().map(|(pattern, settings)| settings.entries(("name", quoted(pattern)))).collect()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.rules().next().is_none()
    }

    pub fn uses(&self, transport: TransportKind) -> bool {
        self.rules().any(|(_, settings)| settings.transport == transport)
    }

    pub fn matching(&self, name: &str) -> Option<&InterfaceSettings> {
        self.rules().find(|(pattern, _)| WildMatch::new(pattern).matches(name)).map(|(_, settings)| settings)
    }

    /// The names and patterns that match none of `present`.
    pub fn absent(&self, present: &[&str]) -> impl Iterator<Item = &String> {
        let is_absent = |pattern: &&String| !present.iter().any(|name| WildMatch::new(pattern).matches(name));
        self.rules().map(|(pattern, _)| pattern).filter(is_absent)
    }
}

pub(super) fn rate(bits: u64) -> String {
    let units = [(1_000_000_000, "g"), (1_000_000, "m"), (1000, "k")];
    let (scale, prefix) = units.into_iter().find(|&(scale, _)| bits.is_multiple_of(scale)).unwrap_or((1, ""));
    format!("\"{}{prefix}bit\"", bits / scale)
}

fn list<T>(text: &str, item: fn(&str) -> Result<T>) -> Result<Vec<T>> {
    text.split([',', ' ']).filter(|word| !word.is_empty()).map(item).collect()
}

fn pattern(text: &str) -> Result<String> {
    ensure!(text != "lo", "lo has no neighbours: name the interfaces that face other routers");
    name_or_pattern(text)
}

pub(super) fn name_or_pattern(text: &str) -> Result<String> {
    let fits = (1..=LONGEST_NAME).contains(&text.replace('*', "").len().max(usize::from(text.contains('*'))));
    let sound = !text.contains(|it: char| it.is_whitespace() || it.is_control() || it == '/');
    ensure!(fits && sound, "{text:?} cannot be an interface: `ip link` lists their names");
    Ok(text.to_owned())
}

fn peer(text: &str) -> Result<IpAddr> {
    text.parse().ok().with_context(|| format!("{text:?} is not an IP address"))
}

fn transport(text: &str) -> Result<TransportKind> {
    one_of(text, &[("udp", TransportKind::Udp), ("raw", TransportKind::Raw)])?.if_built()
}
