//! `ntkd clients`, and their count in reports.

use std::time::SystemTime;

use anyhow::{Result, ensure};

use super::{
    bridges::span,
    query::Query,
    request::ControlCommand,
    table::{or_dash, with_header},
};
use crate::{daemon::Daemon, kernel::Lease, sharing::LanPrivacy, view::ClientView};

pub(super) fn views(daemon: &Daemon) -> Result<Vec<ClientView>> {
    ensure!(daemon.settings.sharing.borrow().dhcp, "this router gives no leases: set `lan` and `dhcp`");
    let view = |Lease { interface, ip, mac, name, ends }| {
        let ends_in_s = ends.map(|end| end.duration_since(SystemTime::now()).unwrap_or_default().as_secs());
        ClientView { name, ipv4: ip, mac, interface, ends_in_s }
    };
    Ok(daemon.lans.dhcp.borrow().leases.iter().cloned().map(view).collect())
}

pub(super) fn count_for_others(daemon: &Daemon) -> Option<u32> {
    let settings = daemon.settings.sharing.borrow();
    (settings.dhcp && settings.lan_privacy != LanPrivacy::All).then(|| daemon.lans.dhcp.borrow().leases.len() as u32)
}

pub fn list(query: &Query) -> Result<()> {
    let row = |it: ClientView| {
        vec![or_dash(it.name), it.ipv4.to_string(), it.mac, it.interface, or_dash(it.ends_in_s.map(span))]
    };
    query.show(ControlCommand::Clients, |clients: Vec<ClientView>| match clients.is_empty() {
        true => "no client has a lease\n".into(),
        false => with_header(&["NAME", "IPV4", "MAC", "LAN", "LEASE"], clients.into_iter().map(row)),
    })
}
