//! What a driver says about names, and what it is told.

use std::{fmt, net::IpAddr, time::Duration};

use qspn_hier::Address;

use crate::{
    clients::Client,
    key::NameKey,
    name::Name,
    report::{ClaimState, Owner},
};

/// A name that a router wants.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Claim {
    /// The name.
    pub name: Name,
    /// The addresses of a host on the router's LAN, or none for the router itself. One that has only zeros where the
    /// router's own prefix would be, such as `::1:0:0:0:10`, is completed with that prefix and so follows a renumbering.
    pub hosts: Vec<IpAddr>,
}

impl Claim {
    /// A name for these addresses, or with none for the router.
    pub fn new(name: Name, hosts: Vec<IpAddr>) -> Self {
        Self { name, hosts }
    }
}

/// What the operator has set.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NameSettings {
    /// With none, the router claims nothing, but holds its share of the records and can look names up.
    pub key: Option<NameKey>,
    /// A name that was claimed before and is not listed is given up at once.
    pub claims: Vec<Claim>,
    /// How long its names outlive its silence.
    pub name_time: Duration,
}

impl NameSettings {
    /// The default `name_time`.
    pub const NAME_TIME: Duration = Duration::from_secs(24 * 3600);
    /// A shorter `name_time` counts as this.
    pub const MIN_NAME_TIME: Duration = Duration::from_secs(5);
    /// A longer one counts as this.
    pub const MAX_NAME_TIME: Duration = Duration::from_secs(30 * 24 * 3600);
}

impl Default for NameSettings {
    fn default() -> Self {
        Self { key: None, claims: Vec::new(), name_time: Self::NAME_TIME }
    }
}

/// What a driver says. A system takes no part in names until it has been given one of these.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum NameInput {
    /// The bytes of the last [`NameNotice::Store`] of an earlier run. They go before the first settings.
    Restore(Vec<u8>),
    /// The settings from now on.
    Configure(NameSettings),
    /// Asks for one [`NameNotice::Resolved`] with this number. On a mesh that has just lost a link, or a very slow one,
    /// that can take a minute.
    Lookup(u64, Query),
    /// Asks these routers for their names, for a later [`NamesReport::known`](crate::NamesReport::known).
    /// Wiring between our own crates, and no promise.
    #[doc(hidden)]
    Prefetch(Vec<Address>),
    /// This router's DHCP clients from now on. Wiring between our own crates, and no promise.
    #[doc(hidden)]
    Clients(Vec<Client>),
}

/// What can be looked up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Query {
    /// A name's addresses.
    Name(Name),
    /// An address's names.
    Address(IpAddr),
    /// The addresses of a DHCP client, by its name and then its router's.
    Client(Name, Name),
}

/// How a lookup has ended.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Resolution {
    /// The name's owner has just confirmed it.
    Found(Owner),
    /// The names that the router with this address gives for it. There is at least one.
    Named(Vec<Name>),
    /// Nobody has the name, or the address has none.
    Free,
    /// The name is taken, and its owner cannot be reached.
    Reserved(Owner),
    /// Those who would know could not be asked, or are not sure yet.
    NoAnswer,
    /// Too many lookups are asked for.
    Busy,
    /// The address is neither the mesh's nor in a prefix that is announced there.
    Outside,
    /// A DHCP client's addresses, by its router's word. There is at least one.
    Client(Vec<IpAddr>),
    /// The address is a DHCP client's. It has the client's name, and then its router's.
    ClientNamed(Name, Name),
}

/// What a driver is told.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum NameNotice {
    /// The end of the [`NameInput::Lookup`] with this number.
    Resolved(u64, Resolution),
    /// For the log: a claim is now held, or lost.
    Claim(Name, ClaimState),
    /// Save this for the next run's [`NameInput::Restore`]. It is empty unless a name is lost, and seldom changes.
    Store(Vec<u8>),
}

impl fmt::Display for NameNotice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Resolved(..) => f.write_str("a lookup has ended"),
            Self::Claim(name, ClaimState::Pending) => write!(f, "claiming the name {name}"),
            Self::Claim(name, ClaimState::Held) => write!(f, "the name {name} is ours"),
            Self::Claim(name, ClaimState::Lost(owner)) => {
                write!(f, "the name {name} belongs to the router at {}, with key {}", owner.router, owner.key)
            }
            Self::Store(_) => f.write_str("the list of lost names has changed"),
        }
    }
}
