//! What can be done to the daemons of a lab, whose nodes go by their names in the topology.

use std::{
    env, fs,
    net::IpAddr,
    os::unix::fs::symlink,
    path::PathBuf,
    process::{Command, ExitStatus},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use qspn_lab::{mesh::Medium, topology::Topology};

use super::testbed::{RealDaemons, Testbed};
use crate::{control::table::with_header, log::plain};

/// How many other nodes each node sends to in a round of `wait`.
const SAMPLE: usize = 32;
/// How many rounds in a row must lose no packet. A single round could miss the dead branch of a multipath route.
const CLEAN_ROUNDS: u32 = 3;
const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// A running lab: its daemons, and which links are cut.
pub(super) struct LabSession {
    daemons: RealDaemons,
    names: Vec<String>,
    links: Vec<(usize, usize)>,
    cut: Vec<bool>,
    /// A folder for the nodes' PATH, with a link named `ntkd` to this program.
    bin: PathBuf,
}

impl LabSession {
    pub fn start(topology: Topology, medium: Medium, flags: &[String]) -> Result<Self> {
        let links: Vec<_> = topology.links.iter().map(|link| (link.a, link.b)).collect();
        let daemons = RealDaemons::start(topology.names.len(), &links, &[], None, medium, &|_| flags.to_vec())?;
        let bin = daemons.mesh.folder(0).join("bin");
        (fs::create_dir_all(&bin).and_then(|()| symlink(env::current_exe()?, bin.join("ntkd"))))
            .context("cannot put ntkd on the nodes' PATH")?;
        Ok(Self { daemons, names: topology.names, cut: vec![false; links.len()], links, bin })
    }

    pub fn node(&self, name: &str) -> Result<usize> {
        let node = self.names.iter().position(|known| known == name);
        node.with_context(|| format!("there is no node {name:?}: `nodes` lists them"))
    }

    pub fn address(&self, node: usize) -> Result<IpAddr> {
        let first = self.daemons.mesh.addresses(node)?.first().copied();
        first.with_context(|| format!("node {:?} has no address yet: `wait` first", self.names[node]))
    }

    pub fn nodes(&self) -> String {
        let row = |(node, name): (usize, &String)| match self.daemons.addresses_of(node) {
            Some(addresses) => [name.clone(), addresses.address]
                .into_iter()
                .chain(addresses.ips.iter().map(IpAddr::to_string))
                .collect(),
            None => vec![name.clone(), if self.daemons.is_running(node) { "-" } else { "dead" }.into()],
        };
        with_header(&["NODE", "ADDRESS", "IP"], self.names.iter().enumerate().map(row))
    }

    pub fn links(&self) -> String {
        let row = |(link, &(a, b)): (usize, &(usize, usize))| {
            let state = match (self.cut[link], self.carries(link)) {
                (true, _) => "cut",
                (false, true) => "up",
                (false, false) => "one end is dead",
            };
            vec![self.names[a].clone(), self.names[b].clone(), state.into()]
        };
        with_header(&["A", "B", "STATE"], self.links.iter().enumerate().map(row))
    }

    pub fn set_cut(&mut self, a: usize, b: usize, cut: bool) -> Result<String> {
        let link = self.links.iter().position(|&ends| ends == (a.min(b), a.max(b)));
        let link =
            link.with_context(|| format!("{:?} and {:?} have no link: see `links`", self.names[a], self.names[b]))?;
        self.cut[link] = cut;
        self.apply(link).map(|()| String::new())
    }

    /// A link carries unless it is cut or one of its ends is dead.
    fn carries(&self, link: usize) -> bool {
        let (a, b) = self.links[link];
        !self.cut[link] && self.daemons.is_running(a) && self.daemons.is_running(b)
    }

    fn apply(&mut self, link: usize) -> Result<()> {
        if self.carries(link) { self.daemons.mesh.restore(link) } else { self.daemons.cut(link) }
    }

    fn apply_links_of(&mut self, node: usize) -> Result<String> {
        for link in 0..self.links.len() {
            if self.links[link].0 == node || self.links[link].1 == node {
                self.apply(link)?;
            }
        }
        Ok(String::new())
    }

    /// Its links fall silent too, since a killed daemon's routes would go on forwarding.
    pub fn kill(&mut self, node: usize) -> Result<String> {
        ensure!(self.daemons.is_running(node), "node {:?} is dead already: `start` it", self.names[node]);
        self.daemons.kill(node);
        self.apply_links_of(node)
    }

    pub fn start_node(&mut self, node: usize) -> Result<String> {
        ensure!(!self.daemons.is_running(node), "node {:?} is running: `kill` it first", self.names[node]);
        self.daemons.spawn(node)?;
        self.apply_links_of(node)
    }

    pub fn trace(&self, from: usize, to: usize) -> Result<String> {
        let path = self.daemons.trace(from, to).context("no way leads there now: `wait`, or see `links`")?;
        Ok(plain(&Vec::from_iter(path.into_iter().map(|node| self.names[node].as_str())).join(" > ")) + "\n")
    }

    pub fn log(&self, node: usize) -> Result<String> {
        Ok(fs::read_to_string(self.daemons.mesh.folder(node).join("log"))?)
    }

    pub fn execute(&self, node: usize, command: &mut Command) -> Result<ExitStatus> {
        let inherited = env::var_os("PATH").unwrap_or("/usr/sbin:/usr/bin:/sbin:/bin".into());
        let path = env::join_paths([self.bin.clone()].into_iter().chain(env::split_paths(&inherited)))?;
        command.env("PATH", path).env("NTKD_SOCKET", self.daemons.socket(node));
        Ok(self.daemons.mesh.spawn(node, command)?.wait()?)
    }

    pub fn sleep(&mut self, span: Duration) -> Result<()> {
        self.daemons.pause(span)
    }

    pub fn wait(&mut self, timeout: Duration) -> Result<String> {
        let (pairs, start, mut clean) = (self.connected_pairs(), Instant::now(), 0);
        while clean < CLEAN_ROUNDS {
            let mut lost = pairs.len() - self.daemons.send(&pairs)?;
            // Flows are spread over several ways, so the few that were sent may all have missed a dead one.
            if lost == 0 && clean + 1 == CLEAN_ROUNDS && !(0..self.links.len()).all(|link| self.carries(link)) {
                lost = pairs.iter().filter(|&&(from, to)| !self.has_live_way(from, to)).count();
            }
            let running = (0..self.names.len()).filter(|&node| self.daemons.is_running(node));
            // A node that has just been started still has its old address in the kernel.
            let unplaced = running.filter(|&node| self.daemons.addresses_of(node).is_none()).count();
            clean = if lost + unplaced == 0 { clean + 1 } else { 0 };
            ensure!(
                clean > 0 || start.elapsed() < timeout,
                "{unplaced} nodes have no address and {lost} of {} pairs do not deliver: see `on NODE ntkd status`",
                pairs.len()
            );
            self.daemons.pause(POLL_INTERVAL)?;
        }
        Ok(format!("{} pairs deliver after {:.1} s\n", pairs.len(), start.elapsed().as_secs_f64()))
    }

    fn has_live_way(&self, from: usize, to: usize) -> bool {
        let carries = |ends: &[usize]| {
            let link = self.links.iter().position(|&link| link == (ends[0].min(ends[1]), ends[0].max(ends[1])));
            link.is_some_and(|link| self.carries(link))
        };
        self.daemons.trace(from, to).is_some_and(|path| path.windows(2).all(carries))
    }

    /// All pairs of a small part, and an even spread over a large one.
    fn connected_pairs(&self) -> Vec<(usize, usize)> {
        let whole = (0..self.links.len()).filter(|&link| self.carries(link)).map(|link| self.links[link]);
        let mut pairs = Vec::new();
        for part in Topology::from_links(self.names.len(), whole).parts() {
            for offset in (1..part.len()).step_by(part.len().div_ceil(SAMPLE)) {
                pairs.extend(part.iter().copied().zip(part.iter().copied().cycle().skip(offset)));
            }
        }
        pairs
    }

    pub fn stop(mut self) -> Result<()> {
        self.daemons.stop().map(drop)
    }
}
