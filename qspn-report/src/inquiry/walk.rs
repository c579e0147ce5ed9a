//! Asks every router: first our own, and then each neighbour that a report names.
//!
//! A router that gives no report also hides its neighbours. So if there is one, a member of each lowest g-node is asked
//! for the g-nodes in its view, and those that nobody has answered from are asked directly.

use std::collections::VecDeque;

use litemap::LiteMap;
use qspn_core::wire::overlay::Payload;
use qspn_hier::{Address, Level, Plan};
use rustc_hash::FxHashSet;

use super::inquirer::{Inquiry, Outcome, summary_of};
use crate::{
    question::{Ask, Failure, Topic, Whom},
    summary::Summary,
    view::{Findings, MeshView},
};

/// How many questions are under way at once. Each answer adds one, and each timeout halves them.
const FIRST_WINDOW: usize = 4;
const WIDEST_WINDOW: usize = 32;
/// A question is repeated only if others were answered meanwhile, since it may then have lost to them on a slow link.
const MAX_TRIES: u8 = 4;
/// How many members of a g-node are tried, to find one that gives reports.
const MAX_PICKS: u32 = 12;

struct Job {
    ask: Ask,
    tries: u8,
    /// The number of answers when it was last asked.
    answers_before: usize,
}

pub struct Walk {
    plan: Plan,
    /// How many more bytes of reports it takes.
    budget: usize,
    window: usize,
    answers: usize,
    queue: VecDeque<Job>,
    open: LiteMap<u32, Job>,
    /// The routers and g-nodes that have been asked, or have a member that has answered.
    visited: FxHashSet<(Address, Level)>,
    /// The routers that have answered, by id and run.
    reporters: FxHashSet<(u64, u32)>,
    /// The lowest g-nodes whose views have been asked for.
    viewed: FxHashSet<Address>,
    findings: Findings,
}

impl Walk {
    /// It stops when the reports have had `budget` bytes.
    pub fn new(plan: Plan, budget: usize) -> Self {
        let (queue, open, visited, reporters, viewed, findings) = Default::default();
        let mut walk =
            Self { plan, budget, window: FIRST_WINDOW, answers: 0, queue, open, visited, reporters, viewed, findings };
        walk.push(Ask::summary(None, None));
        walk
    }

    /// How many routers have answered, and how many are still to.
    pub fn progress(&self) -> (usize, usize) {
        (self.findings.summaries.len(), self.queue.len() + self.open.len())
    }

    /// Those so far.
    pub fn summaries(&self) -> &[Summary] {
        &self.findings.summaries
    }

    pub fn finish(mut self) -> MeshView {
        self.findings.is_cut_short = !self.queue.is_empty();
        MeshView::new(&self.plan, self.findings)
    }

    fn push(&mut self, ask: Ask) {
        self.queue.push_back(Job { ask, tries: 0, answers_before: 0 });
    }

    fn visit(&mut self, router: Address) {
        if self.plan.admits(&router) && self.visited.insert((router, 0)) {
            self.push(Ask::summary(Some(Whom::Router(router)), None));
        }
    }

    fn add_summary(&mut self, mut summary: Summary) {
        summary.address = summary.address.filter(|address| self.plan.admits(address));
        if !self.reporters.insert((summary.id, summary.run)) {
            return;
        }
        if let Some(address) = summary.address {
            self.visited.extend((0..self.plan.depth()).map(|level| (address.gnode(level), level)));
        }
        for link in &mut summary.links {
            link.address = link.address.filter(|address| self.plan.admits(address));
            match link.address {
                Some(address) if link.release >= 3 => self.visit(address),
                Some(address) if self.visited.insert((address, 0)) => {
                    self.findings.failures.push((address, Failure::OldRelease));
                }
                _ => {}
            }
        }
        self.findings.summaries.push(summary);
    }

    fn ask_for_views(&mut self) {
        let members = self.findings.summaries.iter().filter_map(|summary| summary.address);
        for member in Vec::from_iter(members.filter(|member| self.viewed.insert(member.gnode(1)))) {
            self.push(Ask { whom: Some(Whom::Router(member)), topic: Topic::SIBLINGS, argument: Default::default() });
        }
    }

    fn add_view(&mut self, siblings: Vec<(Address, Level, u32)>) {
        for (gnode, level, nodes) in siblings {
            if level == 0 {
                self.visit(gnode);
            } else if level < self.plan.depth() && self.plan.admits(&gnode) && self.visited.insert((gnode, level)) {
                self.findings.gnodes.push((gnode, level, nodes));
                for pick in 0..nodes.saturating_mul(3).min(MAX_PICKS) as u8 {
                    self.push(Ask::summary(Some(Whom::Member((gnode, level, pick))), None));
                }
            }
        }
    }
}

impl Inquiry for Walk {
    fn next_question(&mut self, number: u32) -> Option<Ask> {
        if self.queue.is_empty() && self.open.is_empty() && !self.findings.failures.is_empty() {
            self.ask_for_views();
        }
        if self.open.len() >= self.window || self.budget == 0 {
            return None;
        }
        let job = self.queue.pop_front()?;
        let ask = job.ask.clone();
        self.open.insert(number, Job { tries: job.tries + 1, answers_before: self.answers, ..job });
        Some(ask)
    }

    fn take(&mut self, number: u32, outcome: Outcome) {
        let Some(job) = self.open.remove(&number) else { return };
        match &outcome {
            Ok(report) => {
                self.answers += 1;
                self.budget = self.budget.saturating_sub(report.len());
                self.window = (self.window + 1).min(WIDEST_WINDOW);
            }
            Err(Failure::NoAnswer | Failure::Busy | Failure::Expired) => {
                self.window = (self.window / 2).max(FIRST_WINDOW);
                if self.answers > job.answers_before && job.tries < MAX_TRIES {
                    return self.queue.push_back(job);
                }
            }
            Err(_) => {}
        }
        if job.ask.topic == Topic::SIBLINGS {
            return self.add_view(Payload(outcome.unwrap_or_default()).read().unwrap_or_default());
        }
        match (summary_of(outcome), job.ask.whom) {
            (Ok(summary), _) => self.add_summary(summary),
            (Err(failure), Some(Whom::Router(address))) => self.findings.failures.push((address, failure)),
            (Err(_), _) => {}
        }
    }
}
