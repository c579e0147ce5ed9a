//! Remembers keys for a while, and only so many, so that a flood is passed on once and cannot fill the memory.

use std::{collections::VecDeque, hash::Hash, time::Duration};

use rustc_hash::FxHashMap;

use crate::Time;

/// Entries go only in [`SeenSet::expire`], which the owner calls at the deadline or before it reads.
#[derive(Debug)]
pub struct SeenSet<K, V = ()> {
    life: Duration,
    capacity: usize,
    /// Each with its end.
    entries: FxHashMap<K, (Time, V)>,
    /// The oldest first. A renewed entry keeps its place, and goes to the back when it comes up.
    queue: VecDeque<(Time, K)>,
}

impl<K: Clone + Eq + Hash, V> SeenSet<K, V> {
    pub fn new(life: Duration, capacity: usize) -> Self {
        Self { life, capacity, entries: FxHashMap::default(), queue: VecDeque::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.entries.len() >= self.capacity
    }

    /// Says whether it was added: it is not if the key is known already, or the set is full.
    pub fn insert(&mut self, now: Time, key: K, value: V) -> bool {
        !self.entries.contains_key(&key) && self.renew(now, key, value)
    }

    /// Adds an entry, or replaces one and starts its life anew. Says false if there is no room.
    pub fn renew(&mut self, now: Time, key: K, value: V) -> bool {
        if !self.entries.contains_key(&key) {
            if self.is_full() {
                return false;
            }
            self.queue.push_back((now + self.life, key.clone()));
        }
        self.entries.insert(key, (now + self.life, value));
        true
    }

    /// If it is full, forgets the entry that is next to come up.
    pub fn make_room(&mut self) {
        if self.is_full()
            && let Some((_, key)) = self.queue.pop_front()
        {
            self.entries.remove(&key);
        }
    }

    /// With the time at which it goes.
    pub fn get(&self, key: &K) -> Option<(Time, &V)> {
        self.entries.get(key).map(|(end, value)| (*end, value))
    }

    pub fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        self.entries.get_mut(key).map(|(_, value)| value)
    }

    /// In no particular order.
    pub fn iter(&self) -> impl Iterator<Item = (&K, &V)> {
        self.entries.iter().map(|(key, (_, value))| (key, value))
    }

    pub fn deadline(&self) -> Option<Time> {
        self.queue.front().map(|&(end, _)| end)
    }

    pub fn expire(&mut self, now: Time) {
        while self.deadline().is_some_and(|end| end <= now)
            && let Some((_, key)) = self.queue.pop_front()
        {
            match self.entries.get(&key) {
                Some(&(end, _)) if end > now => {
                    self.queue.insert(self.queue.partition_point(|&(other, _)| other <= end), (end, key));
                }
                _ => _ = self.entries.remove(&key),
            }
        }
        if self.queue.is_empty() {
            // Gives the memory of a burst back.
            *self = Self::new(self.life, self.capacity);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use fastrand::Rng;

    use super::*;

    const LIFE: Duration = Duration::from_secs(10);

    fn at(seconds: u64) -> Time {
        Time::ZERO + Duration::from_secs(seconds)
    }

    #[test]
    fn it_holds_each_entry_for_its_life_and_no_more_than_its_capacity() {
        for mut rng in (0..200).map(Rng::with_seed) {
            let (capacity, mut now) = (rng.usize(..8), Time::ZERO);
            let (mut seen, mut model) = (SeenSet::new(LIFE, capacity), BTreeMap::<u8, (Time, u32)>::new());
            for step in 0..100 {
                now = now + Duration::from_secs(rng.u64(..3));
                let key = rng.u8(..8);
                let (is_known, has_room) = (model.contains_key(&key), model.len() < capacity);
                match rng.u8(..4) {
                    0 => {
                        assert_eq!(seen.insert(now, key, step), has_room && !is_known);
                        if has_room {
                            model.entry(key).or_insert((now + LIFE, step));
                        }
                    }
                    1 => {
                        assert_eq!(seen.renew(now, key, step), has_room || is_known);
                        if has_room || is_known {
                            model.insert(key, (now + LIFE, step));
                        }
                    }
                    2 => {
                        let ours = seen.get_mut(&key).map(|value| std::mem::replace(value, step));
                        assert_eq!(ours, model.get_mut(&key).map(|(_, value)| std::mem::replace(value, step)));
                    }
                    _ => {
                        seen.expire(now);
                        model.retain(|_, (end, _)| *end > now);
                        assert!(seen.deadline().is_none_or(|deadline| deadline > now), "its owner would spin");
                    }
                }
                assert_eq!(seen.get(&key), model.get(&key).map(|(end, value)| (*end, value)));
                assert_eq!(BTreeMap::from_iter(seen.iter()), model.iter().map(|(key, it)| (key, &it.1)).collect());
                assert_eq!((seen.is_empty(), seen.is_full()), (model.is_empty(), model.len() >= capacity));
                // A renewal may leave the deadline early, but never late.
                assert_eq!(seen.deadline().is_some(), !model.is_empty());
                assert!(seen.deadline() <= model.values().map(|&(end, _)| end).min());
                assert_eq!(seen.queue.len(), model.len(), "renewals must not take memory");
            }
        }
    }

    #[test]
    fn making_room_keeps_the_latest_entries() {
        for capacity in 1..6 {
            let mut seen = SeenSet::new(LIFE, capacity as usize);
            for key in 0..10 {
                seen.make_room();
                assert!(seen.insert(at(key), key, ()));
                let known = (0..10).filter(|key| seen.get(key).is_some());
                let oldest = (key + 1).saturating_sub(capacity);
                assert_eq!(Vec::from_iter(known), Vec::from_iter(oldest..=key));
                assert_eq!(seen.deadline(), Some(at(oldest) + LIFE));
            }
        }
    }

    #[test]
    fn the_memory_of_a_burst_is_given_back() {
        let mut seen = SeenSet::new(LIFE, 1000);
        assert!((0..1000).all(|key| seen.insert(Time::ZERO, key, ())));
        seen.expire(Time::ZERO + LIFE);
        assert_eq!((seen.entries.capacity(), seen.queue.capacity()), (0, 0));
    }
}
