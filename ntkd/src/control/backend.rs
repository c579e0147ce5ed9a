//! What requests are answered from: the daemon, and the state of the listeners themselves.

use std::{cell::RefCell, net::SocketAddr, rc::Rc, time::Duration};

use ntkd_problems::{NodeFault, Problem};
use tracing::{info, warn};

use super::{bind::is_foreign, link_setup::LinkSetup, prefix_table::PrefixTable};
use crate::daemon::Daemon;

const RETRY: Duration = Duration::from_secs(1);

/// Why a listener is not open, if it is not.
#[derive(Default)]
pub struct ListenerTrouble(RefCell<Option<Problem>>);

impl ListenerTrouble {
    /// Records a trouble, logs it if it is new, and waits until the next try.
    pub async fn back_off(&self, fault: NodeFault) {
        let trouble = Problem::Node(fault);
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

pub struct Backend {
    pub daemon: Rc<Daemon>,
    pub control_trouble: ListenerTrouble,
    pub metrics_trouble: ListenerTrouble,
    pub dns_troubles: RefCell<Vec<(SocketAddr, Rc<ListenerTrouble>)>>,
    pub(super) prefixes: PrefixTable,
    pub(super) link_setup: LinkSetup,
}

impl Backend {
    pub fn new(daemon: Rc<Daemon>) -> Self {
        let [control_trouble, metrics_trouble] = Default::default();
        Self {
            daemon,
            control_trouble,
            metrics_trouble,
            dns_troubles: RefCell::default(),
            prefixes: PrefixTable::default(),
            link_setup: LinkSetup::default(),
        }
    }

    pub fn listener_problems(&self) -> Vec<Problem> {
        let mut problems = Vec::from_iter(self.control_trouble.0.borrow().clone());
        let metrics_address = *self.daemon.settings.metrics_address().borrow();
        problems
            .extend(metrics_address.and_then(|address| self.metrics_trouble.problem("metrics", "metrics", address)));
        for (address, trouble) in self.dns_troubles.borrow().iter() {
            problems.extend(trouble.problem("DNS", "dns", *address));
        }
        problems
    }
}
