//! The daemon's settings: defaults, then the configuration file, then `NTKD_*` variables, then flags.

mod announce;
mod clients;
mod flag_table;
mod flags;
mod gateways;
mod interface;
mod ipv4;
mod keys;
mod layers;
mod listing;
#[cfg_attr(not(feature = "names"), path = "no_naming.rs")]
mod naming;
mod network;
mod reporting;
mod service;
mod sharing;
mod toml;
mod values;

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
};

use anyhow::{Result, ensure};
#[cfg(feature = "lab")]
pub use flags::NetworkFlags;
pub use flags::RunFlags;
use interface::TABLE_KEYS;
pub use interface::{InterfaceSettings, WantedInterfaces};
use ipv4::UnusedIpv4;
use keys::KeyFile;
pub use keys::generate as generate_key;
#[cfg(feature = "names")]
pub use keys::{new_key_line, read_keys};
use layers::{Layers, Section};
pub use naming::Naming;
use network::{key_file, key_optional, keyring, protocol};
use ntkd_problems::Problem;
use qspn_core::wire::Keyring;
use qspn_identity::Settings as Protocol;
#[cfg(not(feature = "web"))]
pub use reporting::NO_WEB;
pub use reporting::Reporting;
use service::ServiceUser;
use tracing::Level;
use values::{listener, log_format, log_level, number, path};

use crate::{kernel, log::LogFormat, sharing::Sharing};

pub const NO_NAMES: &str = "this ntkd was built without names: rebuild it with `--features names`";

const DEFAULT_FOLDER: &str = "/etc/ntkd";
const DEFAULT_FILE: &str = "/etc/ntkd/ntkd.toml";
const DEFAULT_STATE_DIR: &str = "/var/lib/ntkd";
const DEFAULT_SOCKET: &str = "/run/ntkd/ntkd.sock";

#[derive(Clone, Debug)]
pub struct Settings {
    pub protocol: Protocol,
    /// IPv4 is not off, but the levels do not fit its prefix.
    pub unused_ipv4: Option<UnusedIpv4>,
    pub key_file: Option<KeyFile>,
    pub key_optional: bool,
    pub interfaces: WantedInterfaces,
    pub sharing: Sharing,
    pub naming: Naming,
    pub reporting: Reporting,
    pub state_dir: PathBuf,
    pub socket: PathBuf,
    pub route_protocol: u8,
    pub route_metric: u32,
    pub log_level: Level,
    pub log_format: LogFormat,
    pub metrics: Option<SocketAddr>,
}

impl Settings {
    /// For the kernel's thread, which speaks for this router as a gateway and to its clients.
    pub fn sharing_with_names(&self) -> Sharing {
        Sharing { names: self.naming.router_names(), domain: self.naming.own_domain(), ..self.sharing.clone() }
    }

    pub fn load(flags: &RunFlags) -> Result<Self> {
        let mut layers = file_and_environment(flags.config.as_deref())?;
        flags.settings.add_to(&mut layers)?;
        let mut top = layers.merge()?;
        let settings = Self::read(&mut top, &flags.interfaces)?;
        top.finish(&TABLE_KEYS, "belongs to one interface: put it below an [[interface]] line")?;
        ensure!(
            !settings.interfaces.is_empty(),
            "no interface given: name those that face other routers, as in `ntkd run eth0` or interfaces = [\"eth0\"]"
        );
        sharing::refuse_lan_on_mesh(&settings.sharing, &settings.interfaces)?;
        Ok(settings)
    }

    fn read(top: &mut Section, interfaces: &[String]) -> Result<Self> {
        let (protocol, unused_ipv4) = protocol(top)?;
        let route_protocol = top.get("route_protocol", number(10..=255))?.unwrap_or(kernel::DEFAULT_PROTOCOL);
        Ok(Self {
            sharing: sharing::read(top, &protocol.plan, route_protocol)?,
            naming: Naming::read(top)?,
            reporting: Reporting::read(top)?,
            protocol,
            unused_ipv4,
            key_file: key_file(top)?,
            key_optional: key_optional(top)?,
            state_dir: top.get("state_dir", path)?.unwrap_or(DEFAULT_STATE_DIR.into()),
            socket: socket(top)?,
            route_protocol,
            route_metric: top.get("route_metric", number(1..=u32::MAX))?.unwrap_or(kernel::DEFAULT_METRIC),
            log_level: top.get("log_level", log_level)?.unwrap_or(Level::INFO),
            log_format: top.get("log_format", log_format)?.unwrap_or(LogFormat::Text),
            metrics: top.get("metrics", listener)?.flatten(),
            // Last, so that it knows all the general keys.
            interfaces: WantedInterfaces::read(top, interfaces)?,
        })
    }

    /// What is allowed, but may not be what was meant.
    pub fn caveats(&self) -> impl Iterator<Item = String> {
        let narrow = self.unused_ipv4.map(|unused| unused.problem(&self.protocol.plan).to_string());
        let exposed = self.key_file.as_ref().filter(|file| file.is_exposed).map(|file| file.path.display());
        let exposed = exposed.map(|name| {
            format!("others can read the key file: let the daemon's user own it, and run `chmod 600 {name}`")
        });
        let open = self.key_optional.then(|| match self.key_file {
            Some(_) => "the mesh is still open: turn key_optional off once all nodes have the key".into(),
            None => "key_optional does nothing without a key_file".into(),
        });
        narrow.into_iter().chain(exposed).chain(open).chain(sharing::caveats(&self.sharing, &self.protocol.plan))
    }

    /// What was asked for and is not done, for `status`.
    pub fn problem(&self) -> Option<Problem> {
        let asked = self.unused_ipv4.filter(|unused| matches!(unused, UnusedIpv4::Asked(_)));
        asked.map(|unused| unused.problem(&self.protocol.plan))
    }

    /// Fails if the systemd service could not read its own configuration or key. Other files that it could not read
    /// may be meant for a run by hand, and only give caveats.
    pub fn check_service(&self, flags: &RunFlags) -> Result<Vec<String>> {
        let Some(user) = ServiceUser::find() else { return Ok(Vec::new()) };
        let config = std::path::absolute(flags.config.as_deref().unwrap_or(Path::new(DEFAULT_FILE)))?;
        let is_services = config == Path::new(DEFAULT_FILE);
        let key = self.key_file.as_ref().map(|file| (&file.path, is_services && flags.settings.key_file().is_none()));
        let mut caveats = Vec::new();
        for (file, is_services) in [(&config, is_services)].into_iter().chain(key) {
            if let Some(obstacle) = user.obstacle(file) {
                ensure!(!is_services && !file.starts_with(DEFAULT_FOLDER), "{obstacle}");
                caveats.push(obstacle);
            }
        }
        Ok(caveats)
    }

    pub fn keys(&self) -> Keyring {
        keyring(self.key_file.as_ref(), self.key_optional)
    }
}

/// Where a daemon started with no flags would listen.
pub fn configured_socket() -> Result<PathBuf> {
    // A file that is being edited must not stand between an operator and the daemon that still runs.
    let layers = file_and_environment(None).or_else(|_| file_and_environment(Some(Path::new("/dev/null"))))?;
    socket(&mut layers.merge()?)
}

fn file_and_environment(file: Option<&Path>) -> Result<Layers> {
    let mut layers = Layers::default();
    if let Some(file) = file.or(Some(Path::new(DEFAULT_FILE)).filter(|file| file.exists())) {
        layers.add_file(file)?;
    }
    layers.add_environment()?;
    Ok(layers)
}

fn socket(top: &mut Section) -> Result<PathBuf> {
    Ok(top.get("socket", path)?.unwrap_or(DEFAULT_SOCKET.into()))
}
