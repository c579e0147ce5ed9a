//! A map and a set that keep their keys in order, as sorted chunks in a sorted list.
//!
//! The standard B-tree costs 5 KiB of code for each type, and leaves its nodes half empty. One sorted vector, as in
//! `LiteMap`, moves all that follows a new entry, which is too slow for thousands of prefixes.

use std::{fmt, iter::Flatten, mem, vec};

/// A change moves this many entries at most.
const CHUNK: usize = 64;
/// A chunk grows by this many, since doubling would waste a quarter of the memory.
const GROWTH: usize = 4;

#[derive(Clone)]
pub struct OrderedMap<K, V> {
    /// None is empty.
    chunks: Vec<Vec<(K, V)>>,
    len: usize,
}

/// A chunk's index, and an index in that chunk.
type Place = (usize, usize);

impl<K, V> OrderedMap<K, V> {
    pub const fn new() -> Self {
        Self { chunks: Vec::new(), len: 0 }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (&K, &V)> + Clone {
        self.chunks.iter().flatten().map(|(key, value)| (key, value))
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (&K, &mut V)> {
        self.chunks.iter_mut().flatten().map(|(key, value)| (&*key, value))
    }

    pub fn keys(&self) -> impl DoubleEndedIterator<Item = &K> + Clone {
        self.chunks.iter().flatten().map(|(key, _)| key)
    }

    pub fn values(&self) -> impl Iterator<Item = &V> + Clone {
        self.chunks.iter().flatten().map(|(_, value)| value)
    }

    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut V> {
        self.chunks.iter_mut().flatten().map(|(_, value)| value)
    }

    pub fn first_key(&self) -> Option<&K> {
        Some(&self.chunks.first()?.first()?.0)
    }

    pub fn last_key(&self) -> Option<&K> {
        Some(&self.chunks.last()?.last()?.0)
    }

    fn insert_at(&mut self, (mut chunk, mut at): Place, key: K, value: V) -> &mut V {
        match self.chunks.get_mut(chunk) {
            Some(full) if full.len() == CHUNK => {
                let upper = full.split_off(CHUNK / 2);
                full.shrink_to_fit();
                self.chunks.insert(chunk + 1, upper);
                if at > CHUNK / 2 {
                    (chunk, at) = (chunk + 1, at - CHUNK / 2);
                }
            }
            Some(_) => {}
            None => self.chunks = vec![Vec::new()],
        }
        let entries = &mut self.chunks[chunk];
        if entries.len() == entries.capacity() {
            entries.reserve_exact(GROWTH);
        }
        entries.insert(at, (key, value));
        self.len += 1;
        &mut entries[at].1
    }
}

impl<K: Ord, V> OrderedMap<K, V> {
    /// Where the key is, or else where it would go.
    fn find(&self, key: &K) -> Result<Place, Place> {
        let later = self.chunks.partition_point(|entries| entries[0].0 <= *key);
        let chunk = later.saturating_sub(1);
        let Some(entries) = self.chunks.get(chunk) else { return Err((0, 0)) };
        entries.binary_search_by(|(other, _)| other.cmp(key)).map(|at| (chunk, at)).map_err(|at| (chunk, at))
    }

    pub fn contains_key(&self, key: &K) -> bool {
        self.find(key).is_ok()
    }

    pub fn get(&self, key: &K) -> Option<&V> {
        let (chunk, at) = self.find(key).ok()?;
        Some(&self.chunks[chunk][at].1)
    }

    pub fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        let (chunk, at) = self.find(key).ok()?;
        Some(&mut self.chunks[chunk][at].1)
    }

    pub fn get_or_insert(&mut self, key: K, value: V) -> &mut V {
        match self.find(&key) {
            Ok((chunk, at)) => &mut self.chunks[chunk][at].1,
            Err(place) => self.insert_at(place, key, value),
        }
    }

    /// Gives the value that it replaces.
    pub fn insert(&mut self, key: K, value: V) -> Option<V> {
        match self.find(&key) {
            Ok((chunk, at)) => Some(mem::replace(&mut self.chunks[chunk][at].1, value)),
            Err(place) => {
                self.insert_at(place, key, value);
                None
            }
        }
    }

    pub fn remove(&mut self, key: &K) -> Option<V> {
        let (chunk, at) = self.find(key).ok()?;
        let entries = &mut self.chunks[chunk];
        let (_, value) = entries.remove(at);
        self.len -= 1;
        if entries.is_empty() {
            self.chunks.remove(chunk);
        } else if entries.capacity() > 2 * entries.len() + GROWTH {
            entries.shrink_to_fit();
        }
        Some(value)
    }

    /// The entries whose keys are not below `start`.
    pub fn starting_at(&self, start: &K) -> impl Iterator<Item = (&K, &V)> + use<'_, K, V> {
        let (Ok((chunk, at)) | Err((chunk, at))) = self.find(start);
        self.chunks[chunk..].iter().flatten().skip(at).map(|(key, value)| (key, value))
    }
}

impl<K, V> Default for OrderedMap<K, V> {
    fn default() -> Self {
        Self::new()
    }
}

impl<K, V> IntoIterator for OrderedMap<K, V> {
    type Item = (K, V);
    type IntoIter = Flatten<vec::IntoIter<Vec<(K, V)>>>;

    fn into_iter(self) -> Self::IntoIter {
        self.chunks.into_iter().flatten()
    }
}

impl<K: Ord, V> Extend<(K, V)> for OrderedMap<K, V> {
    fn extend<I: IntoIterator<Item = (K, V)>>(&mut self, entries: I) {
        for (key, value) in entries {
            self.insert(key, value);
        }
    }
}

impl<K: PartialEq, V: PartialEq> PartialEq for OrderedMap<K, V> {
    fn eq(&self, other: &Self) -> bool {
        self.iter().eq(other.iter())
    }
}

impl<K: fmt::Debug, V: fmt::Debug> fmt::Debug for OrderedMap<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.iter()).finish()
    }
}

pub type OrderedSet<K> = OrderedMap<K, ()>;

impl<K: Ord> OrderedSet<K> {
    /// Says whether it is new.
    pub fn add(&mut self, key: K) -> bool {
        self.insert(key, ()).is_none()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use fastrand::Rng;

    use super::*;

    #[test]
    fn it_behaves_as_a_b_tree_while_it_fills_and_empties() {
        for (mut rng, keys) in (0..6).map(Rng::with_seed).zip([3, 64, 65, 200, 500, 500]) {
            let (mut map, mut model) = (OrderedMap::new(), BTreeMap::new());
            for step in 0..6 * keys {
                let (key, is_filling) = (rng.u32(..keys), step / (2 * keys) != 1);
                match rng.u8(..8) {
                    0 => assert_eq!(map.get_mut(&key), model.get_mut(&key)),
                    1 if is_filling => assert_eq!(map.get_or_insert(key, step), model.entry(key).or_insert(step)),
                    2.. if is_filling => assert_eq!(map.insert(key, step), model.insert(key, step)),
                    _ => assert_eq!(map.remove(&key), model.remove(&key)),
                }
                assert_eq!((map.len(), map.get(&key)), (model.len(), model.get(&key)));
                assert_eq!((map.first_key(), map.last_key()), (model.keys().next(), model.keys().next_back()));
                let start = rng.u32(..=keys);
                assert!(map.starting_at(&start).eq(model.range(start..)));
                assert!(map.chunks.iter().all(|it| (1..=CHUNK).contains(&it.len())));
            }
            assert!(map.clone().into_iter().eq(model.clone()));
            assert!(model.keys().all(|key| map.remove(key).is_some()) && map.chunks.is_empty());
        }
    }
}
