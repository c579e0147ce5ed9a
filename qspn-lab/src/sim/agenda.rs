//! What is due when. Things due at one time come in the order in which they were entered.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BinaryHeap},
};

use qspn_core::Time;

/// The entries of one millisecond share a page. One heap for all would miss the cache at each level.
fn page_of(at: Time) -> u64 {
    at.micros() / 1000
}

pub(super) struct Agenda<T> {
    page: u64,
    /// The open page: its entries, and their times and places in order.
    entries: Vec<Option<T>>,
    order: BinaryHeap<Reverse<(Time, usize)>>,
    later: BTreeMap<u64, Vec<(Time, T)>>,
}

impl<T> Agenda<T> {
    pub fn new() -> Self {
        Self { page: 0, entries: Vec::new(), order: BinaryHeap::new(), later: BTreeMap::new() }
    }

    pub fn push(&mut self, at: Time, entry: T) {
        if page_of(at) > self.page {
            return self.later.entry(page_of(at)).or_default().push((at, entry));
        }
        self.order.push(Reverse((at, self.entries.len())));
        self.entries.push(Some(entry));
    }

    /// The first entry, if it is due by `end`.
    pub fn pop(&mut self, end: Time) -> Option<(Time, T)> {
        if self.order.is_empty() {
            let (page, entries) = self.later.first_entry().filter(|it| *it.key() <= page_of(end))?.remove_entry();
            self.page = page;
            self.entries.clear();
            entries.into_iter().for_each(|(at, entry)| self.push(at, entry));
        }
        let &Reverse((at, place)) = self.order.peek().filter(|Reverse((at, _))| *at <= end)?;
        self.order.pop();
        Some((at, self.entries[place].take()?))
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn entries_come_by_time_and_then_as_entered() {
        let (mut agenda, at) = (Agenda::new(), |micros| Time::ZERO + Duration::from_micros(micros));
        [(5900, 'e'), (5100, 'b'), (20, 'a'), (5100, 'c')].into_iter().for_each(|(t, it)| agenda.push(at(t), it));
        let due = |agenda: &mut Agenda<_>, end| String::from_iter(std::iter::from_fn(|| Some(agenda.pop(at(end))?.1)));
        assert_eq!(due(&mut agenda, 5099), "a");
        agenda.push(at(5100), 'd');
        assert_eq!(due(&mut agenda, 9000), "bcde");
    }
}
