//! Fetches the sets whose digests we do not know, and serves ours.

use std::{sync::Arc, time::Duration};

use litemap::LiteMap;
use qspn_core::{
    Pace, PortId, Time,
    link::LinkKey,
    parts::{Backoff, OrderedMap, Waits, bases::LINK_ROUND_TRIP},
    wire::{Message, PrefixContents, PrefixList, PrefixRequest},
};
use qspn_hier::{IdentityId, Prefix};
use tracing::debug;

use crate::{
    messages::{MAX_ANNOUNCED, MAX_PREFIXES, PrefixOutput},
    set::{PrefixSet, SetStore, sorted},
};

/// No g-node's set is larger: all that its members take, and what the one that tells of it announces.
pub(crate) const MAX_SET: usize = MAX_PREFIXES + MAX_ANNOUNCED;
/// So many prefixes of any length fit a frame.
const PART: usize = 64;
/// A port carries one part in this time, after a burst that has room for all sets twice over.
const PART_GAP: Duration = Duration::from_millis(2);
const PART_BURST: u32 = 4096;

/// After these a request with no answer is sent again, to the next neighbour that has named the set.
fn retries(delay: Duration) -> Waits {
    Waits::doubling(10 * LINK_ROUND_TRIP + 8 * delay, 6)
}

/// A neighbour that has named a set which we need.
#[derive(Clone)]
pub(crate) struct Supplier {
    pub link: LinkKey,
    pub peer: IdentityId,
    /// What it had before.
    pub base: Arc<PrefixSet>,
}

struct Fetch {
    backoff: Backoff,
    retry_at: Time,
}

/// An answer whose last part has yet to come.
struct Assembly {
    digest: u64,
    base: Arc<PrefixSet>,
    added: Vec<Prefix>,
    removed: Vec<Prefix>,
}

#[derive(Default)]
struct Served {
    parts: Pace,
    /// The answers of the last moment: when, the set and its base.
    recent: Vec<(Time, u64, u64)>,
}

#[derive(Default)]
pub(crate) struct Transfers {
    fetches: LiteMap<u64, Fetch>,
    assemblies: LiteMap<LinkKey, Assembly>,
    served: LiteMap<PortId, Served>,
}

impl Transfers {
    pub fn deadline(&self) -> Option<Time> {
        self.fetches.values().map(|fetch| fetch.retry_at).min()
    }

    pub fn forget_link(&mut self, link: LinkKey) {
        self.assemblies.remove(&link);
        self.served.retain(|&port, _| port != link.port);
    }

    /// Asks for the sets in `wanted` that are not on their way, and forgets all others.
    pub fn fetch(
        &mut self,
        now: Time,
        delay: Duration,
        wanted: &OrderedMap<u64, Vec<Supplier>>,
        out: &mut dyn FnMut(PrefixOutput),
    ) {
        self.fetches.retain(|digest, _| wanted.contains_key(digest));
        for (&digest, suppliers) in wanted.iter() {
            let fetch = self.fetches.entry(digest).or_insert(Fetch { backoff: Backoff::default(), retry_at: now });
            if fetch.retry_at <= now
                && let Some(Supplier { link, peer, base }) =
                    suppliers.get(fetch.backoff.failures() as usize % suppliers.len().max(1))
            {
                let request = PrefixRequest { to: *peer, digest, base: base.digest() };
                out(PrefixOutput::Send(link.port, Message::PrefixRequest(request)));
                fetch.retry_at = fetch.backoff.retry_at(now, retries(delay));
            }
        }
    }

    /// Gives the set that this part completes, if we were waiting for it. The answer to another's request will do.
    pub fn receive(&mut self, store: &mut SetStore, link: LinkKey, part: &PrefixContents) -> Option<Arc<PrefixSet>> {
        let before = self.assemblies.remove(&link);
        self.fetches.get(&part.digest)?;
        let mut assembly = match before.filter(|before| before.digest == part.digest && !part.first) {
            Some(assembly) => assembly,
            None if part.first => {
                Assembly { digest: part.digest, base: store.get(part.base)?, added: Vec::new(), removed: Vec::new() }
            }
            None => return None,
        };
        assembly.added.extend(&part.added.0);
        assembly.removed.extend(&part.removed.0);
        if assembly.added.len().max(assembly.removed.len()) > MAX_SET {
            debug!("the set of prefixes {:x} is ignored: it is larger than any g-node's", part.digest);
            return None;
        }
        if !part.last {
            self.assemblies.insert(link, assembly);
            return None;
        }
        let removed = sorted(assembly.removed);
        let kept = assembly.base.iter().filter(|prefix| removed.binary_search(prefix).is_err());
        let set = store.intern(kept.chain(assembly.added));
        if set.digest() != part.digest {
            debug!("the set of prefixes {:x} is ignored: its contents have another digest", part.digest);
            return None;
        }
        Some(set)
    }

    pub fn serve(
        &mut self,
        now: Time,
        store: &SetStore,
        port: PortId,
        request: &PrefixRequest,
        out: &mut dyn FnMut(PrefixOutput),
    ) {
        let Some(set) = store.get(request.digest) else {
            return debug!("a request for the set of prefixes {:x} is ignored: it is outdated", request.digest);
        };
        let base = store.get(request.base).unwrap_or_else(|| store.empty());
        let (digest, served) = (set.digest(), self.served.entry(port).or_default());
        // All neighbours on a port hear an answer, so it is not repeated until they have had time to take it.
        served.recent.retain(|&(at, ..)| now - at < 2 * LINK_ROUND_TRIP);
        // The asker may have begun to wait for the set only after our last answer. Then it asks again.
        if served.recent.iter().filter(|&&(_, sent, from)| (sent, from) == (digest, base.digest())).count() > 1 {
            return;
        }
        if !served.parts.admits(now, PART_BURST / 2, PART_GAP) {
            return debug!("a request for the set of prefixes {digest:x} is ignored: too many come on that interface");
        }
        served.recent.push((now, digest, base.digest()));
        let (mut added, mut removed) = (set.without(&base).peekable(), base.without(&set).peekable());
        for index in 0.. {
            let part_added = PrefixList(added.by_ref().take(PART).collect());
            let part_removed = PrefixList(removed.by_ref().take(PART - part_added.0.len()).collect());
            let (first, last) = (index == 0, added.peek().is_none() && removed.peek().is_none());
            let part =
                PrefixContents { digest, base: base.digest(), first, last, added: part_added, removed: part_removed };
            out(PrefixOutput::Send(port, Message::PrefixContents(part)));
            if last {
                return;
            }
            // An answer that has begun is finished, and the next ones wait for it.
            served.parts.admits(now, PART_BURST, PART_GAP);
        }
    }
}
