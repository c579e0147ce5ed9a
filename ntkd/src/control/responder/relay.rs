//! The port on which the daemon answers its own dnsmasq, and as a gateway the mesh's routers. Unlike those of `dns`, it
//! forwards queries for public names.

use std::{
    future::poll_fn,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    pin::pin,
    rc::Rc,
    task::Poll,
};

use qspn_names::Client;

use super::{Responder, forwarder::Forwarder, serve, tasks::SocketTasks};
use crate::{
    control::backend::{Backend, ListenerTrouble},
    daemon::Names,
    sharing::{DNS_RELAY_PORT, LanPrivacy, Sharing},
    task,
};

fn addresses(backend: &Backend, settings: &Sharing) -> Vec<IpAddr> {
    let has_ipv4 = backend.daemon.plan.networks().any(|network| network.start().is_ipv4());
    match settings.gateway && settings.firewall {
        true if has_ipv4 => vec![Ipv4Addr::UNSPECIFIED.into()],
        true => vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::UNSPECIFIED.into()],
        false => Vec::from_iter(settings.dhcp.then_some(Ipv4Addr::LOCALHOST.into())),
    }
}

/// Keeps the port open while the settings call for it.
pub(super) async fn follow_settings(backend: Rc<Backend>, names: Rc<Names>) {
    let (mut setting, mut open, mut tasks) =
        (backend.daemon.settings.sharing.subscribe(), Vec::new(), SocketTasks::default());
    let responder = Rc::new(Responder::new(&backend, names, Some(Forwarder::new(backend.clone()))));
    loop {
        let wanted = addresses(&backend, &setting.borrow_and_update());
        responder.follow_domain();
        backend.resolver_trouble.take();
        if wanted != open {
            tasks.close().await;
            open = wanted;
            backend.relay_troubles.take();
            for &ip in &open {
                let trouble = Rc::new(ListenerTrouble::default());
                backend.relay_troubles.borrow_mut().push(trouble.clone());
                tasks.0.push(task::spawn(serve(responder.clone(), SocketAddr::new(ip, DNS_RELAY_PORT), true, trouble)));
            }
        }
        if setting.changed().await.is_err() {
            return;
        }
    }
}

/// Tells the system the clients' names. An address that the mesh has no route to is not for other routers.
pub(super) async fn follow_leases(backend: Rc<Backend>, names: Rc<Names>) {
    let (mut lans, mut setting) = (backend.daemon.lans.clone(), backend.daemon.settings.sharing.subscribe());
    let mut told = Vec::new();
    loop {
        let is_open = setting.borrow_and_update().lan_privacy == LanPrivacy::Off;
        let unannounced = lans.routing.borrow_and_update().unannounced.clone();
        let clients = Vec::from_iter(lans.dhcp.borrow_and_update().leases.iter().filter_map(|lease| {
            let (name, ip) = (lease.name.as_ref()?.parse().ok()?, lease.ip.into());
            Some(Client { name, ip, is_shared: is_open && unannounced.iter().all(|it| !it.1.contains(ip)) })
        }));
        if clients != told {
            names.set_clients(clients.clone());
            told = clients;
        }
        let (mut leases, mut routing, mut reload) =
            (pin!(lans.dhcp.changed()), pin!(lans.routing.changed()), pin!(setting.changed()));
        let change = poll_fn(|context| {
            let polls = [leases.as_mut().poll(context), routing.as_mut().poll(context), reload.as_mut().poll(context)];
            polls.into_iter().find(Poll::is_ready).unwrap_or(Poll::Pending)
        });
        if change.await.is_err() {
            return;
        }
    }
}
