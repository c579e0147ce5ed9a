//! A mesh of hosts, and the daemons on them.

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
    process::{Command, Output, Stdio},
    thread,
};

use qspn_lab::mesh::{Medium, Mesh, Process, Signal};
use serde_json::json;

use crate::{PATIENCE, ntkd, transport, until};

/// Hosts in namespaces with a daemon each. Dropping it fails the test if a daemon has ended by itself.
pub struct Net {
    daemons: Vec<Option<Process>>,
    /// Each host's `ntkd`, for its commands and its next daemon.
    pub(crate) binaries: Vec<PathBuf>,
    pub mesh: Mesh,
    pub(crate) links: Vec<(usize, usize)>,
    /// What every daemon is started with.
    flags: String,
}

impl Net {
    /// No daemon runs yet.
    pub fn new(links: &[(usize, usize)], medium: Medium, flags: &str) -> Self {
        let size = links.iter().map(|&(a, b)| a.max(b) + 1).max().unwrap();
        let mesh = Mesh::new(size, links, medium).unwrap();
        let net = Self {
            daemons: (0..size).map(|_| None).collect(),
            binaries: vec![ntkd(); size],
            mesh,
            links: links.into(),
            flags: flags.into(),
        };
        for host in 0..size {
            fs::create_dir(net.state_dir(host)).unwrap();
            net.configure(host, "");
        }
        net
    }

    /// Returns when all pairs deliver.
    #[track_caller]
    pub fn booted(links: &[(usize, usize)], medium: Medium, flags: &str) -> Self {
        let mut net = Self::new(links, medium, flags);
        net.boot();
        net
    }

    /// Like [`Net::booted`], but all in one g-node, whichever daemon the scheduler lets start first.
    #[track_caller]
    pub fn seated(links: &[(usize, usize)], medium: Medium, flags: &str) -> Self {
        let mut net = Self::new(links, medium, flags);
        net.seat(&Vec::from_iter(net.hosts().into_iter().map(|host| [1, 2, host as u32 + 1])));
        net.boot();
        net
    }

    #[track_caller]
    pub fn boot(&mut self) {
        self.start_all();
        self.await_all();
    }

    pub fn hosts(&self) -> Vec<usize> {
        (0..self.mesh.size()).collect()
    }

    /// Gives a host another `ntkd` than the one under test. A daemon that runs there is not restarted.
    pub fn install(&mut self, host: usize, binary: &Path) {
        self.binaries[host] = binary.into();
    }

    pub fn install_everywhere(&mut self, binary: &Path) {
        self.binaries.fill(binary.into());
    }

    pub fn socket(&self, host: usize) -> PathBuf {
        self.mesh.folder(host).join("socket")
    }

    pub fn state_dir(&self, host: usize) -> PathBuf {
        self.mesh.folder(host).join("state")
    }

    pub fn state_file(&self, host: usize) -> PathBuf {
        self.state_dir(host).join("state.json")
    }

    /// Of all the host's daemons so far.
    pub fn log(&self, host: usize) -> String {
        fs::read_to_string(self.mesh.folder(host).join("log")).unwrap_or_default()
    }

    /// How many lines of the log have these words.
    pub fn logged(&self, host: usize, words: &str) -> usize {
        self.log(host).lines().filter(|line| line.contains(words)).count()
    }

    pub fn configure(&self, host: usize, toml: &str) {
        let path = self.mesh.folder(host).join("ntkd.toml");
        fs::write(path, format!("transport = {:?}\n{toml}", transport())).unwrap();
    }

    /// Stores an address for each host, to get a chosen hierarchy. The first host is the eldest.
    pub fn seat(&self, places: &[[u32; 3]]) {
        let levels = self.flags.split_whitespace().skip_while(|word| *word != "--levels").nth(1);
        let levels = levels.unwrap_or("256,256,256");
        for (host, place) in places.iter().enumerate() {
            let id = format!("{:016x}", host + 1);
            let state = json!({ "version": 1, "id": id, "levels": levels, "address": place, "eldership": host });
            fs::write(self.state_file(host), state.to_string()).unwrap();
        }
    }

    #[track_caller]
    pub fn await_stored(&self, host: usize) {
        until("the address is stored", || {
            let state = serde_json::from_slice(&fs::read(self.state_file(host)).unwrap_or_default());
            state.is_ok_and(|state: serde_json::Value| state["address"] == json!(self.place(host)))
        });
    }

    /// `ntkd run` with the host's own files, and none of this machine's settings. `words` override those.
    pub fn command(&self, host: usize, words: &str) -> Command {
        let mut command = Command::new(&self.binaries[host]);
        command.env_clear().env("NTKD_STATE_DIR", self.state_dir(host)).env("NTKD_SOCKET", self.socket(host));
        command.arg("run").arg("--config").arg(self.mesh.folder(host).join("ntkd.toml"));
        command.args(self.flags.split_whitespace()).args(words.split_whitespace()).stdin(Stdio::null());
        command
    }

    pub fn launch(&mut self, host: usize, mut command: Command) {
        assert!(self.daemons[host].is_none(), "host {host} has a daemon already");
        let log = File::options().create(true).append(true).open(self.mesh.folder(host).join("log")).unwrap();
        self.daemons[host] = Some(self.mesh.spawn(host, command.stderr(log)).unwrap());
    }

    /// Runs a daemon that is expected to give up.
    #[track_caller]
    pub fn attempt(&self, host: usize, mut command: Command) -> Output {
        let path = self.mesh.folder(host).join("refusal");
        let mut daemon = self.mesh.spawn(host, command.stderr(File::create(&path).unwrap())).unwrap();
        until("the daemon gives up", || daemon.try_wait().unwrap().is_some());
        Output { status: daemon.wait().unwrap(), stdout: Vec::new(), stderr: fs::read(path).unwrap() }
    }

    /// `words` have to name the interfaces, unless the configuration does.
    pub fn start_with(&mut self, host: usize, words: &str) {
        self.launch(host, self.command(host, words));
    }

    pub fn start(&mut self, host: usize) {
        self.start_with(host, "mesh*");
    }

    /// Starts those that do not run.
    pub fn start_all(&mut self) {
        for host in self.hosts() {
            if self.daemons[host].is_none() {
                self.start(host);
            }
        }
    }

    pub fn signal(&mut self, host: usize, signal: Signal) {
        self.daemons[host].as_mut().unwrap().signal(signal).unwrap();
    }

    #[track_caller]
    pub fn stop(&mut self, host: usize) {
        let status = self.daemons[host].take().unwrap().terminate(PATIENCE).unwrap();
        assert!(status.success(), "the daemon of host {host} ended with {status}");
    }

    /// For a daemon that has been told to end.
    #[track_caller]
    pub fn await_exit(&mut self, host: usize) {
        assert!(self.daemons[host].take().unwrap().wait().unwrap().success());
    }

    pub fn kill(&mut self, host: usize) {
        drop(self.daemons[host].take().unwrap());
    }
}

impl Drop for Net {
    fn drop(&mut self) {
        // Routes outlive a daemon, so delivery alone would not show that one has crashed.
        let ended = self
            .daemons
            .iter_mut()
            .position(|it| it.as_mut().is_some_and(|it| it.try_wait().is_ok_and(|status| status.is_some())));
        if thread::panicking() || ended.is_some() {
            for host in self.hosts() {
                eprintln!("--- host {host}\n{}", self.log(host));
                eprintln!("{}", String::from_utf8_lossy(&self.ntkd(host, "neighbours").stdout));
                for route in self.mesh.routes(host).unwrap_or_default().iter().filter(|it| it.prefix.start().is_ipv4())
                {
                    eprintln!("table {}: {} {:?}", route.table, route.prefix, route.next_hops);
                }
            }
        }
        assert!(thread::panicking() || ended.is_none(), "the daemon of host {ended:?} ended by itself");
    }
}
