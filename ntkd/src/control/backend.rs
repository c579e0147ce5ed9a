//! What requests are answered from: the daemon, and the state of the listeners themselves.

use std::{
    cell::RefCell,
    net::SocketAddr,
    rc::Rc,
    time::{Duration, Instant},
};

use ntkd_problems::{DhcpFault, NodeFault, Problem};
use tokio::sync::watch;
use tracing::{info, warn};

use super::{bind::is_foreign, link_setup::LinkSetup, prefix_table::PrefixTable};
use crate::daemon::Daemon;

const RETRY: Duration = Duration::from_secs(1);
/// Only queries show whether a resolver answers, so that problem lasts so long after the last of them.
const RESOLVER_MEMORY: Duration = Duration::from_secs(300);

/// Why a listener is not open, if it is not.
#[derive(Default)]
pub struct ListenerTrouble(RefCell<Option<Problem>>);

impl ListenerTrouble {
    /// Records a trouble, logs it if it is new, and waits until the next try.
    pub async fn back_off(&self, trouble: Problem) {
        if self.0.replace(Some(trouble.clone())).as_ref() != Some(&trouble) {
            warn!("{trouble}");
        }
        tokio::time::sleep(RETRY).await;
    }

    pub fn note_open(&self, name: &str) {
        if self.0.take().is_some() {
            info!("{name} is open now");
        }
    }

    pub fn clear(&self) {
        self.0.take();
    }

    /// For a listener on an IP address, which is open even while the host lacks that.
    fn problem(&self, service: &'static str, key: &'static str, address: SocketAddr) -> Option<Problem> {
        let missing = NodeFault::ListenerAddressMissing { service, key, address, port: address.port() };
        self.0.borrow().clone().or_else(|| is_foreign(address).then_some(Problem::Node(missing)))
    }
}

/// A port that speaks HTTP, and follows its setting.
pub struct HttpPort {
    /// What it serves, and its setting's key.
    pub names: (&'static str, &'static str),
    pub address: watch::Receiver<Option<SocketAddr>>,
    pub trouble: ListenerTrouble,
}

/// Whom a view is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Audience {
    Owner,
    /// Other routers, and the page's readers.
    Others,
}

pub struct Backend {
    pub daemon: Rc<Daemon>,
    pub control_trouble: ListenerTrouble,
    pub metrics: Rc<HttpPort>,
    pub web: Rc<HttpPort>,
    pub dns_troubles: RefCell<Vec<(SocketAddr, Rc<ListenerTrouble>)>>,
    pub relay_troubles: RefCell<Vec<Rc<ListenerTrouble>>>,
    pub resolver_trouble: RefCell<Option<(DhcpFault, Instant)>>,
    pub(super) prefixes: PrefixTable,
    pub(super) link_setup: LinkSetup,
}

impl Backend {
    pub fn new(daemon: Rc<Daemon>) -> Self {
        let port = |names, address| Rc::new(HttpPort { names, address, trouble: ListenerTrouble::default() });
        Self {
            metrics: port(("metrics", "metrics"), daemon.settings.metrics_address.subscribe()),
            web: port(("the page", "web"), daemon.settings.web_address.subscribe()),
            daemon,
            control_trouble: ListenerTrouble::default(),
            dns_troubles: RefCell::default(),
            relay_troubles: RefCell::default(),
            resolver_trouble: RefCell::default(),
            prefixes: PrefixTable::default(),
            link_setup: LinkSetup::default(),
        }
    }

    pub fn listener_problems(&self) -> Vec<Problem> {
        let mut problems = Vec::from_iter(self.control_trouble.0.borrow().clone());
        for HttpPort { names: (service, key), address, trouble } in [&*self.metrics, &*self.web] {
            problems.extend(address.borrow().and_then(|address| trouble.problem(service, key, address)));
        }
        for (address, trouble) in self.dns_troubles.borrow().iter() {
            problems.extend(trouble.problem("DNS", "dns", *address));
        }
        problems.extend(self.relay_troubles.borrow().iter().filter_map(|trouble| trouble.0.borrow().clone()));
        let resolver = self.resolver_trouble.borrow().clone().filter(|it| it.1.elapsed() < RESOLVER_MEMORY);
        problems.extend(resolver.map(|it| Problem::Dhcp(it.0)));
        problems
    }
}
