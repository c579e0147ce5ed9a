//! Tracks whether an interface's frames can be sent, on the interface as a whole and to each configured peer, and words
//! the cure if not.

use std::{
    fs, io,
    net::IpAddr,
    time::{Duration, Instant},
};

use ntkd_problems::{InterfaceFault, PeerFault};
use tracing::{info, warn};

use crate::{kernel::Interface, transport::TransportKind};

/// A new interface cannot send until its link-local address is confirmed, which is no cause for alarm.
const GRACE: Duration = Duration::from_secs(5);

#[derive(Default)]
enum SendState<F> {
    #[default]
    Works,
    FailsSince(Instant),
    /// For longer than [`GRACE`].
    Broken(F),
}

impl<F> SendState<F> {
    /// Notes a failure. Returns the trouble once, when it has lasted long enough to be logged.
    fn failed(&mut self, trouble: impl FnOnce() -> F) -> Option<&F> {
        match self {
            Self::Works => *self = Self::FailsSince(Instant::now()),
            Self::FailsSince(since) if since.elapsed() > GRACE => {
                *self = Self::Broken(trouble());
                return self.trouble();
            }
            Self::FailsSince(_) => {}
            Self::Broken(known) => *known = trouble(),
        }
        None
    }

    /// Notes a success. Returns true if that ends a trouble that was logged.
    fn succeeded(&mut self) -> bool {
        matches!(std::mem::take(self), Self::Broken(_))
    }

    fn trouble(&self) -> Option<&F> {
        if let Self::Broken(trouble) = self { Some(trouble) } else { None }
    }
}

/// An address from the interface's `peers` setting.
struct ConfiguredPeer {
    address: IpAddr,
    added: Instant,
    health: SendState<PeerFault>,
}

#[derive(Default)]
pub(super) struct SendHealth {
    interface_state: SendState<InterfaceFault>,
    peers: Vec<ConfiguredPeer>,
}

impl SendHealth {
    pub fn set_peers(&mut self, peers: &[IpAddr]) {
        let peers = Vec::from_iter(peers.iter().map(IpAddr::to_canonical));
        self.peers.retain(|peer| peers.contains(&peer.address));
        for address in peers {
            if self.peers.iter().all(|peer| peer.address != address) {
                self.peers.push(ConfiguredPeer { address, added: Instant::now(), health: SendState::Works });
            }
        }
    }

    /// Takes the outcome of sending one frame on the interface.
    pub fn note(&mut self, interface: &Interface, outcome: &io::Result<()>) {
        let name = &interface.name;
        let Err(error) = outcome else {
            if self.interface_state.succeeded() {
                info!(target: "interface", "interface {name} can send again");
            }
            return;
        };
        let no_route = if !self.peers.is_empty() {
            "give it an address, and a route to its peers"
        } else if TransportKind::Raw.runs_on(interface) {
            "with no IPv6 link-local address, turn IPv6 on there, or use the raw transport or peers"
        } else {
            "turn IPv6 on there and give it a link-local address of its own, such as fe80::1/64, or use peers"
        };
        let fault = || InterfaceFault::CannotSend { error: error.to_string(), cure: cure(error, no_route) };
        if let Some(fault) = self.interface_state.failed(fault) {
            warn!(target: "interface", "interface {name} {}", fault.diagnosis());
        }
    }

    /// Takes the peers to which a frame for all could not be sent.
    pub fn note_peers(&mut self, name: &str, errors: &[(IpAddr, io::Error)]) {
        let no_route = "give the interface an address and a route to it, or correct `peers`";
        for ConfiguredPeer { address, health, .. } in &mut self.peers {
            if let Some((_, error)) = errors.iter().find(|(failed, _)| failed == address) {
                let fault = || PeerFault::CannotSend { error: error.to_string(), cure: cure(error, no_route) };
                if let Some(fault) = health.failed(fault) {
                    warn!(target: "interface", "peer {address} on {name} {}", fault.diagnosis());
                }
            } else if health.succeeded() {
                info!(target: "interface", "peer {address} on {name} can be sent to again");
            }
        }
    }

    pub fn trouble(&self) -> Option<InterfaceFault> {
        self.interface_state.trouble().cloned()
    }

    pub fn peers(&self, name: &str) -> Vec<(IpAddr, Option<PeerFault>)> {
        // With no route to an IPv4 peer, Linux takes it to be on the link and reports no error. Only ARP shows it.
        let needs_arp = |peer: &ConfiguredPeer| peer.address.is_ipv4() && peer.added.elapsed() > GRACE;
        let mut arp = String::new();
        if self.peers.iter().any(needs_arp) {
            arp = fs::read_to_string("/proc/net/arp").unwrap_or_default();
        }
        let view = |peer: &ConfiguredPeer| {
            let is_silent = || needs_arp(peer) && is_unresolved(&arp, peer.address, name);
            (peer.address, peer.health.trouble().cloned().or_else(|| is_silent().then_some(PeerFault::NoArp)))
        };
        self.peers.iter().map(view).collect()
    }
}

/// The columns of /proc/net/arp are the address, its type, flags, the hardware address, a mask and the device.
fn is_unresolved(arp: &str, peer: IpAddr, interface: &str) -> bool {
    arp.lines().any(|line| {
        matches!(Vec::from_iter(line.split_whitespace())[..],
            [address, _, "0x0", .., device] if address.parse() == Ok(peer) && device == interface)
    })
}

fn cure(error: &io::Error, no_route: &'static str) -> &'static str {
    match error.raw_os_error() {
        Some(libc::EADDRNOTAVAIL | libc::ENETUNREACH | libc::EHOSTUNREACH | libc::EAFNOSUPPORT) => no_route,
        Some(libc::EPERM) => "let the daemon's frames out through the firewall",
        Some(libc::ENOKEY) => "give the WireGuard peer AllowedIPs = 0.0.0.0/0, ::/0, and in wg-quick set Table = off",
        Some(libc::EDESTADDRREQ) => "give the WireGuard peer an Endpoint, or have it connect to us",
        Some(libc::EMSGSIZE) => "raise the interface's MTU to 1280 or more",
        Some(libc::EAGAIN | libc::ENOBUFS) => "its queue does not drain, so check the link and its driver",
        _ => "check the interface's addresses, routes and firewall, and its `peers`",
    }
}
