//! The changes that wait for the kernel's thread. A later change to an object replaces an earlier one, so however long
//! that thread stalls, the queue is no larger than the forwarding table.

use std::{
    mem,
    sync::{Arc, Mutex, PoisonError},
};

use actix::Addr;
use qspn_core::{
    kernel::{KernelChange, Lane, LaneLink, NextHop},
    parts::OrderedMap,
};
use qspn_hier::Prefix;
use qspn_prefix::PrefixRoute;

use super::{call::tell, kernel::KernelActor};

/// The object that a change is about.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum ChangeKey {
    Addresses,
    Lane(Lane),
    Route(Option<Lane>, Prefix),
    Sweep,
}

impl ChangeKey {
    fn of(change: &KernelChange) -> Self {
        match *change {
            KernelChange::Addresses(_) => Self::Addresses,
            KernelChange::Lane { lane, .. } => Self::Lane(lane),
            KernelChange::Route { lane, prefix, .. } => Self::Route(lane, prefix),
            KernelChange::Sweep => Self::Sweep,
        }
    }
}

#[derive(Default)]
struct QueuedChanges {
    changes: OrderedMap<ChangeKey, KernelChange>,
    lane_links: Option<Vec<LaneLink>>,
    announced: OrderedMap<Prefix, Option<Arc<[NextHop]>>>,
    /// How many batches of changes and of announced routes there have been, with these.
    batches: u64,
}

pub struct KernelQueue {
    actor: Addr<KernelActor>,
    queued: Arc<Mutex<QueuedChanges>>,
}

impl KernelQueue {
    pub fn new(actor: Addr<KernelActor>) -> Self {
        Self { actor, queued: Arc::default() }
    }

    pub fn send(&self, changes: Vec<KernelChange>) {
        self.update(|queued| {
            queued.batches += 1;
            for change in changes {
                queued.changes.insert(ChangeKey::of(&change), change);
            }
        });
    }

    pub fn send_announced(&self, routes: Vec<PrefixRoute>) {
        self.update(|queued| {
            queued.batches += 1;
            queued.announced.extend(routes.into_iter().map(|route| (route.prefix, route.next_hops)));
        });
    }

    pub fn send_lane_links(&self, links: Vec<LaneLink>) {
        self.update(|queued| queued.lane_links = Some(links));
    }

    /// The actor is woken only for the first change of a batch. It takes all that has been queued by then.
    fn update(&self, add: impl FnOnce(&mut QueuedChanges)) {
        let mut queued = self.queued.lock().unwrap_or_else(PoisonError::into_inner);
        let was_empty = queued.changes.is_empty() && queued.lane_links.is_none() && queued.announced.is_empty();
        add(&mut queued);
        drop(queued);
        if was_empty {
            let queued = self.queued.clone();
            tell(&self.actor, move |actor, context| {
                let mut queued = queued.lock().unwrap_or_else(PoisonError::into_inner);
                let batch = mem::take(&mut *queued);
                queued.batches = batch.batches;
                drop(queued);
                actor.apply(
                    batch.lane_links,
                    batch.announced,
                    batch.changes.into_iter().map(|(_, change)| change).collect(),
                    context,
                );
                actor.confirm(batch.batches);
            });
        }
    }
}
