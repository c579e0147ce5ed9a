//! The changes that a slow kernel has yet to take, and those that it has refused.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use fastrand::Rng;
use qspn_core::{
    Time,
    kernel::{KernelChange, Lane},
    parts::{Backoff, Timer, Waits, earliest},
};
use qspn_hier::Prefix;
use qspn_prefix::PrefixRoute;

use super::model::HostModel;
use crate::sim::kernel::KernelJob;

/// The daemon's, as in `ntkd-linux/src/schedule.rs`.
pub(super) const RETRY_WAITS: Waits = Waits::new(Duration::from_millis(500), Duration::from_secs(30));

pub(super) struct Backlog {
    model: HostModel,
    /// Its own, so that refusals leave the links' losses as they are.
    rng: Rng,
    /// Each with the time at which it takes effect.
    jobs: VecDeque<(Time, KernelJob)>,
    refused_routes: BTreeMap<(Option<Lane>, Prefix), KernelChange>,
    refused_prefixes: BTreeMap<Prefix, PrefixRoute>,
    retry: Timer,
    refusals: Backoff,
    /// How many batches of routes it has been given.
    batches: u64,
}

impl Backlog {
    pub fn new(model: HostModel, seed: u64) -> Self {
        Self {
            model,
            rng: Rng::with_seed(seed),
            jobs: VecDeque::new(),
            refused_routes: BTreeMap::new(),
            refused_prefixes: BTreeMap::new(),
            retry: Timer::default(),
            refusals: Backoff::default(),
            batches: 0,
        }
    }

    pub fn push(&mut self, now: Time, job: KernelJob) {
        self.batches += u64::from(job.has_routes());
        self.jobs.push_back((now + self.model.delay, job));
    }

    /// How many batches of routes it has taken, once all that is due is done.
    pub fn taken(&self) -> u64 {
        self.batches.saturating_sub(self.jobs.iter().filter(|(_, job)| job.has_routes()).count() as u64)
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest(&[self.jobs.front().map(|&(at, _)| at), self.retry.deadline()])
    }

    /// Whether the kernel refuses one thing that it is asked now.
    pub fn refuses(&mut self, now: Time) -> bool {
        let is_refusing = self.model.refusing.iter().any(|spell| spell.contains(&(now - Time::ZERO)));
        is_refusing && self.rng.f64() >= self.model.still_accepted
    }

    /// The next job that is due, in which each refused route has become an unreachable one.
    pub fn pop(&mut self, now: Time) -> Option<KernelJob> {
        if self.retry.fire(now) {
            self.queue_refused(now);
        }
        if self.jobs.front()?.0 > now {
            return None;
        }
        let (_, mut job) = self.jobs.pop_front()?;
        match &mut job {
            KernelJob::Changes(changes) => changes.iter_mut().for_each(|change| self.try_route(now, change)),
            KernelJob::PrefixRoutes(routes) => routes.iter_mut().for_each(|route| self.try_prefix(now, route)),
            KernelJob::Rules(_) | KernelJob::Tunnels(_) => {}
        }
        if self.refused_routes.is_empty() && self.refused_prefixes.is_empty() {
            self.retry.cancel();
            self.refusals.reset();
        } else if !self.retry.is_set() {
            self.retry.set(self.refusals.retry_at(now, RETRY_WAITS));
        }
        Some(job)
    }

    /// They go first, since all that waits is newer.
    fn queue_refused(&mut self, now: Time) {
        let changes = Vec::from_iter(self.refused_routes.values().cloned());
        let routes = Vec::from_iter(self.refused_prefixes.values().cloned());
        if !routes.is_empty() {
            self.jobs.push_front((now, KernelJob::PrefixRoutes(routes)));
        }
        if !changes.is_empty() {
            self.jobs.push_front((now, KernelJob::Changes(changes)));
        }
    }

    fn try_route(&mut self, now: Time, change: &mut KernelChange) {
        let KernelChange::Route { lane, prefix, ref mut route } = *change else { return };
        self.refused_routes.remove(&(lane, prefix));
        if let Some(route) = route
            && self.refuses(now)
        {
            let wanted = KernelChange::Route { lane, prefix, route: Some(route.clone()) };
            self.refused_routes.insert((lane, prefix), wanted);
            route.next_hops.clear();
        }
    }

    fn try_prefix(&mut self, now: Time, route: &mut PrefixRoute) {
        self.refused_prefixes.remove(&route.prefix);
        if route.next_hops.is_some() && self.refuses(now) {
            self.refused_prefixes.insert(route.prefix, route.clone());
            route.next_hops = Some([].into());
        }
    }
}
