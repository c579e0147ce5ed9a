//! The departures that have been seen or heard of lately, each of which is passed on once. The same one is not
//! passed on again for [`MESSAGE_LIFE`], which also quietens a g-node that comes and goes.

use std::time::Duration;

use qspn_core::{Time, link::LinkKey, parts::bases::MESSAGE_LIFE, wire::overlay::Departure};
use qspn_hier::{Address, IdentityId, Level};

/// For this long a departure is passed on, to new neighbours too. That outlasts a link's silent failure.
const NEWS: Duration = Duration::from_secs(15);
/// Any more count as one departure of the whole network.
const MAX_DEPARTURES: usize = 1024;

struct Entry {
    departure: Departure,
    heard: Time,
    /// The link that it came over, unless we saw it ourselves.
    from: Option<LinkKey>,
    is_sent: bool,
    /// We see the g-node again, so it was only out of our own reach.
    is_back: bool,
}

impl Entry {
    fn age(&self, now: Time) -> Duration {
        now - self.heard + Duration::from_millis(self.departure.millis.into())
    }

    fn is_of(&self, gnode: Address, level: Level, id: IdentityId) -> bool {
        (self.departure.id, self.departure.level, self.departure.gnode) == (id, level, gnode)
    }
}

#[derive(Default)]
pub(crate) struct Departures(Vec<Entry>);

impl Departures {
    /// Gives what is to be passed on, if it is news.
    pub fn add(&mut self, now: Time, mut departure: Departure, from: Option<LinkKey>) -> Option<Departure> {
        self.forget(now);
        if self.0.len() >= MAX_DEPARTURES || departure.level == departure.gnode.depth() {
            departure = Departure { level: departure.gnode.depth(), id: IdentityId(0), ..departure };
        }
        departure.gnode = departure.gnode.gnode(departure.level);
        let entry = Entry { departure, heard: now, from, is_sent: false, is_back: false };
        if entry.age(now) >= NEWS || self.0.iter().any(|it| it.is_of(departure.gnode, departure.level, departure.id)) {
            return None;
        }
        self.0.push(entry);
        Some(departure)
    }

    pub fn note_present(&mut self, gnode: Address, level: Level, id: IdentityId) {
        for entry in self.0.iter_mut().filter(|entry| entry.is_of(gnode, level, id)) {
            entry.is_back = true;
        }
    }

    /// Those that have not been sent, or with `all` any that are still news, each with the link that it came over.
    pub fn news(&self, now: Time, all: bool) -> impl Iterator<Item = (Departure, Option<LinkKey>)> {
        let news = self.0.iter().filter(move |it| it.age(now) < NEWS && (!it.is_sent || all && !it.is_back));
        news.map(move |it| (Departure { millis: it.age(now).as_millis() as u32, ..it.departure }, it.from))
    }

    pub fn mark_sent(&mut self) {
        for entry in &mut self.0 {
            entry.is_sent = true;
        }
    }

    /// Until when a departure of this node could go unannounced, as a repetition.
    pub fn muted_until(&self, now: Time, node: Address) -> Option<Time> {
        let covering = self.0.iter().filter(|it| node.shares(&it.departure.gnode, it.departure.level));
        covering.map(|entry| entry.heard + MESSAGE_LIFE).max().filter(|&until| until > now)
    }

    pub fn deadline(&self) -> Option<Time> {
        self.0.last().map(|entry| entry.heard + MESSAGE_LIFE)
    }

    pub fn forget(&mut self, now: Time) {
        self.0.retain(|entry| now - entry.heard < MESSAGE_LIFE);
        if self.0.is_empty() {
            self.0 = Vec::new();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(node: u32, millis: u32) -> Departure {
        Departure { gnode: Address::from_fn(1, |_| node.into()), level: 0, id: IdentityId(node.into()), millis }
    }

    #[test]
    fn a_departure_is_news_once_and_only_while_it_is_young() {
        let mut departures = Departures::default();
        let mut is_news = |seconds, it| departures.add(Time::ZERO + Duration::from_secs(seconds), it, None).is_some();
        let heard = [(0, of(1, 0)), (29, of(1, 0)), (29, of(2, 15_000)), (30, of(1, 0))];
        assert_eq!(heard.map(|(seconds, it)| is_news(seconds, it)), [true, false, false, true]);
    }

    #[test]
    fn too_many_count_as_one_of_the_whole_network() {
        let mut departures = Departures::default();
        let passed = Vec::from_iter((0..2000).filter_map(|node| departures.add(Time::ZERO, of(node, 0), None)));
        assert_eq!((passed.len(), passed[MAX_DEPARTURES].level), (MAX_DEPARTURES + 1, 1));
    }
}
