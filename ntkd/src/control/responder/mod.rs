//! Keeps the DNS responder's sockets open, and answers their queries. [`crate::dns`] knows the packets.

mod forwarder;
mod relay;
mod tasks;
mod tcp;
mod udp;

use std::{
    cell::RefCell,
    io,
    net::{IpAddr, SocketAddr},
    rc::Rc,
};

use ntkd_problems::{DhcpFault, NodeFault, Problem};
use qspn_hier::Prefix;
use qspn_names::Query;

use self::{
    forwarder::Forwarder,
    tasks::{LOOKUP_PATIENCE, SocketTasks},
};
use super::{
    backend::{Backend, ListenerTrouble},
    bind,
};
use crate::{
    daemon::Names,
    dns::{Carrier, Finding, OptRcode, Request, Zones},
    task,
};

/// A longer query is not read to its end. An ordinary one has under 300 bytes.
const MAX_QUERY: usize = 1232;

/// What all sockets share.
struct Responder {
    names: Rc<Names>,
    zones: RefCell<Zones>,
    forwarder: Option<Forwarder>,
}

/// The reverse names of private addresses are nobody else's business (RFC 6303).
fn is_public(query: Query) -> bool {
    let Query::Address(ip) = query else { return false };
    Prefix::around(ip, if ip.is_ipv4() { 32 } else { 128 }).is_some_and(|host| !crate::kernel::is_private(host))
}

impl Responder {
    fn new(backend: &Backend, names: Rc<Names>, forwarder: Option<Forwarder>) -> Self {
        let zones = Zones { domain: String::new(), networks: backend.daemon.plan.networks().collect() };
        Self { names, zones: zones.into(), forwarder }
    }

    fn follow_domain(&self) {
        self.zones.borrow_mut().domain.clone_from(&self.names.naming().borrow().domain);
    }

    /// `None` for what gets no reply.
    fn read(&self, bytes: &[u8], carrier: Carrier, peer: IpAddr) -> Option<Request> {
        let is_admitted = self.forwarder.as_ref().is_none_or(|forwarder| forwarder.admits(peer));
        is_admitted.then(|| Request::read(bytes, carrier, &self.zones.borrow()))?
    }

    fn has_to_wait(&self, request: &Request) -> bool {
        request.lookup().is_some() || (self.forwarder.is_some() && request.is_for_others())
    }

    async fn answer(&self, request: &Request, bytes: &[u8], carrier: Carrier, peer: IpAddr) -> Option<Vec<u8>> {
        let finding = match request.lookup() {
            Some(query) => self.names.look_up(query, LOOKUP_PATIENCE).await.into(),
            None => Finding::Unknown,
        };
        let is_outside = matches!(finding, Finding::Outside);
        match &self.forwarder {
            Some(forwarder) if request.is_for_others() || (is_outside && request.lookup().is_some_and(is_public)) => {
                forwarder.forward(bytes, carrier, peer).await.or_else(|| request.failure())
            }
            Some(_) if is_outside => self.reply(request, &Finding::Absent),
            _ => self.reply(request, &finding),
        }
    }

    /// With SERVFAIL, if it would have to wait.
    fn answer_at_once(&self, request: &Request) -> Option<Vec<u8>> {
        if self.has_to_wait(request) && request.is_for_others() {
            request.failure()
        } else {
            self.reply(request, &Finding::Unknown)
        }
    }

    fn reply(&self, request: &Request, finding: &Finding) -> Option<Vec<u8>> {
        let (code, bytes) = request.reply(finding, &self.zones.borrow())?;
        let mut counts = self.names.dns_replies.get();
        *match code {
            OptRcode::NOERROR => &mut counts.noerror,
            OptRcode::NXDOMAIN => &mut counts.nxdomain,
            OptRcode::SERVFAIL => &mut counts.servfail,
            OptRcode::REFUSED => &mut counts.refused,
            _ => &mut counts.other,
        } += 1;
        self.names.dns_replies.set(counts);
        Some(bytes)
    }
}

/// Answers where the settings say. When a reload changes that, it closes the old sockets first.
pub async fn follow_settings(backend: Rc<Backend>) {
    let as_names = |service: &Rc<_>| (Rc::clone(service) as Rc<dyn std::any::Any>).downcast::<Names>().ok();
    let Some(names) = backend.daemon.services.iter().find_map(as_names) else { return };
    let _relay = SocketTasks(vec![
        task::spawn(relay::follow_settings(backend.clone(), names.clone())),
        task::spawn(relay::follow_leases(backend.clone(), names.clone())),
    ]);
    let (mut setting, mut addresses, mut tasks) = (names.naming(), Vec::new(), SocketTasks::default());
    let responder = Rc::new(Responder::new(&backend, names, None));
    loop {
        let naming = setting.borrow_and_update().clone();
        responder.follow_domain();
        if naming.dns != addresses {
            tasks.close().await;
            addresses = naming.dns;
            backend.dns_troubles.take();
            for &address in &addresses {
                let only_v6 = addresses.iter().any(|other| other.is_ipv4() && other.port() == address.port());
                let trouble = Rc::new(ListenerTrouble::default());
                backend.dns_troubles.borrow_mut().push((address, trouble.clone()));
                tasks.0.push(task::spawn(serve(responder.clone(), address, only_v6, trouble)));
            }
        }
        if setting.changed().await.is_err() {
            return;
        }
    }
}

/// It takes both UDP and TCP or neither, so that no client gets its answers from two different servers.
async fn serve(responder: Rc<Responder>, address: SocketAddr, only_v6: bool, trouble: Rc<ListenerTrouble>) {
    let bind = || io::Result::Ok((udp::bind(address, only_v6)?, bind::tcp_listener(address, only_v6)?));
    let (socket, listener) = loop {
        let error = match bind() {
            Ok(sockets) => break sockets,
            Err(error) => error,
        };
        let cure = match error.kind() {
            io::ErrorKind::AddrInUse => "stop what `ss -tulpn` shows there, or change `dns` and reload",
            io::ErrorKind::PermissionDenied => "grant CAP_NET_BIND_SERVICE, or give `dns` a port above 1023 and reload",
            _ => "change `dns` and reload",
        };
        let error = error.to_string();
        let problem = match responder.forwarder {
            Some(_) => Problem::Dhcp(DhcpFault::RelayClosed { port: address.port(), error }),
            None => Problem::Node(NodeFault::DnsClosed { address, error, cure }),
        };
        trouble.back_off(problem).await;
    };
    trouble.note_open("the DNS port");
    let (mut by_udp, mut by_tcp) =
        (std::pin::pin!(udp::serve(socket, &responder)), std::pin::pin!(tcp::serve(listener, &responder)));
    // Neither ends.
    std::future::poll_fn(|context| {
        let _ = by_udp.as_mut().poll(context);
        by_tcp.as_mut().poll(context)
    })
    .await;
}
