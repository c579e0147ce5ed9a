//! What stays in force for a while after its cause.

use std::time::Duration;

use qspn_core::{Time, parts::Timer};

/// Neighbours may go on sending for a while after a default route or a mesh interface has gone.
const LINGER: Duration = Duration::from_secs(60);

/// Each member stays for a minute after it was last found to be needed.
pub struct LingeringSet<K>(Vec<(K, Timer)>);

impl<K> Default for LingeringSet<K> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<K: Clone + Ord> LingeringSet<K> {
    /// Adds one that counts as needed until the next update.
    pub fn insert(&mut self, key: &K) {
        match self.0.binary_search_by(|(known, _)| known.cmp(key)) {
            Ok(at) => self.0[at].1.cancel(),
            Err(at) => self.0.insert(at, (key.clone(), Timer::default())),
        }
    }

    /// Takes all that are needed now.
    pub fn update(&mut self, now: Time, needed: &[K]) {
        for (_, end) in &mut self.0 {
            end.set_by(now + LINGER);
        }
        for key in needed {
            self.insert(key);
        }
        self.0.retain_mut(|(_, end)| !end.fire(now));
    }

    pub fn contains(&self, key: &K) -> bool {
        self.iter().any(|known| known == key)
    }

    /// In order.
    pub fn iter(&self) -> impl Iterator<Item = &K> {
        self.0.iter().map(|(key, _)| key)
    }

    /// When an update would next remove one.
    pub fn deadline(&self) -> Option<Time> {
        self.0.iter().filter_map(|(_, end)| end.deadline()).min()
    }
}
