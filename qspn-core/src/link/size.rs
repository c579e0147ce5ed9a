//! Whether a watched link carries packets as large as its MTU, and if not, how large.
//!
//! A probe that goes unanswered is repeated, with one of a size that is known to pass right behind it. The size counts
//! as too large only if those keep being answered. So neither loss nor a full queue passes for a limit.
//!
//! A link may also lose only some large packets, which beats do not show. So a few more probes follow the one that
//! passed, and many more if any is lost.
//!
//! That sample is small, so a loss of less than about a fifth of the large packets goes unnoticed.

use std::time::Duration;

use super::{
    channel::Channel,
    loss::{Tally, tries_needed},
    messages::Output,
    request::PortRequest,
};
use crate::{
    Time,
    load::sending_time,
    parts::bases::CONVERGENCE,
    usage::PacketSize,
    wire::{FULL_FRAME, SizeProbe},
};

/// Tests after the first come only while the link is in use, or has a limit that may have been mended.
const TEST_INTERVAL: Duration = Duration::from_secs(45);
const ROUND: Duration = Duration::from_millis(200);
/// In how many rounds a size has to fail on a clean link: the MTU, and each size of the search that follows.
const STRIKES_AT_MTU: u32 = 6;
const STRIKES_IN_SEARCH: u32 = 2;
/// After so many rounds more than that, the smaller probe does not seem to pass either.
const SPARE_ROUNDS: u32 = 12;

/// How many probes of the MTU a test has: if all pass, and otherwise. The first test of a link has one if that passes.
const SAMPLE: [u32; 2] = [4, 32];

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

/// Not even the size that the handshake proved seems to pass.
pub(super) struct NothingPasses;

#[derive(Debug)]
pub(super) struct SizeTest {
    /// The largest packet that passes, if that is below the MTU.
    pub limit: Option<u16>,
    /// The percentage of those that is lost, beyond what small ones lose.
    pub loss: u8,
    search: Option<Search>,
    /// The probes of this size that have gone since it is known to pass. Each counts as lost until it is answered.
    sample: Option<(u16, Tally)>,
    is_first: bool,
    next: Option<Time>,
    last_ended: Time,
}

impl SizeTest {
    /// The first test waits until a boot has calmed down.
    pub fn new(now: Time) -> Self {
        Self {
            limit: None,
            loss: 0,
            search: None,
            sample: None,
            is_first: true,
            next: Some(now + CONVERGENCE),
            last_ended: now,
        }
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
        *self = Self { limit, is_first: false, next: limit.map(|_| now + TEST_INTERVAL), ..Self::new(now) };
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

    pub fn receive_answer(&mut self, now: Time, size: u16) {
        if let Some((_, tally)) = self.sample.as_mut().filter(|sample| sample.0 == size) {
            tally.lost = tally.lost.saturating_sub(1);
        }
        let Some(search) = &mut self.search else { return };
        match search.fails {
            None if size == search.trying && self.is_first && search.rounds <= 1 => self.end(now, None),
            None if size == search.trying => {
                // Earlier tries may have met a limit that has just been mended, so only one of them counts.
                let total = search.rounds.clamp(1, 2);
                (self.limit, self.search, self.sample) = (None, None, Some((size, Tally { lost: total - 1, total })));
            }
            Some(fails) if size == search.trying => self.narrow(now, size, fails),
            _ if size == search.passes => search.strikes = (search.strikes + 1).min(search.rounds),
            _ => {}
        }
    }

    /// `explained` is the share of exchanges that fail whatever their size.
    fn end_sample(&mut self, now: Time, tally: Tally, explained: f32) {
        let beyond = (100.0 * (tally.share() - explained) / (1.0 - explained)) as u8;
        // A result is noisy, and each change moves routes.
        let loss = match self.loss {
            0 if !tally.differs(explained, 2.5) => 0,
            old if beyond > 0 && old > 0 && old.abs_diff(beyond) < old / 2 => old,
            _ => beyond.min(100),
        };
        self.end(now, None);
        (self.loss, self.next) = (loss, (loss > 0).then_some(now + TEST_INTERVAL));
    }

    /// Sends the round of probes that is due. It is put off while either end lags, or unless the link `is_ready`.
    pub fn send_round(
        &mut self,
        now: Time,
        channel: &Channel,
        is_ready: bool,
        (loss_in, loss_out): (f32, f32),
        out: &mut impl FnMut(Output),
    ) -> Result<(), NothingPasses> {
        // The handshake has shown that this much passes.
        let least = |packet: &PacketSize| FULL_FRAME as u16 + packet.overhead;
        let packet = channel.usage.as_ref().and_then(|usage| usage.lock().packet_size);
        let Some(packet) = packet.filter(|packet| packet.mtu > least(packet)) else {
            self.end(now, None);
            return Ok(());
        };
        if !is_ready || !channel.lag().is_zero() {
            self.next = Some(now + CONVERGENCE);
            return Ok(());
        }
        let sending = sending_time(packet.mtu.into(), channel.meter.bandwidth());
        let next = Some(now + ROUND + channel.meter.slowest() + 8 * sending);
        let mut send = |size| {
            out(Output::request(PortRequest::Size {
                to: channel.endpoint,
                probe: SizeProbe { size, is_answer: false },
            }))
        };
        if let Some((size, tally)) = self.sample {
            if size != packet.mtu || tally.total >= SAMPLE[usize::from(tally.lost > 0 || self.loss > 0)] {
                self.end_sample(now, tally, 1.0 - (1.0 - loss_in) * (1.0 - loss_out));
            } else {
                (self.sample, self.next) = (Some((size, Tally { lost: tally.lost + 1, total: tally.total + 1 })), next);
                send(size);
            }
            return Ok(());
        }
        let least = least(&packet);
        let passes = self.limit.filter(|&limit| limit < packet.mtu).unwrap_or(least);
        let fresh = Search { passes, fails: None, trying: packet.mtu, rounds: 0, strikes: 0 };
        let search = self.search.get_or_insert(fresh);
        let (clean, certainty) = if search.fails.is_none() { (STRIKES_AT_MTU, 14.0) } else { (STRIKES_IN_SEARCH, 6.0) };
        let needed = tries_needed(loss_in, loss_out, certainty).clamp(clean, 60);
        if search.trying > packet.mtu {
            // The interface's MTU has been lowered meanwhile.
            *search = fresh;
        } else if search.strikes >= needed {
            let Search { passes, trying, .. } = *search;
            self.narrow(now, passes, trying);
            self.limit.get_or_insert(passes);
            return Ok(());
        } else if search.rounds >= 2 * needed + SPARE_ROUNDS && search.passes > least {
            *search = Search { passes: least, ..fresh };
        } else if search.rounds >= 2 * needed + SPARE_ROUNDS {
            self.end(now, self.limit);
            return Err(NothingPasses);
        }
        [search.trying].into_iter().chain((search.rounds > 0).then_some(search.passes)).for_each(send);
        search.rounds += 1;
        self.next = next;
        Ok(())
    }
}
