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
