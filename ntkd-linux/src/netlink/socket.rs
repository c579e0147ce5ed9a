//! The socket for requests, and the log of those that the kernel refuses.
//!
//! The kernel handles a request inside the call that sends it. So answers are there at once, and nothing blocks.

use std::{fmt, io, time::Duration};

use netlink_packet_core::{NLM_F_DUMP, NLM_F_DUMP_INTR};
use netlink_sys::{
    Socket,
    protocols::{NETLINK_GENERIC, NETLINK_NETFILTER, NETLINK_ROUTE},
};
use qspn_core::parts::Pace;
use tracing::{debug, warn};

use super::{
    headers::{ErrorHeader, FixedHeader},
    message::{NetlinkMessage, NetlinkRequest, word},
};
use crate::clock;

/// Requests in one datagram: few enough for the refusals of all to fit the socket's buffer.
const BATCH: usize = 64;

/// The kernel fits the parts of a dump to the reader's buffer.
const BUFFER: usize = 8192;

const MAX_DUMP_TRIES: u32 = 20;
const WARNING_INTERVAL: Duration = Duration::from_secs(60);
const NLMSGERR_ATTR_MSG: u16 = 1;

/// One change to the kernel. It displays as the words that follow "cannot" in a warning.
pub trait NetlinkChange: fmt::Display {
    fn request(&self, protocol: u8) -> NetlinkRequest;

    /// A removal also succeeds if the object does not exist.
    fn is_removal(&self) -> bool;

    /// Whether the caller has something else to try, so that a refusal is not yet a failure.
    fn has_fallback(&self) -> bool {
        false
    }
}

pub struct NetlinkSocket {
    socket: Socket,
    /// The netlink port id, by which notifications name us as the author of a change.
    pub port: u32,
    /// The route protocol number, which marks all that we add.
    pub protocol: u8,
    sequence: u32,
    failed: bool,
    pub last_failure: String,
    warnings: Pace,
}

/// Reads one datagram, whatever its size. Returns false if there is none.
fn receive(socket: &Socket, buffer: &mut Vec<u8>) -> io::Result<bool> {
    buffer.clear();
    let size = match socket.recv(&mut &mut [0][..], libc::MSG_PEEK | libc::MSG_TRUNC | libc::MSG_DONTWAIT) {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(false),
        size => size?,
    };
    buffer.reserve(size);
    socket.recv(buffer, libc::MSG_DONTWAIT).map(|_| true)
}

/// Hands over all the notifications that are queued. Returns false if some were lost.
pub fn drain(socket: &Socket, take: &mut dyn FnMut(NetlinkMessage)) -> bool {
    let (mut buffer, mut complete) = (Vec::new(), true);
    loop {
        match receive(socket, &mut buffer) {
            Ok(true) => NetlinkMessage::all_in(&buffer).for_each(&mut *take),
            Ok(false) => return complete,
            Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => complete = false,
            Err(_) => return false,
        }
    }
}

/// The error number in a message that ends an exchange, or 0.
fn error_in(message: NetlinkMessage) -> Option<i32> {
    let ends = matches!(message.kind.into(), libc::NLMSG_ERROR | libc::NLMSG_DONE);
    ends.then(|| (word(message.payload, 0).unwrap_or(0) as i32).saturating_neg())
}

impl NetlinkSocket {
    pub fn open(protocol: u8) -> io::Result<Self> {
        Self::on(Socket::new(NETLINK_ROUTE)?, protocol)
    }

    /// For questions to a family of generic netlink.
    pub fn open_generic() -> io::Result<Self> {
        Self::on(Socket::new(NETLINK_GENERIC)?, 0)
    }

    pub fn open_netfilter() -> io::Result<Self> {
        Self::on(Socket::new(NETLINK_NETFILTER)?, 0)
    }

    fn on(mut socket: Socket, protocol: u8) -> io::Result<Self> {
        let port = socket.bind_auto()?.port_number();
        socket.set_cap_ack(true)?;
        // These give refusals a reason in words, and have the kernel filter dumps. Old kernels lack them, and we can do
        // without.
        let _ = socket.set_ext_ack(true);
        let _ = socket.set_netlink_get_strict_chk(true);
        Ok(Self {
            socket,
            port,
            protocol,
            sequence: 0,
            failed: false,
            last_failure: String::new(),
            warnings: Pace::default(),
        })
    }

    /// Sends requests in one datagram, and hands each answer to `take` with the number of its request.
    fn exchange(
        &mut self,
        requests: &mut dyn Iterator<Item = NetlinkRequest>,
        take: &mut dyn FnMut(usize, NetlinkMessage),
    ) -> io::Result<()> {
        let (first, mut buffer) = (self.sequence, Vec::with_capacity(BUFFER));
        for request in requests {
            request.append_to(&mut buffer, self.sequence);
            self.sequence = self.sequence.wrapping_add(1);
        }
        self.socket.send(&buffer, 0)?;
        let count = self.sequence.wrapping_sub(first);
        while receive(&self.socket, &mut buffer)? {
            for message in NetlinkMessage::all_in(&buffer) {
                let number = message.sequence.wrapping_sub(first);
                if number < count {
                    take(number as usize, message);
                }
            }
        }
        Ok(())
    }

    /// Sends one request and gives the kernel's verdict, with nothing logged.
    pub fn attempt(&mut self, request: NetlinkRequest) -> io::Result<()> {
        let mut code = 0;
        self.exchange(&mut [request].into_iter(), &mut |_, message| code = error_in(message).unwrap_or(code))?;
        if code == 0 { Ok(()) } else { Err(io::Error::from_raw_os_error(code)) }
    }

    /// Asks for one object. `None` if the kernel answers with an error, as it does where there is none.
    pub fn get<T>(
        &mut self,
        request: NetlinkRequest,
        parse: impl Fn(NetlinkMessage) -> Option<T>,
    ) -> io::Result<Option<T>> {
        let mut found = None;
        self.exchange(&mut [request].into_iter(), &mut |_, message| {
            if error_in(message).is_none() {
                found = parse(message);
            }
        })?;
        Ok(found)
    }

    /// Lists the objects of a kind, and keeps those that `parse` accepts. It starts over if they change meanwhile.
    pub fn dump<T>(
        &mut self,
        kind: u16,
        header: &impl FixedHeader,
        parse: impl FnMut(NetlinkMessage) -> Option<T>,
    ) -> io::Result<Vec<T>> {
        self.dump_by(&|| NetlinkRequest::new(kind, NLM_F_DUMP, header), parse)
    }

    /// Like [`NetlinkSocket::dump`], for a request that has attributes.
    pub fn dump_by<T>(
        &mut self,
        request: &dyn Fn() -> NetlinkRequest,
        mut parse: impl FnMut(NetlinkMessage) -> Option<T>,
    ) -> io::Result<Vec<T>> {
        let mut tries = 0;
        loop {
            let (mut found, mut interrupted, mut end) = (Vec::new(), false, None);
            self.exchange(&mut [request()].into_iter(), &mut |_, message| {
                interrupted |= message.flags & NLM_F_DUMP_INTR != 0;
                match error_in(message) {
                    None => found.extend(parse(message)),
                    code => end = code,
                }
            })?;
            tries += 1;
            match end {
                Some(0) if !interrupted => return Ok(found),
                Some(0) if tries < MAX_DUMP_TRIES => {}
                Some(0) | None => return Err(io::Error::other("the listing was interrupted")),
                Some(code) => return Err(io::Error::from_raw_os_error(code)),
            }
        }
    }

    /// Makes changes in order, and tells for each whether it took effect. A refusal does not stop the rest.
    pub fn commit<C: NetlinkChange>(&mut self, changes: &[C]) -> Vec<bool> {
        let mut done = vec![true; changes.len()];
        for (changes, done) in changes.chunks(BATCH).zip(done.chunks_mut(BATCH)) {
            let changes: Vec<_> = changes.iter().map(|change| change as &dyn NetlinkChange).collect();
            self.commit_batch(&changes, done);
        }
        done
    }

    /// Sends a few changes in one datagram, so that no crash comes between them.
    pub fn commit_batch(&mut self, changes: &[&dyn NetlinkChange], done: &mut [bool]) {
        let (protocol, mut refusals) = (self.protocol, Vec::new());
        // No acknowledgement is asked for, so only refusals are answered.
        let sent = self.exchange(&mut changes.iter().map(|change| change.request(protocol)), &mut |number, message| {
            let detail = message.split::<ErrorHeader>().and_then(|(_, attributes)| attributes.text(NLMSGERR_ATTR_MSG));
            match error_in(message) {
                None | Some(0) => {}
                Some(libc::ESRCH | libc::ENOENT | libc::ENODEV | libc::EADDRNOTAVAIL)
                    if changes[number].is_removal() => {}
                Some(code) => refusals.push((number, code, detail.map(|text| format!("{text}: ")).unwrap_or_default())),
            }
        });
        for (number, code, detail) in refusals {
            done[number] = false;
            let (change, error) = (changes[number], io::Error::from_raw_os_error(code));
            if change.has_fallback() {
                debug!("cannot {change}: {detail}{error}; trying another way");
            } else {
                self.note_failure(change, &format_args!("{detail}{error}"));
            }
        }
        if let Err(error) = sent {
            done.fill(false);
            self.note_failure(&"send changes to the kernel", &error);
        }
    }

    /// Notes a failure that calls for another try. One a minute is logged as a warning, and the rest at `debug`.
    pub fn note_failure(&mut self, what: &dyn fmt::Display, why: &dyn fmt::Display) {
        self.failed = true;
        self.last_failure = format!("cannot {what}: {why}");
        if self.warnings.admits(clock::now(), 1, WARNING_INTERVAL) {
            warn!("cannot {what}: {why}; it will be tried again");
        } else {
            debug!("cannot {what}: {why}");
        }
    }

    /// Whether anything failed since this was last asked.
    pub fn take_failure(&mut self) -> bool {
        std::mem::take(&mut self.failed)
    }
}
