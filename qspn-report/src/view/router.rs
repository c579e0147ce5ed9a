//! One router, and one link.

use std::net::IpAddr;

use qspn_core::wire::SystemId;
use qspn_hier::{Address, Plan};
use serde::Serialize;

use crate::{
    question::Failure,
    summary::{Exit, ReportedLink, Summary},
    wire::Text,
};

/// The worst sorts first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum RouterState {
    Missing,
    NeedsAttention,
    #[default]
    NoReport,
    Well,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct RouterView {
    pub id: String,
    pub name: Option<String>,
    pub state: RouterState,
    /// Why it gives no report.
    pub reason: Option<String>,
    /// How long it has been missing, once a link to it has been given up.
    pub missing_s: Option<u32>,
    pub address: Option<String>,
    pub ipv4: Option<IpAddr>,
    pub ipv6: Option<IpAddr>,
    pub version: Option<String>,
    pub release: Option<u8>,
    pub uptime_s: Option<u64>,
    pub problems: Vec<ProblemView>,
    pub is_gateway: bool,
    /// The id of the gateway in the first of `internet` that has one.
    pub gateway: Option<String>,
    pub internet: Vec<ExitView>,
    pub prefixes: Vec<String>,
    pub keys: Vec<String>,
    pub location: Option<LocationView>,
    pub contact: Option<String>,
    pub services: Vec<ServiceView>,
    pub clients: Option<u32>,
}

#[derive(Clone, Debug, Serialize)]
pub struct ProblemView {
    pub code: String,
    pub cause: String,
    pub cure: String,
}

#[derive(Clone, Debug, Serialize)]
pub struct ExitView {
    pub family: &'static str,
    /// `uplink`, `mesh` or `none`.
    pub way: &'static str,
    /// The id of the router at which the way through the mesh ends.
    pub gateway: Option<String>,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct LocationView {
    pub latitude: f64,
    pub longitude: f64,
}

#[derive(Clone, Debug, Serialize)]
pub struct ServiceView {
    pub title: String,
    pub url: String,
}

/// What ends in `_back` is of the way from the target to the source.
#[derive(Clone, Debug, Default, Serialize)]
pub struct LinkView {
    pub source: String,
    pub target: String,
    pub interface: Option<String>,
    pub interface_back: Option<String>,
    pub cost: u32,
    pub cost_back: Option<u32>,
    pub loss: f64,
    pub loss_back: f64,
    pub rtt_ms: f64,
    /// In bits a second.
    pub bandwidth: Option<u64>,
    /// As the source hears the target.
    pub signal_dbm: Option<i16>,
    pub suspect: bool,
}

fn text(text: &Option<Text>) -> Option<String> {
    text.as_ref().map(Text::to_string).filter(|text| !text.is_empty())
}

impl RouterView {
    /// A router of which nothing else is known. With no id, its address stands for one.
    pub(crate) fn bare(plan: &Plan, id: Option<u64>, address: Option<Address>, name: &Option<Text>) -> Self {
        let address = address.filter(|address| plan.admits(address));
        let ips = || address.into_iter().flat_map(|address| plan.hosts(address, None));
        let (ipv4, ipv6) = (ips().find(IpAddr::is_ipv4), ips().find(IpAddr::is_ipv6));
        let address = address.map(|address| address.to_string());
        let id = id.map(|id| SystemId(id).to_string()).or(address.clone()).unwrap_or_default();
        Self { id, name: text(name), address, ipv4, ipv6, ..Self::default() }
    }

    /// A router as its neighbour sees it.
    pub fn behind(plan: &Plan, link: &ReportedLink, failure: Failure) -> Self {
        let release = (link.release < 3).then_some(link.release);
        Self { reason: Some(failure.to_string()), release, ..Self::bare(plan, Some(link.id), link.address, &link.name) }
    }

    pub fn of(plan: &Plan, summary: &Summary) -> Self {
        let exit = |exit: &Exit| ExitView {
            family: if exit.is_ipv4 { "ipv4" } else { "ipv6" },
            way: match (exit.has_uplink, exit.link) {
                (true, _) => "uplink",
                (false, Some(_)) => "mesh",
                (false, None) => "none",
            },
            gateway: None,
        };
        let problems = summary.problems.iter().map(|it| ProblemView {
            code: it.code.to_string(),
            cause: it.cause.to_string(),
            cure: it.cure.to_string(),
        });
        let services = summary.services.iter();
        let place = summary.location.and_then(|location| location.degrees());
        Self {
            state: if summary.problems.is_empty() { RouterState::Well } else { RouterState::NeedsAttention },
            version: Some(summary.version.to_string()),
            release: Some(summary.release),
            uptime_s: summary.uptime_s,
            problems: problems.collect(),
            is_gateway: summary.prefixes.iter().any(|network| network.0.length() == 0),
            internet: summary.exits.iter().take(2).map(exit).collect(),
            prefixes: summary.prefixes.iter().map(|network| network.0.to_string()).collect(),
            keys: summary.keys.iter().map(|key| format!("{key:08x}")).collect(),
            location: place.map(|(latitude, longitude)| LocationView { latitude, longitude }),
            clients: summary.clients,
            contact: text(&summary.contact),
            services: services.map(|it| ServiceView { title: it.title.to_string(), url: it.url.to_string() }).collect(),
            ..Self::bare(plan, Some(summary.id), summary.address, &summary.name)
        }
    }

    /// Its name, or else its address, or else its id.
    pub fn label(&self) -> &str {
        self.name.as_ref().or(self.address.as_ref()).unwrap_or(&self.id)
    }
}

impl ProblemView {
    /// A router may tell only the code.
    pub fn words(&self) -> String {
        if self.cause.is_empty() { self.code.clone() } else { format!("{}: {}", self.cause, self.cure) }
    }
}

fn share(percent: u8) -> f64 {
    f64::from(percent.min(100)) / 100.0
}

impl LinkView {
    /// As one end tells it.
    pub fn of(source: &Summary, link: &ReportedLink) -> Self {
        Self {
            source: source.system().to_string(),
            target: SystemId(link.id).to_string(),
            interface: text(&Some(link.interface.clone())),
            interface_back: None,
            cost: link.cost,
            cost_back: None,
            loss: share(link.loss_out),
            loss_back: share(link.loss_in),
            rtt_ms: f64::from(link.round_trip_us) / 1000.0,
            bandwidth: link.kbit_per_s.map(|kbit| 1000 * u64::from(kbit)),
            signal_dbm: link.signal.map(|signal| -i16::from(signal)),
            suspect: link.is_suspect,
        }
    }

    /// Adds what the target tells. Loss is measured by the receiver, and the slower end sets the speed.
    pub(crate) fn add_other_end(&mut self, back: Self) {
        (self.interface_back, self.cost_back, self.loss) = (back.interface, Some(back.cost), back.loss_back);
        self.bandwidth = self.bandwidth.into_iter().chain(back.bandwidth).min();
        self.suspect |= back.suspect;
    }

    /// From this loss on, TCP crawls.
    pub fn is_bad(&self) -> bool {
        self.suspect || self.loss.max(self.loss_back) >= 0.05
    }
}
