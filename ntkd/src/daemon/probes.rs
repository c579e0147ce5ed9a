//! The daemon's side of the two services that order probes: the proof of forwarding, and what the owners of prefixes
//! find out. It passes their orders to the kernel's actor, and keeps and logs their findings.

use std::{cell::RefCell, sync::Arc};

use actix::Addr;
use ntkd_problems::{PrefixFault, Problem};
use qspn_core::{probe::ProbeOrder, wire::overlay::ServiceNumber};
use qspn_forwarding::Output;
use qspn_hier::Address;
use qspn_identity::driver::ServiceData;
use qspn_prefix::owners::{Finding, FindingKind, OwnerOutput};
use tracing::{info, warn};

use super::{call::tell, kernel::KernelActor, service::Service};

/// So many orders may wait for the kernel's thread. More are dropped, like probes that are lost.
const MAX_WAITING: usize = 256;

#[derive(Clone)]
pub(super) struct ProbeQueue {
    kernel: Addr<KernelActor>,
    /// Each order that waits has a clone.
    ticket: Arc<()>,
}

impl ProbeQueue {
    pub fn new(kernel: Addr<KernelActor>) -> Self {
        Self { kernel, ticket: Arc::default() }
    }

    fn send(&self, order: ProbeOrder) {
        let ticket = self.ticket.clone();
        if Arc::strong_count(&ticket) <= MAX_WAITING {
            tell(&self.kernel, move |actor, context| {
                actor.with_kernel(context, |kernel| kernel.send_probe(order));
                drop(ticket);
            });
        }
    }
}

/// Logs each problem once, and the end of the last.
fn log_changes(old: &[Problem], new: &[Problem], all_clear: &str) {
    for problem in new.iter().filter(|problem| !old.contains(problem)) {
        warn!("{problem}");
    }
    if new.is_empty() && !old.is_empty() {
        info!("{all_clear}");
    }
}

pub(super) struct Forwarding(pub ProbeQueue);

impl Service for Forwarding {
    fn number(&self) -> ServiceNumber {
        ServiceNumber::FORWARDING
    }

    fn handle(&self, output: ServiceData) {
        match output.open() {
            Some(Output::Probe(order)) => self.0.send(order),
            Some(Output::Findings(findings)) => tell(&self.0.kernel, |actor, context| {
                actor.with_kernel(context, |kernel| {
                    let old = kernel.forwarding_problems();
                    kernel.set_findings(findings);
                    log_changes(&old, &kernel.forwarding_problems(), "this router forwards again");
                });
            }),
            _ => {}
        }
    }
}

pub struct Owners {
    probes: ProbeQueue,
    findings: RefCell<Vec<Finding>>,
}

impl Owners {
    pub(super) fn new(probes: ProbeQueue) -> Self {
        Self { probes, findings: RefCell::default() }
    }

    /// The routers that [`Owners::problems_naming`] names.
    pub fn others(&self) -> Vec<Address> {
        self.findings.borrow().iter().filter_map(|finding| finding.other).collect()
    }

    pub fn problems_naming(&self, name: &dyn Fn(Address) -> String) -> Vec<Problem> {
        let problem = |&Finding { kind, prefix, other }: &Finding| {
            let other = other.map_or("another router".into(), name);
            let fault = match kind {
                FindingKind::Yielded => PrefixFault::Yielded { other },
                FindingKind::Doubled => PrefixFault::Doubled { other },
                FindingKind::InsideLan => PrefixFault::InsideLan { other },
                FindingKind::InTheWay => PrefixFault::InTheWay { other },
                FindingKind::StoppedByClash => PrefixFault::StoppedByClash { other },
                FindingKind::Filtered => PrefixFault::Filtered { other },
                FindingKind::Unreached => PrefixFault::Unreached { other },
            };
            Problem::Prefix(fault, prefix)
        };
        self.findings.borrow().iter().map(problem).collect()
    }
}

impl Service for Owners {
    fn number(&self) -> ServiceNumber {
        ServiceNumber::PREFIXES
    }

    fn handle(&self, output: ServiceData) {
        match output.open() {
            Some(OwnerOutput::Probe(order)) => self.probes.send(order),
            Some(OwnerOutput::Findings(findings)) => {
                let old = self.problems_naming(&|router| router.to_string());
                let yielded =
                    Vec::from_iter(findings.iter().filter(|it| it.kind == FindingKind::Yielded).map(|it| it.prefix));
                tell(&self.probes.kernel, move |actor, context| {
                    _ = actor.with_kernel(context, |it| it.note_yielded(&yielded))
                });
                self.findings.replace(findings);
                log_changes(
                    &old,
                    &self.problems_naming(&|router| router.to_string()),
                    "no prefix is kept from others any more",
                );
            }
            _ => {}
        }
    }
}
