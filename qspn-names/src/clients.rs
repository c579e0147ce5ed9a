//! The names of this router's DHCP clients. Only their router knows them, so leases put nothing in the hash table.

use std::net::IpAddr;

use crate::name::Name;

/// A lease with a name. Wiring between our own crates, and no promise.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Client {
    pub name: Name,
    pub ip: IpAddr,
    /// Other routers may be told.
    pub is_shared: bool,
}

#[derive(Default)]
pub(crate) struct Clients(pub Vec<Client>);

impl Clients {
    fn visible(&self, is_local: bool) -> impl Iterator<Item = &Client> {
        self.0.iter().filter(move |client| is_local || client.is_shared)
    }

    pub fn addresses(&self, name: Name, is_local: bool) -> Vec<IpAddr> {
        self.visible(is_local).filter(|it| it.name == name).map(|it| it.ip).take(crate::MAX_HOSTS).collect()
    }

    pub fn name(&self, ip: IpAddr, is_local: bool) -> Option<Name> {
        self.visible(is_local).find(|it| it.ip == ip).map(|it| it.name)
    }
}
