use std::{fmt, io, net::IpAddr, os::fd::AsFd};

/// The largest frame: with IPv6 and UDP headers it makes 1,280 bytes, which every IPv6 link carries whole.
pub const MAX_FRAME: usize = 1232;

/// One of a system's interfaces, numbered by the driver. A number is not reused while the process lives.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PortId(pub u32);

/// Where a neighbour is on a link: frames go there, and so do the packets routed through it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Endpoint {
    /// An IP address, usually link-local.
    Ip(IpAddr),
    /// A hardware address.
    Mac([u8; 6]),
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ip(ip) => ip.fmt(f),
            Self::Mac(bytes) => f.write_str(&bytes.map(|byte| format!("{byte:02x}")).join(":")),
        }
    }
}

/// Carries frames on one interface, without blocking. Frames may be lost, repeated or reordered.
///
/// The descriptor is readable when [`Transport::receive`] has something.
pub trait Transport: AsFd {
    /// Sends a frame of at most [`MAX_FRAME`] bytes to one neighbour, or with `None` to all.
    fn send(&self, to: Option<Endpoint>, frame: &[u8]) -> io::Result<()>;

    /// Reads the next frame into `buffer`, and gives its length and sender. Fails with
    /// [`io::ErrorKind::WouldBlock`] when there is none, and with [`io::ErrorKind::InvalidData`] after dropping one
    /// that is oversized, ill-formed or from off the link.
    fn receive(&self, buffer: &mut [u8; MAX_FRAME]) -> io::Result<(usize, Endpoint)>;

    /// The bytes that the transport adds to a frame, as the interface's MTU counts them. `None` if it carries no frame
    /// above [`MAX_FRAME`]. It may change with the peers, and with who is heard.
    fn overhead(&self) -> Option<usize> {
        None
    }

    /// Like [`Transport::send`], for a frame that may fill the interface's MTU. One that exceeds it fails, and is never
    /// fragmented.
    fn send_large(&self, to: Endpoint, frame: &[u8]) -> io::Result<()> {
        self.send(Some(to), frame)
    }

    /// Like [`Transport::send`], for a [beat](crate::wire::Frame::is_beat). That the neighbour is reachable is then
    /// checked already, and the host need not do so again. Wiring between our own crates, and no promise.
    #[doc(hidden)]
    fn send_beat(&self, to: Endpoint, frame: &[u8]) -> io::Result<()> {
        self.send(Some(to), frame)
    }

    /// Like [`Transport::receive`], but only a frame that does not fit `buffer` is oversized. That has to hold at least
    /// [`MAX_FRAME`] bytes.
    fn receive_large(&self, buffer: &mut [u8]) -> io::Result<(usize, Endpoint)> {
        self.receive(buffer.first_chunk_mut().ok_or(io::ErrorKind::InvalidInput)?)
    }

    /// Replaces the configured peers, on a transport that has such.
    fn set_peers(&self, _peers: &[IpAddr]) {}

    /// The configured peers for which the latest frame to all did not leave, and why. [`Transport::send`] does not
    /// tell, since that frame counts as sent if it left for anyone. Wiring between our own crates, and no promise.
    #[doc(hidden)]
    fn peer_errors(&self) -> Vec<(IpAddr, io::Error)> {
        Vec::new()
    }
}
