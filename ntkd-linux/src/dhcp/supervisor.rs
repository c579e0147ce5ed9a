//! Keeps dnsmasq running, reads its leases, and looks for other servers. All of that can block, so it has a thread,
//! which exists only while `dhcp` is on.
//!
//! It does not notice a dnsmasq that hangs, or a firewall that keeps clients from it.

use std::{
    net::Ipv4Addr,
    path::Path,
    thread::{self, JoinHandle},
    time::Duration,
};

use ntkd_problems::{DhcpFault, LanFault, Problem};
use qspn_core::{
    Time,
    parts::{
        Backoff, Waits,
        bases::{HELLO_INTERVAL, MESSAGE_LIFE},
    },
};
use tokio::sync::watch;
use tracing::{info, warn};

use super::{
    dnsmasq::{Dnsmasq, RunFiles},
    leases::{self, Lease},
    plan::DhcpPlan,
    rivals::Search,
};
use crate::clock;

const TURN: Duration = HELLO_INTERVAL;
const RESTARTS: Waits = Waits::new(TURN, TURN.saturating_mul(8));
/// A server first pings the address that it would offer, which takes up to 3 s.
const SEARCH: Duration = Duration::from_secs(5);

#[derive(Clone, Default, PartialEq)]
pub struct DhcpState {
    pub leases: Vec<Lease>,
    pub problems: Vec<Problem>,
}

pub struct Dhcp {
    files: RunFiles,
    /// `None` until the first plan is known.
    plan: Option<Option<DhcpPlan>>,
    thread: Option<(watch::Sender<DhcpPlan>, JoinHandle<()>)>,
    pub state: watch::Sender<DhcpState>,
}

impl Dhcp {
    pub fn new(socket: &Path) -> Self {
        Self { files: RunFiles::beside(socket), plan: None, thread: None, state: Default::default() }
    }

    /// With no plan, it returns once dnsmasq has ended.
    pub fn want(&mut self, plan: Option<DhcpPlan>) {
        if self.plan.is_none() {
            self.files.end_leftover();
        }
        if self.plan.replace(plan.clone()).as_ref() == Some(&plan) {
            return;
        }
        match (plan, &self.thread) {
            (Some(plan), Some((plans, thread))) => {
                plans.send_replace(plan);
                thread.thread().unpark();
            }
            (Some(plan), None) => self.start_thread(plan),
            (None, _) => {
                if let Some((plans, thread)) = self.thread.take() {
                    drop(plans);
                    thread.thread().unpark();
                    let _ = thread.join();
                }
                self.state.send_replace(DhcpState::default());
            }
        }
    }

    fn start_thread(&mut self, plan: DhcpPlan) {
        let ((sender, plans), state, files) = (watch::channel(plan), self.state.clone(), self.files.clone());
        match thread::Builder::new().spawn(move || Supervisor::default().run(plans, &files, &state)) {
            Ok(thread) => self.thread = Some((sender, thread)),
            Err(error) => {
                let problems = vec![Problem::Dhcp(DhcpFault::Failed { error: error.to_string() })];
                self.state.send_replace(DhcpState { leases: Vec::new(), problems });
            }
        }
    }
}

#[derive(Default)]
struct Supervisor {
    dnsmasq: Option<Dnsmasq>,
    fault: Option<DhcpFault>,
    failures: Backoff,
    next_start: Time,
    /// With its start.
    search: Option<(Search, Time)>,
    next_search: Time,
    /// Each with its interface, and when it last answered.
    rivals: Vec<(u32, Ipv4Addr, Time)>,
}

impl Supervisor {
    fn run(mut self, mut plans: watch::Receiver<DhcpPlan>, files: &RunFiles, state: &watch::Sender<DhcpState>) {
        let mut plan = plans.borrow_and_update().clone();
        loop {
            self.keep_running(clock::now(), &plan, files);
            self.find_rivals(clock::now(), &plan);
            let leases = leases::read(plan.foreign_leases.as_ref().unwrap_or(&files.leases), &plan.lans);
            publish(state, DhcpState { leases, problems: self.problems(&plan) });
            thread::park_timeout(TURN);
            let Ok(has_changed) = plans.has_changed() else { return };
            if has_changed {
                let old = std::mem::replace(&mut plan, plans.borrow_and_update().clone());
                if plan.calls_for_restart(&old) {
                    self = Self::default();
                }
            }
        }
    }

    fn keep_running(&mut self, now: Time, plan: &DhcpPlan, files: &RunFiles) {
        let outcome = match &mut self.dnsmasq {
            Some(dnsmasq) => dnsmasq.check().map(|()| self.fault = None),
            None if plan.foreign_leases.is_some() || plan.lans.is_empty() || now < self.next_start => Ok(()),
            None => Dnsmasq::start(plan, files).map(|dnsmasq| self.dnsmasq = Some(dnsmasq)),
        };
        if let Err(fault) = outcome {
            (self.dnsmasq, self.fault) = (None, Some(fault));
            self.failures = self.failures.recent(now, MESSAGE_LIFE);
            self.next_start = self.failures.retry_at(now, RESTARTS);
        }
    }

    /// Without CAP_NET_RAW there is no search, which the start has warned of.
    fn find_rivals(&mut self, now: Time, plan: &DhcpPlan) {
        if now >= self.next_search && plan.lans.iter().any(|lan| lan.ipv4.is_some()) {
            (self.search, self.next_search) = (Search::open().ok().map(|it| (it, now)), now + MESSAGE_LIFE);
        }
        let Some((search, since)) = &self.search else { return };
        // Twice, since wifi loses broadcasts.
        if now - *since < 2 * TURN {
            search.ask(&plan.lans);
        }
        for (index, server) in search.answers() {
            self.rivals.retain(|it| it.0 != index);
            self.rivals.push((index, server, now));
        }
        if now - *since >= SEARCH {
            self.rivals.retain(|it| it.2 >= *since);
            self.search = None;
        }
    }

    fn problems(&self, plan: &DhcpPlan) -> Vec<Problem> {
        let rivals = plan.lans.iter().filter_map(|lan| {
            let server = self.rivals.iter().find(|it| it.0 == lan.index)?.1;
            Some(Problem::Lan(LanFault::OtherServer { server }, lan.name.clone()))
        });
        self.fault.clone().map(Problem::Dhcp).into_iter().chain(rivals).collect()
    }
}

fn publish(state: &watch::Sender<DhcpState>, new: DhcpState) {
    state.send_if_modified(|old| {
        new.problems.iter().filter(|it| !old.problems.contains(it)).for_each(|problem| warn!("{problem}"));
        if new.problems.is_empty() && !old.problems.is_empty() {
            info!("the LANs' clients are served again");
        }
        std::mem::replace(old, new) != *old
    });
}
