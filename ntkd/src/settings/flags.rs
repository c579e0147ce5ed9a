//! Settings on the command line. They stay text here, so that every source is checked by the same code.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;

use super::layers::Layers;
#[cfg(feature = "lab")]
use super::network::{key_file, key_optional, keyring, protocol};

#[derive(Args, Clone, Default)]
pub struct NetworkFlags {
    /// The size of each level, top first; the same on all nodes [default: 256,256,256]
    #[arg(long, value_name = "SIZES")]
    levels: Option<String>,
    /// The mesh's IPv4 range, or `off` [default: 10.0.0.0/8]
    #[arg(long, value_name = "PREFIX")]
    ipv4_prefix: Option<String>,
    /// The mesh's IPv6 range, or `off` [default: fd6e:746b::/32]
    #[arg(long, value_name = "PREFIX")]
    ipv6_prefix: Option<String>,
    /// Also give each node addresses that survive its g-nodes' moves
    #[arg(long)]
    internal_addresses: bool,
    /// Close the mesh to all who lack a key from this file; `ntkd keygen` makes one [default: off]
    #[arg(long, value_name = "FILE")]
    key_file: Option<String>,
    /// With --key-file: still route with those who lack the key, while a running mesh is being closed
    #[arg(long)]
    key_optional: bool,
    /// Sign paths, and refuse those that are forged; the same on all nodes
    #[arg(long)]
    signed: bool,
    /// With --signed: ed25519, or bls if it was built in [default: ed25519]
    #[arg(long, value_name = "NAME")]
    signature_scheme: Option<String>,
    /// How many paths to keep to each g-node; 1 turns multipath off [default: 4]
    #[arg(long, value_name = "N")]
    max_paths: Option<String>,
    /// How long to hold a split g-node together before one part gets new addresses, or `off` [default: 7d]
    #[arg(long, value_name = "TIME")]
    bridge_time: Option<String>,
}

#[derive(Args, Clone)]
pub struct RunFlags {
    /// Names, or patterns such as 'wg*', with spaces or commas between; those that do not exist yet are waited for
    #[arg(value_name = "IFACE")]
    pub(super) interfaces: Vec<String>,
    /// The configuration file [default: /etc/ntkd/ntkd.toml, if it exists]
    #[arg(long, value_name = "FILE")]
    pub(super) config: Option<PathBuf>,
    #[command(flatten)]
    network: NetworkFlags,
    /// Offer the mesh a network: a prefix, interface:NAME, protocol:NAME or table:NUMBER; repeatable
    #[arg(long, value_name = "PREFIX")]
    announce: Vec<String>,
    /// Which announced prefixes to take: a range such as 172.16.0.0/12:16-24, private, default or none; repeatable
    /// [default: private,default]
    #[arg(long, value_name = "RANGE")]
    accept: Vec<String>,
    /// Share this host's default routes with the mesh
    #[arg(long)]
    gateway: bool,
    /// With --gateway: share only the uplink on this interface; repeatable [default: any]
    #[arg(long, value_name = "IFACE")]
    gateway_interface: Vec<String>,
    /// Use and share an uplink only while one of these hosts answers pings over it; repeatable
    #[arg(long, value_name = "ADDRESS")]
    gateway_check: Vec<String>,
    /// Keep an nftables table that masquerades shared uplinks, and keeps connections with their gateway
    #[arg(long)]
    firewall: bool,
    /// Give this interface a part of the node's own addresses, for its clients; repeatable
    #[arg(long, value_name = "IFACE")]
    lan: Vec<String>,
    /// With --lan: give its clients leases, router advertisements and DNS, by dnsmasq
    #[arg(long)]
    dhcp: bool,
    /// The range from which each LAN without IPv4 draws a /24, or `off` [default: with --dhcp, 172.24.0.0/13]
    #[arg(long, value_name = "PREFIX")]
    lan_pool: Option<String>,
    /// What to keep from the mesh: clients' `names`, or with --firewall `all` of the LANs [default: off]
    #[arg(long, value_name = "WHAT")]
    lan_privacy: Option<String>,
    /// Claim a name for this router, or with NAME=ADDRESS[,ADDRESS] for a host on its LAN; repeatable
    #[arg(long)]
    name: Vec<String>,
    /// Answer DNS queries for the mesh's names there, as in 127.0.0.1:5354; repeatable [default: off]
    #[arg(long, value_name = "ADDRESS:PORT")]
    dns: Vec<String>,
    /// The domain that names are under [default: ntk.internal]
    #[arg(long)]
    domain: Option<String>,
    /// How long this router's names stay its own while it is silent [default: 1d]
    #[arg(long, value_name = "TIME")]
    name_time: Option<String>,
    /// What this router tells others that ask: full, basic or off [default: full]
    #[arg(long, value_name = "HOW_MUCH")]
    report: Option<String>,
    /// Where this router stands, in degrees, for its reports
    #[arg(long, value_name = "LATITUDE,LONGITUDE", allow_hyphen_values = true)]
    location: Option<String>,
    /// How to reach this router's owner, for its reports
    #[arg(long, value_name = "TEXT")]
    contact: Option<String>,
    /// List a service in the mesh's directory, as in 'Wiki http://wiki.ntk.internal/'; repeatable
    #[arg(long, value_name = "TITLE URL")]
    service: Vec<String>,
    /// Serve a page about this router and the mesh there, as in 192.168.7.1:8080 [default: off]
    #[arg(long, value_name = "ADDRESS:PORT")]
    web: Option<String>,
    /// How the daemons talk: udp or raw [default: udp]
    #[arg(long, value_name = "NAME")]
    transport: Option<String>,
    /// The UDP port [default: 28276]
    #[arg(long)]
    port: Option<String>,
    /// Where the address is kept across restarts [default: /var/lib/ntkd]
    #[arg(long, value_name = "DIR")]
    state_dir: Option<String>,
    /// The control socket [default: /run/ntkd/ntkd.sock]
    #[arg(long, value_name = "PATH")]
    socket: Option<String>,
    /// error, warn, info or debug [default: info]
    #[arg(long, value_name = "LEVEL")]
    log_level: Option<String>,
    /// text or json [default: text]
    #[arg(long, value_name = "FORMAT")]
    log_format: Option<String>,
    /// Serve Prometheus metrics there, as in 127.0.0.1:9276 [default: off]
    #[arg(long, value_name = "IP:PORT")]
    metrics: Option<String>,
}

impl NetworkFlags {
    fn add_to(&self, layers: &mut Layers) -> Result<()> {
        layers.add_flags(&[
            ("levels", self.levels.as_deref()),
            ("ipv4_prefix", self.ipv4_prefix.as_deref()),
            ("ipv6_prefix", self.ipv6_prefix.as_deref()),
            ("internal_addresses", self.internal_addresses.then_some("true")),
            ("key_file", self.key_file.as_deref()),
            ("key_optional", self.key_optional.then_some("true")),
            ("signed", self.signed.then_some("true")),
            ("signature_scheme", self.signature_scheme.as_deref()),
            ("max_paths", self.max_paths.as_deref()),
            ("bridge_time", self.bridge_time.as_deref()),
        ])
    }

    /// From the flags alone: a simulation does not depend on how this host is set up.
    #[cfg(feature = "lab")]
    pub fn settings(&self) -> Result<(qspn_identity::Settings, qspn_core::wire::Keyring)> {
        let mut layers = Layers::default();
        self.add_to(&mut layers)?;
        let top = &mut layers.merge()?;
        Ok((protocol(top)?.0, keyring(key_file(top)?.as_ref(), key_optional(top)?)))
    }

    #[cfg(feature = "lab")]
    pub fn key_file(&self) -> Option<&str> {
        self.key_file.as_deref()
    }
}

impl RunFlags {
    pub(super) fn names_key_file(&self) -> bool {
        self.network.key_file.is_some()
    }

    pub(super) fn add_to(&self, layers: &mut Layers) -> Result<()> {
        self.network.add_to(layers)?;
        let list = |items: &[String]| (!items.is_empty()).then(|| items.join(","));
        layers.add_flags(&[
            ("announce", list(&self.announce).as_deref()),
            ("accept", list(&self.accept).as_deref()),
            ("gateway", self.gateway.then_some("true")),
            ("gateway_interfaces", list(&self.gateway_interface).as_deref()),
            ("gateway_check", list(&self.gateway_check).as_deref()),
            ("firewall", self.firewall.then_some("true")),
            ("lan", list(&self.lan).as_deref()),
            ("dhcp", self.dhcp.then_some("true")),
            ("lan_pool", self.lan_pool.as_deref()),
            ("lan_privacy", self.lan_privacy.as_deref()),
            ("names", list(&self.name).as_deref()),
            ("dns", list(&self.dns).as_deref()),
            ("domain", self.domain.as_deref()),
            ("name_time", self.name_time.as_deref()),
            ("report", self.report.as_deref()),
            ("location", self.location.as_deref()),
            ("contact", self.contact.as_deref()),
            ("services", (!self.service.is_empty()).then(|| self.service.join("\n")).as_deref()),
            ("web", self.web.as_deref()),
            ("transport", self.transport.as_deref()),
            ("port", self.port.as_deref()),
            ("state_dir", self.state_dir.as_deref()),
            ("socket", self.socket.as_deref()),
            ("log_level", self.log_level.as_deref()),
            ("log_format", self.log_format.as_deref()),
            ("metrics", self.metrics.as_deref()),
        ])
    }
}
