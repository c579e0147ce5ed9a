//! Sockets below IP, which no route and no firewall has a say in. They need CAP_NET_RAW.

use std::{
    io,
    mem::MaybeUninit,
    os::fd::{AsFd, BorrowedFd},
};

use libc::sockaddr_ll;
use socket2::{Domain, Protocol, SockAddr, SockAddrStorage, SockFilter, Socket, Type};

pub const BROADCAST: [u8; 6] = [0xff; 6];
/// The rest of a frame is not read.
const READ: usize = 128;

pub struct PacketSocket(Socket);

pub struct Frame {
    bytes: [u8; READ],
    length: usize,
    /// The device that it came in by or left by.
    pub index: u32,
    /// `PACKET_*`.
    pub kind: u8,
    pub sender: [u8; 6],
}

impl Frame {
    /// Without the link's own header.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..self.length.min(READ)]
    }

    pub fn is_for_us(&self) -> bool {
        [libc::PACKET_HOST, libc::PACKET_BROADCAST].contains(&self.kind)
    }
}

impl PacketSocket {
    /// It hears the frames of an EtherType on all interfaces. With 0 it only sends.
    pub fn open(ether_type: u16) -> io::Result<Self> {
        let protocol = Protocol::from(i32::from(ether_type.to_be()));
        Socket::new(Domain::PACKET, Type::DGRAM.nonblocking(), Some(protocol)).map(Self)
    }

    /// Also drops the frames that have come so far.
    pub fn filtered(self, program: &[SockFilter]) -> io::Result<Self> {
        self.0.attach_filter(program)?;
        (0..1024).map_while(|_| self.receive().ok()).for_each(drop);
        Ok(self)
    }

    /// A frame that cannot be sent is as good as lost.
    pub fn send(&self, index: u32, mac: [u8; 6], ether_type: u16, bytes: &[u8]) {
        let mut storage = SockAddrStorage::zeroed();
        let address = as_packet_address(&mut storage);
        address.sll_family = libc::AF_PACKET as u16;
        address.sll_protocol = ether_type.to_be();
        address.sll_ifindex = index as i32;
        address.sll_halen = 6;
        address.sll_addr[..6].copy_from_slice(&mac);
        #[expect(unsafe_code, reason = "socket2 has no constructor for packet addresses")]
        // SAFETY: the family and the length are those of the `sockaddr_ll` just written.
        let to = unsafe { SockAddr::new(storage, size_of::<sockaddr_ll>() as libc::socklen_t) };
        let _ = self.0.send_to(bytes, &to);
    }

    /// Fails if there is no frame.
    pub fn receive(&self) -> io::Result<Frame> {
        let mut bytes = [MaybeUninit::new(0); READ];
        let (length, from) = self.0.recv_from(&mut bytes)?;
        #[expect(unsafe_code, reason = "socket2 reads only into memory that may be uninitialised")]
        // SAFETY: all were initialised above.
        let bytes = bytes.map(|byte| unsafe { byte.assume_init() });
        let address = *as_packet_address(&mut from.as_storage());
        let [sender @ .., _, _] = address.sll_addr;
        Ok(Frame { bytes, length, index: address.sll_ifindex as u32, kind: address.sll_pkttype, sender })
    }
}

impl AsFd for PacketSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

#[expect(unsafe_code, reason = "socket2 has no view of packet addresses")]
fn as_packet_address(storage: &mut SockAddrStorage) -> &mut sockaddr_ll {
    // SAFETY: `sockaddr_ll` is one of the platform's socket addresses, and any bytes are a valid one.
    unsafe { storage.view_as() }
}
