//! A cache in memory that tenants share without seeing or flushing one another.
//!
//! Each tenant has a part of its own. Room is taken from the largest, so one within an equal share loses nothing. Within
//! a part the oldest item goes, unless it was used since it last came up: that costs a hit no reordering.

use std::hash::Hash;

use foldhash::{HashMap, fast::RandomState};
use hashlink::LinkedHashMap;

/// How many items are taken from one part before the largest is sought anew.
const EVICTIONS_PER_CHOICE: u32 = 32;

struct Item<V> {
    value: V,
    weight: u32,
    was_used: bool,
}

/// One tenant's items, oldest first.
struct Part<K, V> {
    items: LinkedHashMap<K, Item<V>, RandomState>,
    weight: u64,
    /// The most items since memory was last given back. The map keeps the nodes of removed ones.
    peak: usize,
}

impl<K: Hash + Eq + Copy, V> Part<K, V> {
    fn new() -> Self {
        Self { items: LinkedHashMap::default(), weight: 0, peak: 0 }
    }

    fn next_to_go(&mut self) -> Option<K> {
        loop {
            let (&key, item) = self.items.front()?;
            if !item.was_used {
                return Some(key);
            }
            self.items.to_back(&key)?.was_used = false;
        }
    }
}

/// Items by tenant and key, up to a total weight. Tenants are told apart by a number of the caller's choice.
pub struct FairCache<K, V> {
    parts: HashMap<u32, Part<K, V>>,
    capacity: u64,
    weight: u64,
    largest: u32,
    evictions_until_choice: u32,
}

impl<K: Hash + Eq + Copy, V> FairCache<K, V> {
    pub fn new(capacity: u64) -> Self {
        Self { parts: HashMap::default(), capacity, weight: 0, largest: 0, evictions_until_choice: 0 }
    }

    /// Counts as a use.
    pub fn get(&mut self, tenant: u32, key: &K) -> Option<&mut V> {
        let item = self.parts.get_mut(&tenant)?.items.get_mut(key)?;
        item.was_used = true;
        Some(&mut item.value)
    }

    pub fn peek(&self, tenant: u32, key: &K) -> Option<&V> {
        Some(&self.parts.get(&tenant)?.items.get(key)?.value)
    }

    /// The item is always kept. `evicted` is given each one that makes room for it.
    pub fn insert(&mut self, tenant: u32, key: K, value: V, weight: u32, mut evicted: impl FnMut(u32, K, V)) {
        self.remove(tenant, &key);
        while self.weight + u64::from(weight) > self.capacity
            && let Some((tenant, key)) = self.next_to_go()
            && let Some(value) = self.remove(tenant, &key)
        {
            evicted(tenant, key, value);
        }
        let part = self.parts.entry(tenant).or_insert_with(Part::new);
        part.items.insert(key, Item { value, weight, was_used: false });
        part.peak = part.peak.max(part.items.len());
        part.weight += u64::from(weight);
        self.weight += u64::from(weight);
    }

    fn next_to_go(&mut self) -> Option<(u32, K)> {
        let equal_share = self.weight / self.parts.len().max(1) as u64;
        let is_above_share = self.parts.get(&self.largest).is_some_and(|part| part.weight > equal_share);
        if self.evictions_until_choice == 0 || !is_above_share {
            self.largest = *self.parts.iter().max_by_key(|(_, part)| part.weight)?.0;
            self.evictions_until_choice = EVICTIONS_PER_CHOICE;
        }
        self.evictions_until_choice -= 1;
        Some((self.largest, self.parts.get_mut(&self.largest)?.next_to_go()?))
    }

    pub fn remove(&mut self, tenant: u32, key: &K) -> Option<V> {
        let part = self.parts.get_mut(&tenant)?;
        let item = part.items.remove(key)?;
        part.weight -= u64::from(item.weight);
        self.weight -= u64::from(item.weight);
        if part.items.is_empty() {
            self.parts.remove(&tenant);
        } else if part.items.len() + 4 < part.peak - part.peak / 8 {
            part.items.shrink_to_fit();
            part.peak = part.items.len();
        }
        Some(item.value)
    }

    pub fn iter(&self) -> impl Iterator<Item = (u32, &K, &V)> {
        self.parts.iter().flat_map(|(tenant, part)| part.items.iter().map(|(key, item)| (*tenant, key, &item.value)))
    }

    pub fn clear(&mut self) {
        *self = Self::new(self.capacity);
    }

    pub fn weight(&self) -> u64 {
        self.weight
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fill(cache: &mut FairCache<u32, ()>, tenant: u32, keys: std::ops::Range<u32>) {
        keys.for_each(|key| cache.insert(tenant, key, (), 1, |_, _, ()| {}));
    }

    fn count(cache: &FairCache<u32, ()>, tenant: u32) -> usize {
        cache.iter().filter(|(other, ..)| *other == tenant).count()
    }

    #[test]
    fn a_flood_takes_what_others_leave_and_no_more() {
        let mut cache = FairCache::new(1000);
        fill(&mut cache, 1, 0..100);
        fill(&mut cache, 2, 0..10_000);
        assert_eq!((count(&cache, 1), count(&cache, 2)), (100, 900));
        fill(&mut cache, 3, 0..10_000);
        assert_eq!((count(&cache, 1), cache.weight()), (100, 1000));
        assert!(count(&cache, 2).abs_diff(450) <= EVICTIONS_PER_CHOICE as usize);
    }

    #[test]
    fn what_is_in_use_outlasts_what_is_not() {
        let mut cache = FairCache::new(10);
        fill(&mut cache, 1, 0..10);
        for key in 10..100 {
            assert!(cache.get(1, &0).is_some() && cache.get(2, &0).is_none());
            fill(&mut cache, 1, key..key + 1);
        }
        assert!(cache.peek(1, &1).is_none());
    }
}
