//! The socket for notifications, behind a filter so that only news that may matter wakes the daemon.

use std::{
    io,
    os::fd::{AsFd, BorrowedFd},
};

use libc::{BPF_ABS, BPF_B, BPF_H, BPF_JEQ, BPF_JMP, BPF_JSET, BPF_LD, BPF_RET, BPF_W};
use netlink_packet_core::{NLM_F_APPEND, NLM_F_REPLACE};
use netlink_sys::{Socket, protocols::NETLINK_ROUTE};
use socket2::{SockFilter, SockRef};

use super::{gateways, message::Message, netlink};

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

/// The kernel charges only for what is queued.
const RECEIVE_BUFFER: usize = 1 << 20;

pub struct Monitor(Socket);

impl Monitor {
    /// `port` is the socket that makes our changes, and `protocol` their mark.
    pub fn open(port: u32, protocol: u8) -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind_auto()?;
        socket.set_non_blocking(true)?;
        SockRef::from(&socket).attach_filter(&filter(port, protocol))?;
        SockRef::from(&socket).set_recv_buffer_size(RECEIVE_BUFFER)?;
        GROUPS.into_iter().try_for_each(|group| socket.add_membership(group))?;
        Ok(Self(socket))
    }

    /// Hands over all that is queued. Gives false if some notifications were lost.
    pub fn drain(&self, mut take: impl FnMut(Message)) -> bool {
        let (mut buffer, mut complete) = (Vec::new(), true);
        loop {
            match netlink::receive(&self.0, &mut buffer) {
                Ok(true) => Message::all_in(&buffer).for_each(&mut take),
                Ok(false) => return complete,
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => complete = false,
                Err(_) => return false,
            }
        }
    }
}

impl AsFd for Monitor {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Drops the echoes of our own routes and rules, others' routes unless they overwrite one, and the chatter of
/// neighbour discovery. The kernel does not name the sender of other changes reliably, so those are judged by content.
fn filter(port: u32, protocol: u8) -> Vec<SockFilter> {
    // Offsets in a notification. The destination is the first attribute of a neighbour entry.
    const KIND: u32 = 4;
    const FLAGS: u32 = 6;
    const SENDER: u32 = 12;
    const ROUTE_PROTOCOL: u32 = 21;
    const NEIGHBOUR: u32 = 32;
    // The steps that jumps lead to.
    const ROUTE: u8 = 7;
    const RULE: u8 = 11;
    const GATEWAY: u8 = 13;
    const PASS: u8 = 17;
    const DROP: u8 = 18;

    // The filter loads big-endian numbers, and netlink's are in the host's order.
    let short = |value: u16| u32::from(value.to_be());
    let load = |size, at| (BPF_LD | BPF_ABS | size, None, None, at);
    let equal = |value, yes, no| (BPF_JMP | BPF_JEQ, yes, no, value);
    let steps = [
        load(BPF_H, KIND),
        equal(short(libc::RTM_NEWROUTE), Some(ROUTE), None),
        equal(short(libc::RTM_DELROUTE), Some(ROUTE), None),
        equal(short(libc::RTM_NEWRULE), Some(RULE), None),
        equal(short(libc::RTM_DELRULE), Some(RULE), None),
        equal(short(libc::RTM_NEWNEIGH), Some(GATEWAY), None),
        equal(short(libc::RTM_DELNEIGH), Some(GATEWAY), Some(PASS)),
        // ROUTE
        load(BPF_B, ROUTE_PROTOCOL),
        equal(protocol.into(), Some(RULE), None),
        load(BPF_H, FLAGS),
        (BPF_JMP | BPF_JSET, None, Some(DROP), short(NLM_F_REPLACE | NLM_F_APPEND)),
        // RULE
        load(BPF_W, SENDER),
        equal(port.to_be(), Some(DROP), Some(PASS)),
        // GATEWAY
        load(BPF_B, NEIGHBOUR),
        equal(gateways::IPV4_PREFIX.into(), Some(PASS), None),
        load(BPF_W, NEIGHBOUR + 6),
        equal(gateways::IPV6_MARK, Some(PASS), Some(DROP)),
        (BPF_RET, None, None, u32::MAX),
        (BPF_RET, None, None, 0),
    ];
    let assemble = |(at, (code, yes, no, value)): (u8, (u32, Option<u8>, Option<u8>, u32))| {
        let skip = |target: Option<u8>| target.map_or(0, |target| target - at - 1);
        SockFilter::new(code as u16, skip(yes), skip(no), value)
    };
    (0..).zip(steps).map(assemble).collect()
}
