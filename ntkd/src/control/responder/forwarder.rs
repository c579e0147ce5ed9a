//! Passes queries for public names on: to the host's own resolvers, and for its own clients then to the gateways.
//!
//! A query from another router never goes on to a gateway, so none can go round in a circle.

use std::{
    cell::{Cell, RefCell},
    fs, io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    rc::Rc,
    time::Duration,
};

use ntkd_problems::DhcpFault;
use qspn_core::parts::bases::MESSAGE_LIFE;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpStream, UdpSocket},
    sync::mpsc,
    time::{Instant, timeout, timeout_at},
};

use super::tasks::{LOOKUP_PATIENCE, SocketTasks};
use crate::{blocking, control::backend::Backend, dns::Carrier, sharing::DNS_RELAY_PORT, task};

const DNS_PORT: u16 = 53;
/// As many as the C library uses.
const MAX_RESOLVERS: usize = 3;
const MAX_GATEWAYS: usize = 2;
/// Each query may hold a socket for each server. More get SERVFAIL at once.
const MAX_FORWARDED: usize = 64;
/// After so long the next server is asked too.
const STAGGER: Duration = Duration::from_millis(700);
const REREAD: Duration = Duration::from_secs(2);
/// So many names in a row with no answer from any server make a problem. One alone may be broken itself.
const FAILURES: usize = 3;

pub struct Forwarder {
    backend: Rc<Backend>,
    /// From `resolv_file`, and when that was read.
    resolvers: RefCell<Vec<IpAddr>>,
    read_at: Cell<Option<Instant>>,
    /// Those that did not answer in time, and when. They are asked last for a while.
    silent: RefCell<Vec<(SocketAddr, Instant)>>,
    failures: RefCell<Vec<Vec<u8>>>,
    /// Each query under way has a clone, and so has a thread that is reading the file.
    tickets: Rc<()>,
    reading: std::sync::Arc<()>,
}

fn nameservers(text: &str) -> Vec<IpAddr> {
    let server = |line: &str| line.trim_start().strip_prefix("nameserver")?.split_whitespace().next()?.parse().ok();
    text.lines().filter_map(server).take(MAX_RESOLVERS).collect()
}

/// Whether it is the response to the query, by its id and its QR bit.
fn is_reply(reply: &[u8], query: &[u8]) -> bool {
    reply.len() >= 12 && reply.get(..2) == query.get(..2) && reply[2] & 0x80 != 0
}

/// SERVFAIL and REFUSED are what a modem with no line says.
fn is_refusal(reply: &[u8]) -> bool {
    reply.get(3).is_some_and(|flags| [2, 5].contains(&(flags & 0xf)))
}

/// Each query has a socket of its own, and so a random port.
async fn ask(server: SocketAddr, query: &[u8], carrier: Carrier) -> io::Result<Vec<u8>> {
    let mut reply = vec![0; 4096];
    if carrier == Carrier::Tcp {
        let mut stream = TcpStream::connect(server).await?;
        stream.write_all(&[&(query.len() as u16).to_be_bytes(), query].concat()).await?;
        reply.resize(stream.read_u16().await?.into(), 0);
        stream.read_exact(&mut reply).await?;
    } else {
        let any: IpAddr = if server.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let socket = UdpSocket::bind(SocketAddr::new(any, 0)).await?;
        socket.connect(server).await?;
        socket.send(query).await?;
        let length = socket.recv(&mut reply).await?;
        reply.truncate(length);
    }
    if is_reply(&reply, query) { Ok(reply) } else { Err(io::ErrorKind::InvalidData.into()) }
}

impl Forwarder {
    pub fn new(backend: Rc<Backend>) -> Self {
        let (resolvers, read_at, silent, failures, tickets, reading) = Default::default();
        Self { backend, resolvers, read_at, silent, failures, tickets, reading }
    }

    /// The host itself may ask, and on a gateway the mesh's routers. A reply to a forged source goes into the mesh.
    pub fn admits(&self, peer: IpAddr) -> bool {
        let daemon = &self.backend.daemon;
        let settings = daemon.settings.sharing.borrow();
        peer.is_loopback()
            || (settings.gateway && settings.firewall && daemon.plan.networks().any(|it| it.contains(peer)))
    }

    async fn read_resolvers(&self) {
        if self.read_at.get().is_some_and(|at| at.elapsed() < REREAD) || std::sync::Arc::strong_count(&self.reading) > 1
        {
            return;
        }
        let (path, ticket) = (self.backend.daemon.settings.sharing.borrow().resolv_file.clone(), self.reading.clone());
        let reading = blocking::run(move || (fs::read(path).unwrap_or_default(), drop(ticket)).0);
        if let Ok(Ok(bytes)) = timeout(STAGGER, reading).await {
            self.resolvers.replace(nameservers(&String::from_utf8_lossy(&bytes)));
            self.read_at.set(Some(Instant::now()));
        }
    }

    async fn servers(&self, is_local: bool) -> Vec<SocketAddr> {
        self.read_resolvers().await;
        // Programs ask for A and AAAA at once, and the second has to wait for the first reading too.
        for _ in (0..50).take_while(|_| self.read_at.get().is_none()) {
            tokio::time::sleep(STAGGER / 50).await;
        }
        let mut servers = Vec::from_iter(self.resolvers.borrow().iter().map(|&ip| SocketAddr::new(ip, DNS_PORT)));
        let routing = self.backend.daemon.lans.routing.borrow();
        let gateways = routing.gateways.iter().take(if is_local { MAX_GATEWAYS } else { 0 });
        servers.extend(gateways.map(|&ip| SocketAddr::new(ip, DNS_RELAY_PORT)));
        let mut silent = self.silent.borrow_mut();
        silent.retain(|it| it.1.elapsed() < MESSAGE_LIFE && servers.contains(&it.0));
        tiny_sort::stable::sort_by_key(&mut servers, |server| silent.iter().any(|it| it.0 == *server));
        servers
    }

    /// `None` if no server answers.
    pub async fn forward(&self, query: &[u8], carrier: Carrier, peer: IpAddr) -> Option<Vec<u8>> {
        let _ticket = Some(self.tickets.clone()).filter(|it| Rc::strong_count(it) <= MAX_FORWARDED)?;
        let (servers, end) = (self.servers(peer.is_loopback()).await, Instant::now() + LOOKUP_PATIENCE);
        let (sender, mut replies) = mpsc::unbounded_channel();
        let (mut tasks, mut waiting, mut refusal) = (SocketTasks::default(), 0, None);
        for (at, &server) in servers.iter().enumerate() {
            let (sender, query, is_last) = (sender.clone(), query.to_vec(), at + 1 == servers.len());
            tasks
                .0
                .push(task::spawn(async move { _ = sender.send((server, ask(server, &query, carrier).await.ok())) }));
            waiting += 1;
            let until = if is_last { end } else { end.min(Instant::now() + STAGGER) };
            while waiting > 0 {
                let Ok(Some((from, reply))) = timeout_at(until, replies.recv()).await else {
                    let mut silent = self.silent.borrow_mut();
                    silent.retain(|it| it.0 != server);
                    silent.push((server, Instant::now()));
                    break;
                };
                waiting -= 1;
                if reply.as_deref().is_some_and(|reply| !is_refusal(reply)) {
                    self.silent.borrow_mut().retain(|it| it.0 != from);
                    self.note_outcome(None, peer);
                    return reply;
                }
                refusal = reply.or(refusal);
                if from == server && !is_last {
                    break;
                }
            }
        }
        self.note_outcome(Some(query), peer);
        refusal
    }

    /// A mesh with no way to the Internet has no public names, and that is no fault.
    fn note_outcome(&self, failed: Option<&[u8]>, peer: IpAddr) {
        let mut failures = self.failures.borrow_mut();
        match failed.and_then(|query| query.get(12..)?.split(|&byte| byte == 0).next()).map(<[u8]>::to_ascii_lowercase)
        {
            Some(name) if failures.len() < FAILURES && !failures.contains(&name) => failures.push(name),
            Some(_) => {}
            None => failures.clear(),
        }
        let daemon = &self.backend.daemon;
        let settings = daemon.settings.sharing.borrow();
        let file = settings.resolv_file.display().to_string();
        let fault = match peer.is_loopback() {
            _ if failures.len() < FAILURES => None,
            true if daemon.lans.routing.borrow().gateways.is_empty() && !settings.gateway => None,
            true => Some(DhcpFault::NoResolver { file, port: DNS_RELAY_PORT }),
            false => Some(DhcpFault::NoResolverForMesh { file }),
        };
        self.backend.resolver_trouble.replace(fault.map(|fault| (fault, std::time::Instant::now())));
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_the_sound_nameserver_lines_count() {
        let text = "#nameserver 10.0.0.1\nsearch lan\n nameserver\t192.0.2.1 # modem\r\nnameserver\nnameserver x\nnameserver ::1";
        assert_eq!(Vec::from_iter(super::nameservers(text).iter().map(ToString::to_string)), ["192.0.2.1", "::1"]);
    }
}
