//! QSPN frames over link-local UDP, and over unicast UDP to the configured peers of a tunnel.
//!
//! # Example
//!
//! A frame to a configured peer, which here is this host on its loopback interface:
//!
//! ```
//! use std::{io, net::{IpAddr, UdpSocket}, thread, time::Duration};
//!
//! use qspn_core::{Endpoint, MAX_FRAME, Transport};
//! use qspn_transport_udp::UdpTransport;
//!
//! let peer = IpAddr::from([127, 0, 0, 1]);
//! let free_port = UdpSocket::bind((peer, 0))?.local_addr()?.port();
//! let transport = UdpTransport::open("lo", 1, free_port, &[peer])?;
//! transport.send(Some(Endpoint::Ip(peer)), b"frame")?;
//!
//! // It never blocks. A real driver waits until the descriptor is readable.
//! let mut buffer = [0; MAX_FRAME];
//! let received = (0..1000).find_map(|_| {
//!     thread::sleep(Duration::from_millis(5));
//!     transport.receive(&mut buffer).ok()
//! });
//! assert_eq!(received, Some((5, Endpoint::Ip(peer))));
//! assert_eq!(&buffer[..5], b"frame");
//! # Ok::<(), io::Error>(())
//! ```
#![forbid(unsafe_code)]
#![warn(missing_docs)]

use std::{
    cell::{Cell, RefCell},
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6},
    num::NonZeroU32,
    os::fd::{AsFd, BorrowedFd},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread,
};

use qspn_core::{Endpoint, MAX_FRAME, Transport};
use rustix::net::{
    RecvFlags, SendFlags, recvfrom, sendto,
    sockopt::{self, Ipv4PathMtuDiscovery, Ipv6PathMtuDiscovery},
};
use socket2::{Domain, Socket, Type};

/// The UDP port that is used unless another is set: "nt" in ASCII.
pub const DEFAULT_PORT: u16 = 0x6e74;

/// A transient group of link-local scope, "ntkd" in ASCII.
const GROUP: Ipv6Addr = Ipv6Addr::new(0xff12, 0, 0, 0, 0, 0, 0x6e74, 0x6b64);

/// Room for the whole maps of many neighbours at once. The kernel charges only for what is queued.
const RECEIVE_BUFFER: usize = 2 << 20;

/// Network control (CS6), so that queues which honour it do not starve hellos.
const TRAFFIC_CLASS: u32 = 0xc0;

/// The host's own queues go by this and not by the traffic class. It is the highest that needs no privilege.
const PRIORITY: u32 = 6;

/// The IP and UDP headers.
const IPV4_OVERHEAD: usize = 28;
const IPV6_OVERHEAD: usize = 48;

/// One interface's socket. It is bound to the device and to no address, so addresses may come and go under it.
#[derive(Debug)]
pub struct UdpTransport {
    socket: Socket,
    index: u32,
    port: u16,
    peers: RefCell<Box<[IpAddr]>>,
    /// The peers for which the latest frame to all did not leave, each with its error number.
    failed_peers: RefCell<Vec<(IpAddr, i32)>>,
    /// False on a kernel without IPv6, where only IPv4 peers can be reached.
    dual_stack: bool,
    /// A frame has come over IPv6, so not all neighbours are IPv4 peers.
    has_heard_ipv6: Cell<bool>,
    /// The last multicast failed. The interface may have lost its IPv6 state, and our membership with it.
    rejoin: Arc<AtomicBool>,
    rejoins_in_background: bool,
    /// Our hardware address, if known.
    mac: Option<[u8; 6]>,
}

impl UdpTransport {
    /// Opens `port` on the interface `index`, whose name is for error messages. An earlier transport on the same
    /// interface and port must have been dropped.
    pub fn open(interface_name: &str, index: u32, port: u16, peers: &[IpAddr]) -> io::Result<Self> {
        Self::bind(index, port, peers).map_err(|error| {
            io::Error::new(error.kind(), format!("cannot open UDP port {port} on {interface_name:?}: {error}"))
        })
    }

    fn bind(index: u32, port: u16, peers: &[IpAddr]) -> io::Result<Self> {
        let device = NonZeroU32::new(index).ok_or_else(|| invalid_input("no interface has index 0"))?;
        if port == 0 {
            return Err(invalid_input("neighbours need a fixed port, from 1 to 65535"));
        }
        let peers: Box<[IpAddr]> = peers.iter().map(IpAddr::to_canonical).collect();
        let (socket, dual_stack) = match Socket::new(Domain::IPV6, Type::DGRAM.nonblocking(), None) {
            Err(_) if peers.iter().any(IpAddr::is_ipv4) => {
                (Socket::new(Domain::IPV4, Type::DGRAM.nonblocking(), None)?, false)
            }
            socket => (socket?, true),
        };
        socket.bind_device_by_index_v4(Some(device))?;
        // Any index can be bound to. Asking for its name finds out whether the interface is there.
        socket.device()?;
        // "Probe" never fragments, and no forged ICMP error can lower its limit.
        sockopt::set_ip_mtu_discover(&socket, Ipv4PathMtuDiscovery::PROBE)?;
        socket.set_tos_v4(TRAFFIC_CLASS)?;
        // Setting the type of service resets the priority, so this comes second. Frames pass without it too.
        let _ = socket.set_priority(PRIORITY);
        if sockopt::set_socket_recv_buffer_size_force(&socket, RECEIVE_BUFFER).is_err() {
            socket.set_recv_buffer_size(RECEIVE_BUFFER)?;
        }
        let mut joined = false;
        if dual_stack {
            socket.set_only_v6(false)?;
            sockopt::set_ipv6_mtu_discover(&socket, Ipv6PathMtuDiscovery::PROBE)?;
            socket.set_tclass_v6(TRAFFIC_CLASS)?;
            socket.set_multicast_loop_v6(false)?;
            // This fails while the interface has no IPv6 state, which may yet come.
            joined = socket.join_multicast_v6(&GROUP, index).is_ok();
        }
        let any = if dual_stack { IpAddr::V6(Ipv6Addr::UNSPECIFIED) } else { IpAddr::V4(Ipv4Addr::UNSPECIFIED) };
        socket.bind(&SocketAddr::new(any, port).into())?;
        Ok(Self {
            socket,
            index,
            port,
            peers: peers.into(),
            failed_peers: RefCell::default(),
            dual_stack,
            has_heard_ipv6: Cell::new(false),
            rejoin: Arc::new((!joined).into()),
            rejoins_in_background: false,
            mac: None,
        })
    }

    /// Gives our hardware address, so that a neighbour with the same one can be reached. That neighbour has our
    /// link-local address too, which is useless as a destination or a gateway. So its endpoint is the hardware address,
    /// and frames for it go to the multicast group.
    pub fn with_mac(self, mac: Option<[u8; 6]>) -> Self {
        Self { mac, ..self }
    }

    /// Renews the group membership after a failure on a short-lived thread, and not inside [`Transport::send`].
    /// Joining waits for a lock that the whole host shares, sometimes for seconds. That thread keeps the port taken
    /// until it is done, even if the transport is dropped. Wiring between our own crates, and no promise.
    #[doc(hidden)]
    pub fn with_background_rejoin(self) -> Self {
        Self { rejoins_in_background: true, ..self }
    }

    fn endpoint(&self, ip: IpAddr) -> Endpoint {
        let link_local = |[a, b, c, d, e, f]: [u8; 6]| [0xfe, 0x80, 0, 0, 0, 0, 0, 0, a ^ 2, b, c, 0xff, 0xfe, d, e, f];
        self.mac.filter(|&mac| ip == IpAddr::from(link_local(mac))).map_or(Endpoint::Ip(ip), Endpoint::Mac)
    }

    fn send_to(&self, ip: IpAddr, frame: &[u8]) -> io::Result<()> {
        let to: SocketAddr = match ip {
            IpAddr::V4(ip) if self.dual_stack => (ip.to_ipv6_mapped(), self.port).into(),
            IpAddr::V4(ip) => (ip, self.port).into(),
            IpAddr::V6(ip) => SocketAddrV6::new(ip, self.port, 0, self.index).into(),
        };
        self.socket.send_to(frame, &to.into()).map(drop)
    }

    fn multicast(&self, frame: &[u8]) -> io::Result<()> {
        let sent = self.send_to(GROUP.into(), frame);
        match &sent {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            Err(_) => self.rejoin.store(true, Relaxed),
            Ok(()) if self.rejoin.swap(false, Relaxed) => {
                if self.join_again().is_err() {
                    self.rejoin.store(true, Relaxed);
                }
            }
            Ok(()) => {}
        }
        sent
    }

    fn join_again(&self) -> io::Result<()> {
        let index = self.index;
        let join = move |socket: &Socket| {
            let _ = socket.leave_multicast_v6(&GROUP, index);
            socket.join_multicast_v6(&GROUP, index)
        };
        if !self.rejoins_in_background {
            return join(&self.socket);
        }
        let (socket, rejoin) = (self.socket.try_clone()?, self.rejoin.clone());
        thread::Builder::new().spawn(move || rejoin.fetch_or(join(&socket).is_err(), Relaxed)).map(drop)
    }

    fn send_to_all(&self, frame: &[u8]) -> io::Result<()> {
        let mut sent = self.multicast(frame);
        let mut failed = Vec::new();
        for &peer in self.peers.borrow().iter() {
            let outcome = self.send_to(peer, frame);
            if let Err(error) = &outcome {
                failed.push((peer, error.raw_os_error().unwrap_or_default()));
            }
            sent = sent.or(outcome);
        }
        self.failed_peers.replace(failed);
        sent
    }

    /// Routers do not forward from link-local sources, so such a sender is on this link.
    fn is_neighbour(&self, ip: IpAddr) -> bool {
        matches!(ip, IpAddr::V6(ip) if ip.is_unicast_link_local()) || self.peers.borrow().contains(&ip)
    }
}

impl Transport for UdpTransport {
    /// A frame for all counts as sent if it left for the group or for any peer.
    fn send(&self, to: Option<Endpoint>, frame: &[u8]) -> io::Result<()> {
        if frame.len() > MAX_FRAME {
            return Err(invalid_input("the frame is oversized"));
        }
        to.map_or_else(|| self.send_to_all(frame), |to| self.send_large(to, frame))
    }

    fn receive(&self, buffer: &mut [u8; MAX_FRAME]) -> io::Result<(usize, Endpoint)> {
        self.receive_large(buffer)
    }

    /// IPv6's, unless all neighbours are IPv4 peers. So a frame that is sized by it fits the MTU for each of them.
    fn overhead(&self) -> Option<usize> {
        let peers = self.peers.borrow();
        let is_ipv4_only = !self.has_heard_ipv6.get() && !peers.is_empty() && peers.iter().all(IpAddr::is_ipv4);
        Some(if is_ipv4_only { IPV4_OVERHEAD } else { IPV6_OVERHEAD })
    }

    fn send_large(&self, to: Endpoint, frame: &[u8]) -> io::Result<()> {
        match to {
            Endpoint::Ip(ip) => self.send_to(ip, frame),
            Endpoint::Mac(mac) if self.mac == Some(mac) => self.multicast(frame),
            Endpoint::Mac(_) => Err(invalid_input("UDP cannot send to a hardware address")),
        }
    }

    /// The kernel gives a neighbour up after three lost probes, and then drops its packets until a multicast one is
    /// answered. On a lossy radio that happens often and takes seconds. So beats confirm the neighbour's entry.
    fn send_beat(&self, to: Endpoint, frame: &[u8]) -> io::Result<()> {
        match to {
            // The entry for a configured peer may be a gateway's.
            Endpoint::Ip(IpAddr::V6(ip)) if ip.is_unicast_link_local() => {
                let to = SocketAddrV6::new(ip, self.port, 0, self.index);
                Ok(sendto(&self.socket, frame, SendFlags::CONFIRM, &to).map(drop)?)
            }
            _ => self.send(Some(to), frame),
        }
    }

    fn receive_large(&self, buffer: &mut [u8]) -> io::Result<(usize, Endpoint)> {
        let (kept, length, from) = recvfrom(&self.socket, buffer, RecvFlags::TRUNC)?;
        let from = from.and_then(|from| SocketAddr::try_from(from).ok()).map(|from| from.ip().to_canonical());
        match from.filter(|&ip| self.is_neighbour(ip)) {
            None => Err(io::Error::new(io::ErrorKind::InvalidData, "the sender is neither link-local nor a peer")),
            Some(_) if length > kept => Err(io::Error::new(io::ErrorKind::InvalidData, "the frame is oversized")),
            Some(ip) => {
                self.has_heard_ipv6.set(self.has_heard_ipv6.get() || ip.is_ipv6());
                Ok((length, self.endpoint(ip)))
            }
        }
    }

    fn set_peers(&self, peers: &[IpAddr]) {
        self.peers.replace(peers.iter().map(IpAddr::to_canonical).collect());
    }

    fn peer_errors(&self) -> Vec<(IpAddr, io::Error)> {
        self.failed_peers.borrow().iter().map(|&(peer, number)| (peer, io::Error::from_raw_os_error(number))).collect()
    }
}

impl AsFd for UdpTransport {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

fn invalid_input(reason: &'static str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, reason)
}
