//! Starts and ends the dnsmasq process.

use std::{
    ffi::OsString,
    fs,
    io::{self, Read},
    net::UdpSocket,
    os::unix::{ffi::OsStrExt, process::CommandExt},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    thread,
    time::Duration,
};

use ntkd_problems::DhcpFault;
use rustix::process::{Pid, Signal, geteuid, kill_process};
use tracing::debug;

use super::plan::DhcpPlan;
use crate::{draft::with_suffix, program};

/// It gets so many pauses to save its leases and end.
const EXIT_PAUSES: (usize, Duration) = (100, Duration::from_millis(10));

/// They lie beside the control socket, in memory, since each renewal rewrites the leases.
#[derive(Clone)]
pub struct RunFiles {
    pub leases: PathBuf,
    pid: PathBuf,
}

impl RunFiles {
    pub fn beside(socket: &Path) -> Self {
        // dnsmasq changes its folder.
        let socket = std::path::absolute(socket).unwrap_or(socket.into());
        Self { leases: with_suffix(&socket, ".leases"), pid: with_suffix(&socket, ".dnsmasq") }
    }

    fn options(&self) -> [OsString; 2] {
        [("--pid-file=", &self.pid), ("--dhcp-leasefile=", &self.leases)]
            .map(|(option, path)| OsString::from_iter([option.as_ref(), path.as_os_str()]))
    }

    /// Ends the dnsmasq of a daemon that has crashed. Its id may be another process's by now, so its arguments decide.
    pub fn end_leftover(&self) {
        let Some(id) = fs::read_to_string(&self.pid).ok().and_then(|text| text.trim().parse::<u32>().ok()) else {
            return;
        };
        let [mark, _] = self.options();
        end(id, &mut || {
            let arguments = fs::read(format!("/proc/{id}/cmdline")).unwrap_or_default();
            arguments.split(|&byte| byte == 0).any(|it| it == mark.as_bytes())
        });
        let _ = fs::remove_file(&self.pid);
    }
}

fn end(id: u32, is_running: &mut dyn FnMut() -> bool) {
    let Some(id) = i32::try_from(id).ok().and_then(Pid::from_raw) else { return };
    for signal in [Signal::TERM, Signal::KILL] {
        if is_running() && kill_process(id, signal).is_ok() {
            (0..EXIT_PAUSES.0).take_while(|_| is_running()).for_each(|_| thread::sleep(EXIT_PAUSES.1));
        }
    }
}

/// Root's dnsmasq becomes `nobody`, unless a user namespace may lack that user. Another user's stays as it is.
fn identity() -> &'static [&'static str] {
    let has_all_users = fs::read_to_string("/proc/self/uid_map").ok().is_none_or(|map| map.contains("4294967295"));
    if geteuid().is_root() && has_all_users { &[] } else { &["--user=", "--group="] }
}

pub fn is_installed() -> bool {
    let started = program::start("dnsmasq", &|command| _ = command.arg("--version").stdout(Stdio::null()));
    started.and_then(|mut child| child.wait()).is_ok_and(|status| status.success())
}

/// Dropping it ends the process.
pub struct Dnsmasq {
    child: Child,
    files: RunFiles,
    /// Its latest line that tells of an error.
    complaint: String,
}

impl Dnsmasq {
    pub fn start(plan: &DhcpPlan, files: &RunFiles) -> Result<Self, DhcpFault> {
        // Before 2.90 it would run on without the port.
        for (ip, _) in plan.lans.iter().filter_map(|lan| lan.ipv4) {
            if UdpSocket::bind((ip, 53)).is_err_and(|error| error.kind() == io::ErrorKind::AddrInUse) {
                return Err(DhcpFault::PortTaken { port: 53 });
            }
        }
        let set_up = |command: &mut Command| {
            command.args(plan.options()).args(files.options()).args(identity()).env("LC_ALL", "C");
            // In a group of its own, a Ctrl-C or a hangup reaches only the daemon.
            command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::piped()).process_group(0);
        };
        let child = program::start("dnsmasq", &set_up).map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => DhcpFault::Missing,
            _ => DhcpFault::Failed { error: error.to_string() },
        })?;
        child.stderr.iter().for_each(|pipe| _ = rustix::io::ioctl_fionbio(pipe, true));
        Ok(Self { child, files: files.clone(), complaint: String::new() })
    }

    /// Passes its lines on to the log, and fails if it has ended.
    pub fn check(&mut self) -> Result<(), DhcpFault> {
        let (status, mut said) = (self.child.try_wait(), Vec::new());
        self.child.stderr.iter_mut().for_each(|pipe| _ = pipe.take(1 << 16).read_to_end(&mut said));
        for line in String::from_utf8_lossy(&said).lines() {
            debug!("{line}");
            if let Some(complaint) = line.strip_prefix("dnsmasq: ") {
                self.complaint = complaint.chars().take(200).collect();
            }
        }
        let (Ok(Some(status)), complaint) = (status, &self.complaint) else { return Ok(()) };
        Err(match complaint.contains("Address already in use") || complaint.contains("Address in use") {
            true if complaint.contains("DHCPv6") => DhcpFault::PortTaken { port: 547 },
            true if complaint.contains("DHCP") => DhcpFault::PortTaken { port: 67 },
            true => DhcpFault::PortTaken { port: 53 },
            false => DhcpFault::Failed { error: format!("{status}; {complaint}").trim_end_matches("; ").into() },
        })
    }
}

impl Drop for Dnsmasq {
    fn drop(&mut self) {
        end(self.child.id(), &mut || matches!(self.child.try_wait(), Ok(None)));
        let _ = fs::remove_file(&self.files.pid);
    }
}
