//! Generic netlink, which the drivers of radios and of WireGuard answer on.

use std::io;

use super::{
    headers::GenericHeader,
    message::{Attributes, NetlinkMessage, NetlinkRequest},
    socket::NetlinkSocket,
};

/// A socket, and the number that the kernel has given a family.
pub fn open(family: &str) -> io::Result<(NetlinkSocket, u16)> {
    let mut socket = NetlinkSocket::open_generic()?;
    let lookup = request(libc::GENL_ID_CTRL as u16, 0, libc::CTRL_CMD_GETFAMILY as u8);
    let number = socket.get(lookup.text(libc::CTRL_ATTR_FAMILY_NAME as u16, family), parse_family)?;
    Ok((socket, number.ok_or_else(|| io::Error::other(format!("the kernel has no {family}")))?))
}

pub fn request(family: u16, flags: u16, command: u8) -> NetlinkRequest {
    NetlinkRequest::new(family, flags, &GenericHeader { command, version: 1, reserved: 0 })
}

pub fn attributes(message: NetlinkMessage<'_>) -> Option<Attributes<'_>> {
    Some(message.split::<GenericHeader>()?.1)
}

fn parse_family(message: NetlinkMessage) -> Option<u16> {
    attributes(message)?.get(libc::CTRL_ATTR_FAMILY_ID as u16)?.first_chunk().copied().map(u16::from_ne_bytes)
}
