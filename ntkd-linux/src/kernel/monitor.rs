//! The socket for netlink notifications. A filter in the kernel drops those that cannot matter, so that they do not
//! wake the daemon.

use std::{
    io,
    os::fd::{AsFd, BorrowedFd},
};

use libc::{BPF_ABS, BPF_B, BPF_H, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, BPF_W};
use netlink_sys::{Socket, protocols::NETLINK_ROUTE};
use socket2::{SockFilter, SockRef};

use crate::{
    netlink::{message::NetlinkMessage, socket},
    routes::gateways,
};

const GROUPS: [u32; 11] = [
    libc::RTNLGRP_LINK,
    libc::RTNLGRP_NEIGH,
    libc::RTNLGRP_IPV4_IFADDR,
    libc::RTNLGRP_IPV4_ROUTE,
    libc::RTNLGRP_IPV4_RULE,
    libc::RTNLGRP_IPV4_NETCONF,
    libc::RTNLGRP_IPV6_IFADDR,
    libc::RTNLGRP_IPV6_ROUTE,
    libc::RTNLGRP_IPV6_RULE,
    libc::RTNLGRP_IPV6_IFINFO,
    libc::RTNLGRP_IPV6_NETCONF,
];

const RTNLGRP_NEXTHOP: u32 = 32;

/// The kernel charges only for what is queued.
const RECEIVE_BUFFER: usize = 1 << 20;

pub struct NetlinkMonitor(Socket);

impl NetlinkMonitor {
    /// `port` is the socket that makes our changes.
    pub fn open(port: u32) -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind_auto()?;
        socket.set_non_blocking(true)?;
        SockRef::from(&socket).attach_filter(&filter(port))?;
        SockRef::from(&socket).set_recv_buffer_size(RECEIVE_BUFFER)?;
        for group in GROUPS {
            socket.add_membership(group)?;
        }
        // Before Linux 5.3 there are no nexthop objects.
        let _ = socket.add_membership(RTNLGRP_NEXTHOP);
        Ok(Self(socket))
    }

    /// Hands over all that is queued. Returns false if some notifications were lost.
    pub fn drain(&self, mut take: impl FnMut(NetlinkMessage)) -> bool {
        socket::drain(&self.0, &mut take)
    }
}

impl AsFd for NetlinkMonitor {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// A classic BPF program that drops the echoes of our own routes and rules, and neighbour entries other than our made-up
/// gateways. The kernel does not reliably name the author of other changes, so those pass and are judged by their content.
fn filter(port: u32) -> Vec<SockFilter> {
    // Offsets in a notification. The destination is the first attribute of a neighbour entry.
    const KIND: u32 = 4;
    const SENDER: u32 = 12;
    const NEIGHBOUR: u32 = 32;
    // The numbers of the instructions that jumps lead to.
    const AUTHOR: u8 = 7;
    const GATEWAY: u8 = 9;
    const PASS: u8 = 13;
    const DROP: u8 = 14;

    // The filter loads big-endian numbers, and netlink's are in the host's order.
    let short = |value: u16| u32::from(value.to_be());
    let load = |size, at| (BPF_LD | BPF_ABS | size, None, None, at);
    let equal = |value, yes, no| (BPF_JMP | BPF_JEQ, yes, no, value);
    // Each is an opcode, where to jump if true and if false (`None` goes on to the next), and an operand.
    let instructions = [
        load(BPF_H, KIND),
        equal(short(libc::RTM_NEWROUTE), Some(AUTHOR), None),
        equal(short(libc::RTM_DELROUTE), Some(AUTHOR), None),
        equal(short(libc::RTM_NEWRULE), Some(AUTHOR), None),
        equal(short(libc::RTM_DELRULE), Some(AUTHOR), None),
        equal(short(libc::RTM_NEWNEIGH), Some(GATEWAY), None),
        equal(short(libc::RTM_DELNEIGH), Some(GATEWAY), Some(PASS)),
        // AUTHOR
        load(BPF_W, SENDER),
        equal(port.to_be(), Some(DROP), Some(PASS)),
        // GATEWAY
        load(BPF_B, NEIGHBOUR),
        equal(gateways::IPV4_PREFIX.into(), Some(PASS), None),
        load(BPF_W, NEIGHBOUR + 6),
        equal(gateways::IPV6_MARK, Some(PASS), Some(DROP)),
        // PASS
        (BPF_RET, None, None, u32::MAX),
        // DROP
        (BPF_RET, None, None, 0),
    ];
    let assemble = |(at, (code, yes, no, value)): (u8, (u32, Option<u8>, Option<u8>, u32))| {
        let skip = |target: Option<u8>| target.map_or(0, |target| target - at - 1);
        SockFilter::new(code as u16, skip(yes), skip(no), value)
    };
    (0..).zip(instructions).map(assemble).collect()
}
