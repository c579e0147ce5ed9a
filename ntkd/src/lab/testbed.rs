//! A network to run the demo on: real daemons in namespaces, which `ntkd lab` uses too, or the simulator.

use std::{
    fs::File,
    net::{IpAddr, Ipv4Addr},
    os::unix::process::CommandExt,
    path::PathBuf,
    process::{Command, Stdio},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail};
use qspn_core::wire::Role;
use qspn_hier::Prefix;
use qspn_lab::{
    events::Action,
    mesh::{Family, Medium, Mesh, Process},
    sim::{Scenario, Simulation},
};
use qspn_names::{Name, Query, Resolution};

use crate::control::client::direct;

/// The host "on the Internet". Each gateway's provider is a namespace of the testbed that has this address.
pub const SERVER: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 1);

/// How long to wait for a packet.
const PROBE_TIMEOUT: Duration = Duration::from_millis(30);

/// The addresses that a node has now.
pub struct NodeAddresses {
    pub address: String,
    pub ips: Vec<IpAddr>,
    /// The addresses of its connectivity identities.
    pub connectivity: Vec<String>,
}

/// The same operations on real daemons and on simulated ones.
pub trait Testbed {
    fn elapsed(&self) -> Duration;

    /// Lets time pass. Fails if a daemon has ended.
    fn pause(&mut self, span: Duration) -> Result<()>;

    /// `None` while the node has no address.
    fn addresses_of(&self, node: usize) -> Option<NodeAddresses>;

    /// Sends a packet for each pair, and counts those that arrive.
    fn send(&mut self, pairs: &[(usize, usize)]) -> Result<usize>;

    /// The nodes on the way.
    fn trace(&self, from: usize, to: usize) -> Option<Vec<usize>>;

    fn cut(&mut self, link: usize) -> Result<()>;

    /// Sends a packet from each node to [`SERVER`]. Gives the gateway that it left by, if it arrived.
    fn exits(&mut self, nodes: &[usize]) -> Result<Vec<Option<usize>>>;

    fn cut_uplink(&mut self, gateway: usize) -> Result<()>;

    /// Says whether the node has moved.
    fn migrate(&mut self, node: usize) -> bool;

    /// The addresses that a node finds for a name: none, if it finds none.
    fn resolve(&mut self, node: usize, name: Name) -> Vec<IpAddr>;
}

struct Uplink {
    gateway: usize,
    /// The host at its far end, which runs no daemon.
    provider: usize,
    link: usize,
}

pub struct RealDaemons {
    /// `None` for a node that has been killed.
    daemons: Vec<Option<Process>>,
    flags: Vec<Vec<String>>,
    pub mesh: Mesh,
    uplinks: Vec<Uplink>,
    /// How many routes, addresses and the like each node had before its daemon started.
    bare: Vec<usize>,
    start: Instant,
}

impl RealDaemons {
    /// The node `lan_at` serves a LAN with one client, which is the mesh's last host.
    pub fn start(
        nodes: usize,
        links: &[(usize, usize)],
        gateways: &[usize],
        lan_at: Option<usize>,
        medium: Medium,
        flags_of: &dyn Fn(usize) -> Vec<String>,
    ) -> Result<Self> {
        let (mut links, mut uplinks) = (links.to_vec(), Vec::new());
        for (&gateway, provider) in gateways.iter().zip(nodes..) {
            uplinks.push(Uplink { gateway, provider, link: links.len() });
            links.push((gateway, provider));
        }
        links.extend(lan_at.map(|router| (router, nodes + uplinks.len())));
        let mesh = Mesh::new(nodes + uplinks.len() + usize::from(lan_at.is_some()), &links, medium)?;
        for uplink in &uplinks {
            mesh.set_up_uplink(uplink.gateway, uplink.provider, SERVER)?;
        }
        let bare = (0..nodes).map(|node| Ok(mesh.leftovers(node)?.total())).collect::<Result<_>>()?;
        let flags_of = |node| {
            let mut flags = flags_of(node);
            if gateways.contains(&node) {
                // All its interfaces but the last, which is the uplink.
                flags.extend(mesh.interfaces(node).iter().rev().skip(1).map(ToString::to_string));
                flags.extend(["--gateway".into(), format!("--gateway-check={SERVER}")]);
            } else if let Some((lan, others)) = mesh.interfaces(node).split_last().filter(|_| lan_at == Some(node)) {
                flags.extend(others.iter().cloned().chain([format!("--lan={lan}"), "--dhcp".into()]));
            } else {
                flags.push("mesh*".into());
            }
            flags
        };
        let (flags, daemons) = ((0..nodes).map(flags_of).collect(), (0..nodes).map(|_| None).collect());
        let mut testbed = Self { daemons, flags, mesh, uplinks, bare, start: Instant::now() };
        for node in 0..nodes {
            testbed.spawn(node)?;
        }
        Ok(testbed)
    }

    pub fn spawn(&mut self, node: usize) -> Result<()> {
        let folder = self.mesh.folder(node);
        // The lab's daemons must not read this host's configuration.
        let mut command = Command::new("/proc/self/exe");
        command.env_clear().args(["run", "--config", "/dev/null"]).args(&self.flags[node]);
        // In a process group of its own, so that a Ctrl-C meant for a command on a node does not reach it.
        command.process_group(0);
        command.arg("--state-dir").arg(&folder).arg("--socket").arg(self.socket(node));
        command.stdin(Stdio::null()).stderr(File::options().create(true).append(true).open(folder.join("log"))?);
        self.daemons[node] = Some(self.mesh.spawn(node, &mut command)?);
        Ok(())
    }

    /// Stops all nodes, and counts what they left behind.
    pub fn stop(&mut self) -> Result<usize> {
        for mut daemon in self.daemons.iter_mut().filter_map(Option::take) {
            daemon.terminate(Duration::from_secs(5))?;
        }
        let leftovers =
            self.bare.iter().enumerate().map(|(node, &bare)| Ok(self.mesh.leftovers(node)?.total().abs_diff(bare)));
        leftovers.sum()
    }

    /// With SIGKILL.
    pub fn kill(&mut self, node: usize) {
        self.daemons[node] = None;
    }

    pub fn is_running(&self, node: usize) -> bool {
        self.daemons[node].is_some()
    }

    /// IPv4, unless the mesh runs without.
    fn family(&self) -> Family {
        if self.mesh.address(0, Family::V4).is_ok_and(|ip| ip.is_some()) { Family::V4 } else { Family::V6 }
    }

    /// Whether a packet from a host that runs no daemon reaches [`SERVER`].
    pub fn is_online(&self, host: usize) -> Result<bool> {
        let pairs = Vec::from_iter(self.uplinks.iter().map(|uplink| (host, uplink.provider)));
        Ok(self.mesh.probe(&pairs, Family::V4, PROBE_TIMEOUT)?.iter().any(Option::is_some))
    }

    pub fn socket(&self, node: usize) -> PathBuf {
        self.mesh.folder(node).join("socket")
    }
}

impl Testbed for RealDaemons {
    fn elapsed(&self) -> Duration {
        self.start.elapsed()
    }

    fn pause(&mut self, span: Duration) -> Result<()> {
        std::thread::sleep(span);
        for (node, daemon) in self.daemons.iter_mut().enumerate() {
            if let Some(daemon) = daemon
                && let Some(status) = daemon.try_wait()?
            {
                let log = std::fs::read_to_string(self.mesh.folder(node).join("log"))?;
                bail!("the daemon of node {node} ended ({status}): {}", log.lines().last().unwrap_or_default());
            }
        }
        Ok(())
    }

    fn addresses_of(&self, node: usize) -> Option<NodeAddresses> {
        let place = direct::status(&self.socket(node)).ok()?.place();
        let connectivity =
            direct::identities(&self.socket(node)).ok()?.into_iter().filter(|it| it.role == "connectivity");
        let ips = place.ipv4.into_iter().chain(place.ipv6).collect();
        Some(NodeAddresses { address: place.address?, ips, connectivity: connectivity.map(|it| it.address).collect() })
    }

    fn send(&mut self, pairs: &[(usize, usize)]) -> Result<usize> {
        Ok(self.mesh.probe(pairs, self.family(), PROBE_TIMEOUT)?.into_iter().flatten().count())
    }

    fn trace(&self, from: usize, to: usize) -> Option<Vec<usize>> {
        let (address, mut path) = (self.mesh.address(to, self.family()).ok()??, vec![from]);
        while let Some(&here) = path.last().filter(|&&here| here != to) {
            path.push(self.mesh.next_hop(here, address).ok()?.filter(|next| !path.contains(next))?);
        }
        Some(path)
    }

    fn cut(&mut self, link: usize) -> Result<()> {
        self.mesh.cut(link)
    }

    fn exits(&mut self, nodes: &[usize]) -> Result<Vec<Option<usize>>> {
        let mut exits = vec![None; nodes.len()];
        for uplink in &self.uplinks {
            let pairs = Vec::from_iter(nodes.iter().map(|&node| (node, uplink.provider)));
            for (exit, hops) in exits.iter_mut().zip(self.mesh.probe(&pairs, Family::V4, PROBE_TIMEOUT)?) {
                if hops.is_some() {
                    *exit = Some(uplink.gateway);
                }
            }
        }
        Ok(exits)
    }

    fn cut_uplink(&mut self, gateway: usize) -> Result<()> {
        let uplink = self.uplinks.iter().find(|uplink| uplink.gateway == gateway);
        self.mesh.cut(uplink.with_context(|| format!("node {gateway} has no uplink"))?.link)
    }

    fn migrate(&mut self, node: usize) -> bool {
        direct::migrate(&self.socket(node)).is_ok()
    }

    fn resolve(&mut self, node: usize, name: Name) -> Vec<IpAddr> {
        direct::resolve(&self.socket(node), name.as_str()).map(|found| found.addresses).unwrap_or_default()
    }
}

pub struct SimulatedDaemons<'a> {
    scenario: &'a Scenario,
    simulation: Simulation<'a>,
}

impl<'a> SimulatedDaemons<'a> {
    /// `names` has one for each node.
    pub fn start(scenario: &'a Scenario, gateways: &[usize], names: &[Name]) -> Self {
        let mut simulation = Simulation::new(scenario);
        for (node, &name) in names.iter().enumerate() {
            simulation.act(Action::Claim(node, name));
        }
        for &gateway in gateways {
            simulation.act(Action::Uplink(gateway, true));
        }
        Self { scenario, simulation }
    }
}

impl Testbed for SimulatedDaemons<'_> {
    fn elapsed(&self) -> Duration {
        self.simulation.elapsed()
    }

    fn pause(&mut self, span: Duration) -> Result<()> {
        self.simulation.advance(span);
        Ok(())
    }

    fn addresses_of(&self, node: usize) -> Option<NodeAddresses> {
        let system = self.simulation.system(node)?;
        let members = system.identities.iter().map(|identity| identity.member);
        let connectivity =
            members.filter(|it| it.role() == Role::Connectivity).map(|it| it.address.to_string()).collect();
        let ips = self.scenario.settings.plan.hosts(system.address?, None).collect();
        Some(NodeAddresses { address: system.address?.to_string(), ips, connectivity })
    }

    fn send(&mut self, pairs: &[(usize, usize)]) -> Result<usize> {
        Ok(pairs.iter().filter_map(|&(from, to)| self.trace(from, to)).count())
    }

    fn trace(&self, from: usize, to: usize) -> Option<Vec<usize>> {
        self.simulation.trace(from, to)
    }

    fn cut(&mut self, link: usize) -> Result<()> {
        let link = self.scenario.topology.links[link];
        self.simulation.act(Action::Cut(link.a, link.b));
        Ok(())
    }

    fn exits(&mut self, nodes: &[usize]) -> Result<Vec<Option<usize>>> {
        let default_route: Prefix = "0.0.0.0/0".parse()?;
        Ok(nodes.iter().map(|&node| self.simulation.prefix_owner(node, default_route)).collect())
    }

    fn cut_uplink(&mut self, gateway: usize) -> Result<()> {
        self.simulation.act(Action::Uplink(gateway, false));
        Ok(())
    }

    fn migrate(&mut self, node: usize) -> bool {
        let address = |testbed: &Self| testbed.addresses_of(node).map(|addresses| addresses.address);
        let before = address(self);
        self.simulation.act(Action::Migrate(node, 0));
        self.simulation.advance(Duration::from_millis(300));
        address(self) != before
    }

    fn resolve(&mut self, node: usize, name: Name) -> Vec<IpAddr> {
        match self.simulation.resolve(node, Query::Name(name)) {
            Some((Resolution::Found(owner), _)) => owner.addresses,
            _ => Vec::new(),
        }
    }
}
