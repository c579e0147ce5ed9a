//! Counts what goes wrong, and keeps it from flooding the log.

use std::time::Duration;

use litemap::LiteMap;
use qspn_core::parts::Pace;

use super::context::SystemContext;
use crate::{limits::Limit, notice::Notice};

/// Forged senders cost nothing, so after a burst the log names one unusable neighbour in this time. All are listed.
const BLOCKED_GAP: Duration = Duration::from_secs(60);
const BLOCKED_BURST: u32 = 8;

/// The public ones are as in [`SystemReport`](crate::SystemReport).
#[derive(Default)]
pub(super) struct Counters {
    pub unsound: u64,
    pub unproved: u64,
    pub replayed: u64,
    pub resyncs: u64,
    refusals: LiteMap<Limit, u64>,
    blocked_notices: Pace,
}

impl Counters {
    /// Counts a refusal. The first for each limit is logged.
    pub fn limit_reached(&mut self, cx: &mut SystemContext, limit: Limit) {
        let count = self.refusals.entry(limit).or_default();
        *count += 1;
        if *count == 1 {
            let (what, most) = limit.described();
            cx.notice(Notice::LimitReached(what, most));
        }
    }

    pub fn refused(&self) -> u64 {
        self.refusals.values().sum()
    }

    pub fn link_blocked(&mut self, cx: &mut SystemContext, notice: Notice) {
        if self.blocked_notices.admits(cx.now, BLOCKED_BURST, BLOCKED_GAP) {
            cx.notice(notice);
        }
    }
}
