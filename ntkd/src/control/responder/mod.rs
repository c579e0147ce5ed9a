//! Keeps the DNS responder's sockets open, and answers their queries. [`crate::dns`] knows the packets.

mod tcp;
mod udp;

use std::{cell::RefCell, io, net::SocketAddr, rc::Rc, time::Duration};

use actix_rt::task::JoinHandle;
use ntkd_problems::NodeFault;
use qspn_hier::Prefix;

use super::{
    backend::{Backend, ListenerTrouble},
    bind,
};
use crate::{
    daemon::Names,
    dns::{Carrier, Finding, OptRcode, Request, Zones},
    task,
};

/// Stub resolvers wait 5 s, so SERVFAIL reaches them before they give up.
const LOOKUP_PATIENCE: Duration = Duration::from_secs(4);
/// A longer query is not read to its end. An ordinary one has under 300 bytes.
const MAX_QUERY: usize = 1232;

/// What all sockets share.
struct Responder {
    names: Rc<Names>,
    zones: RefCell<Zones>,
}

impl Responder {
    fn read(&self, bytes: &[u8], carrier: Carrier) -> Option<Request> {
        Request::read(bytes, carrier, &self.zones.borrow())
    }

    async fn answer(&self, request: &Request) -> Option<Vec<u8>> {
        match request.lookup() {
            Some(query) => self.reply(request, &self.names.look_up(query, LOOKUP_PATIENCE).await.into()),
            None => self.answer_at_once(request),
        }
    }

    /// With SERVFAIL, if it needs a lookup.
    fn answer_at_once(&self, request: &Request) -> Option<Vec<u8>> {
        self.reply(request, &Finding::Unknown)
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

/// The tasks that hold the sockets. They end when this is dropped.
#[derive(Default)]
struct SocketTasks(Vec<JoinHandle<()>>);

impl SocketTasks {
    /// Returns when the ports are free.
    async fn close(&mut self) {
        while let Some(task) = self.0.pop() {
            task.abort();
            let _ = task.await;
        }
    }
}

impl Drop for SocketTasks {
    fn drop(&mut self) {
        self.0.iter().for_each(JoinHandle::abort);
    }
}

/// Answers where the settings say. When a reload changes that, it closes the old sockets first.
pub async fn follow_settings(backend: Rc<Backend>) {
    let as_names = |service: &Rc<_>| (Rc::clone(service) as Rc<dyn std::any::Any>).downcast::<Names>().ok();
    let Some(names) = backend.daemon.services.iter().find_map(as_names) else { return };
    let networks: Vec<Prefix> = backend.daemon.plan.networks().collect();
    let (mut setting, mut addresses, mut tasks) = (names.naming(), Vec::new(), SocketTasks::default());
    let responder = Rc::new(Responder { names, zones: Zones { domain: String::new(), networks }.into() });
    loop {
        let naming = setting.borrow_and_update().clone();
        responder.zones.borrow_mut().domain = naming.domain;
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
        trouble.back_off(NodeFault::DnsClosed { address, error: error.to_string(), cure }).await;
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
