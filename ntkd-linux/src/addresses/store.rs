//! The mesh addresses, kept on the loopback interface so that they outlast any link.

use std::{fmt, fs, io, net::IpAddr};

use litemap::LiteMap;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use qspn_core::kernel::HostAddress;
use qspn_hier::Prefix;

use crate::{
    interfaces::list::LOOPBACK,
    netlink::{
        headers::AddressHeader,
        message::{IpFamily, NetlinkMessage, NetlinkRequest, UPSERT},
        socket::{NetlinkChange, NetlinkSocket},
    },
};

pub const IFA_RT_PRIORITY: u16 = 9;
pub const IFA_PROTO: u16 = 11;

/// The state of one of the host's addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AddressState {
    /// Ours, and the one that new connections use.
    Current,
    /// Ours, and still accepts packets.
    Deprecated,
    /// Ours, but someone has changed its lifetime or its mark.
    Altered,
    /// Someone else's. It can serve as a source, and is never touched.
    Foreign,
}

/// An address message from the kernel.
#[derive(PartialEq)]
pub struct AddressMessage {
    pub index: u32,
    pub ip: IpAddr,
    pub length: u8,
    /// As one of the mesh addresses. A LAN's is `Foreign`.
    pub state: AddressState,
    pub protocol: Option<u8>,
    /// That of the route to its subnet.
    pub metric: Option<u32>,
    flags: u32,
}

impl AddressMessage {
    pub fn has(&self, flag: u32) -> bool {
        self.flags & flag != 0
    }

    /// Whether it is like a LAN's old address: deprecated, with no route, and soon to go by itself.
    pub fn is_expiring(&self) -> bool {
        self.has(libc::IFA_F_DEPRECATED) && self.has(libc::IFA_F_NOPREFIXROUTE) && !self.has(libc::IFA_F_PERMANENT)
    }

    pub fn subnet(&self) -> Option<Prefix> {
        let host_bits = u32::from(IpFamily::of(self.ip).width().checked_sub(self.length)?);
        let start = match self.ip {
            IpAddr::V4(ip) => (ip.to_bits() & u32::MAX.unbounded_shl(host_bits)).to_be_bytes().into(),
            IpAddr::V6(ip) => (ip.to_bits() & u128::MAX.unbounded_shl(host_bits)).to_be_bytes().into(),
        };
        Prefix::new(start, self.length)
    }

    pub fn overlaps(&self, network: Prefix) -> bool {
        network.contains(self.ip) || self.subnet().is_some_and(|subnet| subnet.contains(network.start()))
    }
}

/// The addresses that the protocol wants, and those that the loopback interface has.
pub struct Addresses {
    /// `None` until the protocol first names its addresses. Until then, those of an earlier daemon stay.
    wanted: Option<LiteMap<IpAddr, AddressState>>,
    installed: LiteMap<IpAddr, AddressState>,
    protocol: u8,
    /// Where the kernel keeps no marks, host addresses in these networks count as ours.
    unmarked: Vec<Prefix>,
}

struct AddressChange {
    ip: IpAddr,
    from: Option<AddressState>,
    to: Option<AddressState>,
}

impl NetlinkChange for AddressChange {
    fn request(&self, protocol: u8) -> NetlinkRequest {
        let family = IpFamily::of(self.ip);
        let header = AddressHeader {
            family: family as u8,
            prefix_length: family.width(),
            flags: 0,
            scope: libc::RT_SCOPE_UNIVERSE,
            index: LOOPBACK,
        };
        let Some(state) = self.to else {
            return NetlinkRequest::new(libc::RTM_DELADDR, 0, &header)
                .ip(libc::IFA_LOCAL, self.ip)
                .ip(libc::IFA_ADDRESS, self.ip);
        };
        let preferred_lifetime = if state == AddressState::Current { u32::MAX } else { 0 };
        // Without NODAD an IPv6 address is briefly tentative, and a route with it as source is refused.
        let flags = if family == IpFamily::V6 { libc::IFA_F_NODAD | libc::IFA_F_NOPREFIXROUTE } else { 0 };
        NetlinkRequest::new(
            libc::RTM_NEWADDR,
            if self.from.is_some() { UPSERT } else { NLM_F_CREATE | NLM_F_EXCL },
            &header,
        )
        .ip(libc::IFA_LOCAL, self.ip)
        .number(libc::IFA_FLAGS, flags)
        .bytes(libc::IFA_CACHEINFO, [preferred_lifetime, u32::MAX, 0, 0].map(u32::to_ne_bytes).as_flattened())
        .bytes(IFA_PROTO, &[protocol])
    }

    fn is_removal(&self) -> bool {
        self.to.is_none()
    }
}

impl fmt::Display for AddressChange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} the address {}", if self.is_removal() { "remove" } else { "set" }, self.ip)
    }
}

/// Adds or removes a second copy of an IPv4 address, which keeps its routes and connections while the first is away.
struct Twin(IpAddr, bool);

impl NetlinkChange for Twin {
    fn request(&self, _: u8) -> NetlinkRequest {
        let header =
            AddressHeader { family: IpFamily::V4 as u8, prefix_length: 32, index: LOOPBACK, ..Default::default() };
        let (kind, flags) = if self.1 { (libc::RTM_NEWADDR, UPSERT) } else { (libc::RTM_DELADDR, 0) };
        // Another peer makes it another address to the kernel.
        let request = NetlinkRequest::new(kind, flags, &header).ip(libc::IFA_ADDRESS, [127, 0, 0, 2].into());
        request.ip(libc::IFA_LOCAL, self.0).number(libc::IFA_FLAGS, libc::IFA_F_NOPREFIXROUTE)
    }

    fn is_removal(&self) -> bool {
        !self.1
    }
}

impl fmt::Display for Twin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "move the address {}", self.0)
    }
}

/// Whether the kernel keeps `IFA_PROTO`, as it does from Linux 5.18.
fn marks_are_kept() -> bool {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let mut numbers = release.split(|letter: char| !letter.is_ascii_digit()).map(|number| number.parse::<u32>().ok());
    numbers.next().flatten().zip(numbers.next().flatten()).is_none_or(|version| version >= (5, 18))
}

impl Addresses {
    pub fn new(networks: &[Prefix], protocol: u8) -> Self {
        let unmarked = if marks_are_kept() { Vec::new() } else { networks.to_vec() };
        Self { wanted: None, installed: LiteMap::new(), protocol, unmarked }
    }

    /// Sets the wanted addresses, and returns true if they have changed. If a family has several current ones, all but
    /// the first are deprecated.
    pub fn want(&mut self, addresses: &[HostAddress]) -> bool {
        let current = |ip: IpAddr| addresses.iter().find(|other| other.current && other.ip.is_ipv4() == ip.is_ipv4());
        let state = |ip| {
            if current(ip).is_some_and(|first| first.ip == ip) {
                AddressState::Current
            } else {
                AddressState::Deprecated
            }
        };
        let mut wanted = LiteMap::new();
        for address in addresses {
            wanted.insert(address.ip, state(address.ip));
        }
        self.wanted.replace(wanted) != self.wanted
    }

    /// Stops sparing an earlier daemon's addresses.
    pub fn sweep(&mut self) {
        self.wanted.get_or_insert_default();
    }

    pub fn parse(&self, message: NetlinkMessage) -> Option<AddressMessage> {
        let (AddressHeader { index, prefix_length, flags, .. }, attributes) = message.split()?;
        let ip = attributes.ip(libc::IFA_LOCAL).or(attributes.ip(libc::IFA_ADDRESS))?;
        // The header has only the first eight flags.
        let flags = attributes.number(libc::IFA_FLAGS).unwrap_or(flags.into());
        let (protocol, metric) = (attributes.byte(IFA_PROTO), attributes.number(IFA_RT_PRIORITY));
        let has = |flag: u32| flags & flag != 0;
        let is_host_on_loopback = index == LOOPBACK && prefix_length == IpFamily::of(ip).width();
        let is_marked = protocol == Some(self.protocol) || self.unmarked.iter().any(|network| network.contains(ip));
        let was_ours = self.installed.get(&ip).is_some_and(|&state| state != AddressState::Foreign);
        let state = if !is_host_on_loopback || !(is_marked || was_ours) {
            AddressState::Foreign
        } else if !is_marked || !has(libc::IFA_F_PERMANENT) {
            AddressState::Altered
        } else if has(libc::IFA_F_DEPRECATED) {
            AddressState::Deprecated
        } else {
            AddressState::Current
        };
        Some(AddressMessage { index, ip, length: prefix_length, state, protocol, metric, flags })
    }

    /// All addresses of the host.
    pub fn list(&self, netlink: &mut NetlinkSocket) -> io::Result<Vec<AddressMessage>> {
        netlink.dump(libc::RTM_GETADDR, &AddressHeader::default(), |message| self.parse(message))
    }

    pub fn refresh(&mut self, netlink: &mut NetlinkSocket) -> io::Result<()> {
        let addresses = self.list(netlink)?;
        self.installed.clear();
        for address in addresses.iter().filter(|address| address.index == LOOPBACK) {
            // IPv4 can hold one address with two lengths, and then ours counts.
            if address.state != AddressState::Foreign || !self.installed.contains_key(&address.ip) {
                self.installed.insert(address.ip, address.state);
            }
        }
        Ok(())
    }

    /// Whether a notified state differs from the one on record. `None` is a removal.
    pub fn differs(&self, ip: IpAddr, notified: Option<AddressState>) -> bool {
        self.installed.get(&ip).copied() != notified
    }

    /// The source address for a route that asks for `ip`. If `ip` is not both wanted and installed, it is the current
    /// address of the same family.
    pub fn source(&self, ip: IpAddr) -> Option<IpAddr> {
        let Some(wanted) = &self.wanted else { return self.installed.contains_key(&ip).then_some(ip) };
        let usable = || wanted.iter().filter(|(ip, _)| self.installed.contains_key(*ip));
        let asked = usable().find(|&(&other, _)| other == ip);
        let current =
            || usable().find(|&(other, &state)| state == AddressState::Current && other.is_ipv4() == ip.is_ipv4());
        asked.or_else(current).map(|(&ip, _)| ip)
    }

    fn missing(&self, ipv6: bool) -> impl Iterator<Item = AddressChange> {
        let wanted = self.wanted.iter().flatten().filter(move |(ip, _)| ipv6 || ip.is_ipv4());
        wanted
            .map(|(&ip, &state)| AddressChange { ip, from: self.installed.get(&ip).copied(), to: Some(state) })
            .filter(|change| change.from != change.to && change.from != Some(AddressState::Foreign))
    }

    /// Our installed addresses that are no longer wanted.
    pub fn surplus(&self) -> impl Iterator<Item = IpAddr> {
        let unwanted = |ip| self.wanted.as_ref().is_some_and(|wanted| !wanted.contains_key(ip));
        self.installed
            .iter()
            .filter(move |&(ip, &state)| state != AddressState::Foreign && unwanted(ip))
            .map(|(&ip, _)| ip)
    }

    /// Adds the new addresses. This comes before the routes that use them as their source.
    pub fn add(&mut self, netlink: &mut NetlinkSocket, ipv6: bool) {
        self.commit(netlink, self.missing(ipv6).filter(|change| change.from.is_none()).collect());
    }

    /// Deprecates and removes old addresses. This comes after routes have stopped using them as their source.
    pub fn retire(&mut self, netlink: &mut NetlinkSocket, ipv6: bool) {
        let removals = self.surplus().map(|ip| AddressChange { ip, from: None, to: None });
        self.commit(netlink, self.missing(ipv6).filter(|change| change.from.is_some()).chain(removals).collect());
    }

    /// Moves our other IPv4 addresses behind the current one. An interface with no address of its own borrows the first
    /// on `lo`, and an internal address would be dropped by any router on the way that has it too.
    pub fn put_first(&self, netlink: &mut NetlinkSocket, current: IpAddr) -> io::Result<()> {
        let listed = self.list(netlink)?;
        let own = listed.iter().filter(|it| it.ip.is_ipv4() && it.state != AddressState::Foreign);
        for &AddressMessage { ip, state, .. } in own.take_while(|it| it.ip != current) {
            let (remove, set) = (AddressChange { ip, from: None, to: None }, Some(state));
            let (add, confirm) = (AddressChange { to: set, ..remove }, AddressChange { ip, from: set, to: set });
            netlink.commit_batch(&[&Twin(ip, true), &remove, &add, &Twin(ip, false), &confirm], &mut [true; 5]);
        }
        Ok(())
    }

    pub fn refused(&self, ipv6: bool) -> usize {
        self.missing(ipv6).count()
    }

    fn commit(&mut self, netlink: &mut NetlinkSocket, changes: Vec<AddressChange>) {
        for (change, _) in changes.iter().zip(netlink.commit(&changes)).filter(|&(_, done)| done) {
            match change.to {
                Some(state) => self.installed.insert(change.ip, state),
                None => self.installed.remove(&change.ip),
            };
        }
    }
}
