//! The IPv4 networks that LANs draw from `lan_pool`. It does no I/O.
//!
//! A router draws at random among the networks that nobody announces. If two draw the same one, the test for one network
//! in two places has the later withdraw, and that one draws again. Draws are stored, so that clients keep their addresses.

use std::net::IpAddr;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use qspn_core::{
    Time,
    parts::{Timer, bases::MESH_ROUND_TRIP},
};
use qspn_hier::Prefix;
use qspn_prefix::covers;

use crate::prefix_kinds::overlap;

/// The length of each network.
pub const DRAWN_LENGTH: u8 = 24;
/// The file has this line, and then a network and an interface's name on each.
const HEADING: &str = "version 1\n";
/// The draws of former LANs are kept too, up to this many in all.
const MAX_KEPT: usize = 128;

pub struct LanPool {
    /// By interface, the latest last.
    draws: Vec<(String, Prefix)>,
    /// Those that another LAN had first. They count as taken until the route to that LAN has come.
    lost: Vec<Prefix>,
    /// Until then a newcomer listens for what the others announce.
    listening: Option<Timer>,
    /// The LANs for which there is none left.
    starved: Vec<String>,
    rng: Rng,
    save: Box<dyn Fn(Vec<u8>) + Send>,
}

/// What a draw has to keep clear of.
pub struct Occupied<'a> {
    /// The host's other networks. Even a stored draw gives way to these.
    pub host: &'a [Prefix],
    pub announced: &'a dyn Fn() -> Vec<Prefix>,
}

/// One for each line after the heading, and `None` for a damaged one.
fn entries(file: &[u8]) -> Option<impl Iterator<Item = Option<(String, Prefix)>>> {
    let entry = |line: &[u8]| {
        let (network, name) = str::from_utf8(line).ok()?.strip_suffix('\n')?.trim_end().split_once(' ')?;
        let network: Prefix = network.parse().ok()?;
        (network.start().is_ipv4() && network.length() == DRAWN_LENGTH).then(|| (name.into(), network))
    };
    Some(file.strip_prefix(HEADING.as_bytes())?.split_inclusive(|&byte| byte == b'\n').map(entry))
}

fn networks(pool: Prefix) -> impl Iterator<Item = Prefix> {
    let start = if let IpAddr::V4(start) = pool.start() { Some(start.to_bits()) } else { None };
    let numbers = 0..1u32 << DRAWN_LENGTH.saturating_sub(pool.length());
    numbers.filter_map(move |number| Prefix::new(IpAddr::V4((start? | number << 8).into()), DRAWN_LENGTH))
}

impl LanPool {
    /// Takes the sound lines of the stored `file`. `save` is given what that should hold, and must not block.
    pub fn new(file: &[u8], seed: u64, save: impl Fn(Vec<u8>) + Send + 'static) -> Self {
        let mut draws: Vec<(String, Prefix)> = Vec::new();
        for (name, network) in entries(file).into_iter().flatten().flatten().take(MAX_KEPT) {
            if draws.iter().all(|it| it.0 != name && it.1 != network) {
                draws.push((name, network));
            }
        }
        let (lost, listening, starved) = Default::default();
        Self { draws, lost, listening, starved, rng: Rng::with_seed(seed), save: Box::new(save) }
    }

    /// Fails if the file is damaged.
    pub fn check(file: &[u8]) -> Result<()> {
        let mut entries = entries(file).context("its first line is unknown")?;
        ensure!(entries.all(|entry| entry.is_some()), "a line is not a network and a name");
        Ok(())
    }

    pub(crate) fn network(&self, lan: &str) -> Option<Prefix> {
        self.draws.iter().find(|it| it.0 == lan).map(|it| it.1)
    }

    pub(crate) fn has_drawn(&self, ip: IpAddr) -> bool {
        self.draws.iter().any(|it| it.1.contains(ip))
    }

    pub(crate) fn starved(&self) -> &[String] {
        &self.starved
    }

    /// Whether other routers' prefixes, as they come and go, bear on the next review.
    pub(crate) fn follows_prefixes(&self) -> bool {
        !self.starved.is_empty() || !self.lost.is_empty()
    }

    pub(crate) fn deadline(&self) -> Option<Time> {
        self.listening.as_ref()?.deadline()
    }

    /// Returns true if a review is due.
    pub(crate) fn wake(&mut self, now: Time) -> bool {
        self.listening.as_mut().is_some_and(|timer| timer.fire(now))
    }

    /// Gives up a network that another LAN had first. Returns true if it was one of ours.
    pub(crate) fn give_up(&mut self, network: Prefix) -> bool {
        let was_ours = self.draws.extract_if(.., |it| it.1 == network).count() > 0;
        self.lost.extend(was_ours.then_some(network));
        was_ours
    }

    /// Sees that each of `lans` has a network of `pool`, as far as it goes. The node has to have an address.
    pub(crate) fn review(&mut self, now: Time, pool: Option<Prefix>, lans: &[&str], occupied: Occupied) {
        self.starved.clear();
        let Some(pool) = pool.filter(|_| !lans.is_empty()) else { return self.lost.clear() };
        let clashes = |network| occupied.host.iter().any(|&host| overlap(host, network));
        self.draws.retain(|(lan, network)| !lans.contains(&&**lan) || (covers(pool, *network) && !clashes(*network)));
        let wanting = Vec::from_iter(lans.iter().filter(|lan| self.network(lan).is_none()));
        if wanting.is_empty() && self.lost.is_empty() {
            return;
        }
        if self.listening.get_or_insert(Timer::at(now + MESH_ROUND_TRIP)).is_set() {
            return;
        }
        let mut taken = (occupied.announced)();
        self.lost.retain(|network| !taken.contains(network));
        taken.extend(&self.lost);
        taken.retain(|&prefix| overlap(pool, prefix));
        for &&lan in &wanting {
            let is_ours = |network| self.draws.iter().any(|it| it.1 == network && lans.contains(&&*it.0));
            let is_free = |&it: &Prefix| !clashes(it) && !is_ours(it) && !taken.iter().any(|&other| overlap(other, it));
            match self.rng.choice(Vec::from_iter(networks(pool).filter(is_free))) {
                Some(network) => {
                    self.draws.retain(|it| it.1 != network);
                    self.draws.push((lan.into(), network));
                }
                None => self.starved.push(lan.into()),
            }
        }
        if self.draws.len() > MAX_KEPT {
            self.draws.retain(|it| lans.contains(&&*it.0));
        }
        let lines = self.draws.iter().map(|(lan, network)| format!("{network} {lan}\n"));
        (self.save)(lines.fold(HEADING.to_owned(), |text, line| text + &line).into());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn prefixes(text: &str) -> Vec<Prefix> {
        text.split_whitespace().map(|it| it.parse().unwrap()).collect()
    }

    /// The network of `a`, once the router has listened.
    fn review(pool: &mut LanPool, host: &str, announced: &str) -> Option<String> {
        for now in [Time::ZERO, Time::ZERO + MESH_ROUND_TRIP] {
            pool.wake(now);
            let occupied = Occupied { host: &prefixes(host), announced: &|| prefixes(announced) };
            pool.review(now, Some(prefixes("172.24.0.0/22")[0]), &["a"], occupied);
        }
        pool.network("a").map(|it| it.to_string())
    }

    #[test]
    fn a_draw_keeps_clear_of_all_that_is_known_and_waits_for_room() {
        for seed in 0..20 {
            let pool = &mut LanPool::new(b"", seed, drop);
            let (host, others) = ("172.24.0.0/23", "172.24.2.128/25 10.0.0.0/8");
            assert_eq!(review(pool, host, others).unwrap(), "172.24.3.0/24");
            assert!(pool.give_up(prefixes("172.24.3.0/24")[0]));
            assert_eq!((review(pool, host, others), pool.starved()), (None, &["a".to_owned()][..]));
            assert_eq!(review(pool, host, "172.24.2.0/24 172.24.3.0/24"), None);
            assert_eq!((review(pool, host, others).unwrap().as_str(), pool.starved().len()), ("172.24.3.0/24", 0));
        }
    }

    #[test]
    fn a_stored_draw_costs_no_write_and_stays_unless_the_host_or_the_pool_rules_it_out() {
        let (file, (sender, saved)) = (b"version 1\n172.24.1.0/24 a\n", std::sync::mpsc::channel());
        let pool = &mut LanPool::new(file, 1, move |bytes| sender.send(bytes).unwrap());
        assert_eq!(review(pool, "", "172.24.1.0/24").unwrap(), "172.24.1.0/24");
        assert!(saved.try_recv().is_err());
        review(pool, "172.24.0.0/23", "172.24.2.0/24");
        assert_eq!(saved.try_recv().unwrap(), b"version 1\n172.24.3.0/24 a\n");
        let pool = &mut LanPool::new(b"version 1\n172.25.0.0/24 a\n", 1, drop);
        assert!(review(pool, "", "").unwrap().starts_with("172.24."));
    }

    #[test]
    fn damage_is_noticed_and_the_sound_lines_are_kept() {
        assert!(LanPool::check(b"version 1\n172.24.1.0/24 a\n").is_ok() && LanPool::check(b"").is_err());
        for rest in [&b"172.24.2.0/24 b"[..], b"172.24.2.0/23 b\n", b"fd00::/24 b\n", b"b\n", b"172.24.2.0/24 \xff\n"] {
            let file = [b"version 1\n172.24.1.0/24 a\n", rest].concat();
            assert!(LanPool::check(&file).is_err(), "{rest:?}");
            assert_eq!(LanPool::new(&file, 1, drop).draws.len(), 1);
        }
    }
}
