//! Whether a watched link carries packets as large as its MTU, and if not, how large.
//!
//! A probe that goes unanswered is repeated, with one of a size that is known to pass right behind it. The size counts
//! as too large only if those keep being answered. So neither loss nor a full queue passes for a limit.

use std::time::Duration;

use super::{
    Output,
    loss::tries_needed,
    request::PortRequest,
    state::{Link, LinkPhase},
};
use crate::{
    Time,
    load::sending_time,
    wire::{BeatFlags, FULL_FRAME, SizeProbe},
};

/// The first test waits until a boot has calmed down.
const FIRST_TEST: Duration = Duration::from_secs(3);
/// Further tests come only while the link is in use, or has a limit that may have been mended.
const TEST_INTERVAL: Duration = Duration::from_secs(45);
const ROUND: Duration = Duration::from_millis(200);
/// In how many rounds a size has to fail on a clean link: the MTU, and each size of the search that follows.
const STRIKES_AT_MTU: u32 = 6;
const STRIKES_IN_SEARCH: u32 = 2;
/// After so many rounds more than that, the smaller probe does not seem to pass either.
const SPARE_ROUNDS: u32 = 12;

/// A search for the largest packet. The sizes up to `passes` do, and those from `fails` on do not.
#[derive(Clone, Copy, Debug)]
struct Search {
    passes: u16,
    fails: Option<u16>,
    trying: u16,
    rounds: u32,
    /// The rounds in which only the smaller probe was answered.
    strikes: u32,
}

#[derive(Debug)]
pub(super) struct SizeTest {
    /// The largest packet that passes, if that is below the MTU.
    pub limit: Option<u16>,
    search: Option<Search>,
    next: Option<Time>,
    last_ended: Time,
}

impl SizeTest {
    pub fn new(now: Time) -> Self {
        Self { limit: None, search: None, next: Some(now + FIRST_TEST), last_ended: now }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.next
    }

    /// Whether a size has begun to fail, so that the link's cost may be about to change.
    pub fn is_failing(&self) -> bool {
        self.limit.is_none() && self.search.is_some_and(|search| search.strikes > 0)
    }

    pub fn note_use(&mut self, now: Time) {
        if self.next.is_none() && now - self.last_ended >= TEST_INTERVAL {
            self.next = Some(now);
        }
    }

    /// A limit is none once the interface's MTU has been lowered to it.
    pub fn note_mtu(&mut self, now: Time, mtu: u16) {
        if self.search.is_none_or(|search| search.fails.is_none()) && self.limit.is_some_and(|limit| limit >= mtu) {
            self.end(now, None);
        }
    }

    fn end(&mut self, now: Time, limit: Option<u16>) {
        *self = Self { limit, search: None, next: limit.map(|_| now + TEST_INTERVAL), last_ended: now };
    }

    /// Goes on with a size between the two, or ends the search if there is none.
    fn narrow(&mut self, now: Time, passes: u16, fails: u16) {
        if fails <= passes + 1 {
            return self.end(now, Some(passes));
        }
        // Mostly a limit is where it was, and one byte more shows that.
        let trying = if self.limit == Some(passes) { passes + 1 } else { passes.midpoint(fails) };
        self.search = Some(Search { passes, fails: Some(fails), trying, rounds: 0, strikes: 0 });
        self.next = Some(now);
    }

    fn receive_answer(&mut self, now: Time, size: u16) {
        let Some(search) = &mut self.search else { return };
        match search.fails {
            None if size == search.trying => self.end(now, None),
            Some(fails) if size == search.trying => self.narrow(now, size, fails),
            _ if size == search.passes => search.strikes = (search.strikes + 1).min(search.rounds),
            _ => {}
        }
    }
}

impl Link {
    pub(super) fn receive_size_probe(&mut self, now: Time, probe: SizeProbe, out: &mut impl FnMut(Output)) {
        let to = self.endpoint;
        match self.watch_mut() {
            None => self.log_ignored("a size probe", "the link is not up, or not watched"),
            Some(watch) if probe.is_answer => watch.size.receive_answer(now, probe.size),
            Some(_) => {
                out(Output::request(PortRequest::Size { to, probe: SizeProbe { is_answer: true, ..probe } }));
            }
        }
    }

    /// Sends the next round of probes, if that is due.
    pub(super) fn test_size(&mut self, now: Time, out: &mut impl FnMut(Output)) {
        let (to, lag, bandwidth, round_trip) =
            (self.endpoint, self.lag(), self.meter.bandwidth(), self.meter.slowest());
        let LinkPhase::Up(up) = &mut self.phase else { return };
        let Some(watch) = up.watch.as_mut().filter(|watch| watch.size.next.is_some_and(|at| at <= now)) else { return };
        let ((loss_in, loss_out), packet) = (watch.losses(), watch.share.usage.lock().packet_size);
        let test = &mut watch.size;
        // The handshake has shown that this much passes.
        let least = FULL_FRAME as u16 + packet.map_or(0, |packet| packet.overhead);
        let Some(packet) = packet.filter(|packet| packet.mtu > least) else { return test.end(now, None) };
        if !lag.is_zero() || watch.suspicion.is_bursting() || !watch.peer.flags.contains(BeatFlags::LARGE_FRAMES) {
            test.next = Some(now + FIRST_TEST);
            return;
        }
        let passes = test.limit.filter(|&limit| limit < packet.mtu).unwrap_or(least);
        let fresh = Search { passes, fails: None, trying: packet.mtu, rounds: 0, strikes: 0 };
        let search = test.search.get_or_insert(fresh);
        let (clean, certainty) = if search.fails.is_none() { (STRIKES_AT_MTU, 14.0) } else { (STRIKES_IN_SEARCH, 6.0) };
        let needed = tries_needed(loss_in, loss_out, certainty).clamp(clean, 60);
        if search.trying > packet.mtu {
            // The interface's MTU has been lowered meanwhile.
            *search = fresh;
        } else if search.strikes >= needed {
            let Search { passes, trying, .. } = *search;
            test.narrow(now, passes, trying);
            test.limit.get_or_insert(passes);
            return;
        } else if search.rounds >= 2 * needed + SPARE_ROUNDS && search.passes > least {
            *search = Search { passes: least, ..fresh };
        } else if search.rounds >= 2 * needed + SPARE_ROUNDS {
            test.end(now, test.limit);
            return up.check_at_full_size(now);
        }
        for size in [search.trying].into_iter().chain((search.rounds > 0).then_some(search.passes)) {
            out(Output::request(PortRequest::Size { to, probe: SizeProbe { size, is_answer: false } }));
        }
        search.rounds += 1;
        test.next = Some(now + ROUND + round_trip + 8 * sending_time(packet.mtu.into(), bandwidth));
    }
}
