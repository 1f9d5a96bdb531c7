//! Lets callers that want the same thing at the same time share one attempt to get it.

use std::{collections::hash_map::Entry, hash::Hash, sync::Arc};

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::watch;

type Running<K, V> = Arc<Mutex<HashMap<K, Waiter<V>>>>;

/// The work that is under way, by key. The first caller for a key becomes its `Leader`, and does the work.
///
/// Nothing is remembered: once the work has ended, the next caller for its key leads again.
pub struct SingleFlight<K, V> {
    running: Running<K, V>,
}

/// A caller's part in the work for one key.
pub struct Joined<K: Hash + Eq, V> {
    /// Present if nobody was at work on the key yet.
    pub leader: Option<Leader<K, V>>,
    pub waiter: Waiter<V>,
}

/// A caller's part in the work for several keys.
pub struct JoinedAll<K: Hash + Eq, V> {
    /// Leads all the keys that nobody was at work on yet, if there are any.
    pub leader: Option<Leader<K, V>>,
    /// One for each different leader of the keys, the caller's own included.
    pub waiters: Vec<Waiter<V>>,
}

/// The duty to do the work for some keys. Move it into a task, and the work goes on when its first caller leaves.
pub struct Leader<K: Hash + Eq, V> {
    running: Running<K, V>,
    keys: Vec<K>,
    outcome: watch::Sender<Option<V>>,
}

/// Waits for one leader's outcome.
pub struct Waiter<V>(watch::Receiver<Option<V>>);

impl<K, V> Default for SingleFlight<K, V> {
    fn default() -> Self {
        Self { running: Arc::default() }
    }
}

impl<K: Hash + Eq + Clone, V> SingleFlight<K, V> {
    pub fn join(&self, key: K) -> Joined<K, V> {
        match self.running.lock().entry(key) {
            Entry::Occupied(running) => Joined { leader: None, waiter: running.get().clone() },
            Entry::Vacant(vacant) => {
                let (outcome, receiver) = watch::channel(None);
                let leader = Leader { running: self.running.clone(), keys: vec![vacant.key().clone()], outcome };
                Joined { leader: Some(leader), waiter: vacant.insert(Waiter(receiver)).clone() }
            }
        }
    }

    /// For work that is cheaper in a batch: the caller leads all the new keys at once.
    pub fn join_all(&self, keys: impl IntoIterator<Item = K>) -> JoinedAll<K, V> {
        let (outcome, receiver) = watch::channel(None);
        let mut new_keys = Vec::new();
        let mut waiters: Vec<Waiter<V>> = Vec::new();
        let mut running = self.running.lock();
        for key in keys {
            let waiter = running.entry(key).or_insert_with_key(|key| {
                new_keys.push(key.clone());
                Waiter(receiver.clone())
            });
            if !waiters.iter().any(|known| known.0.same_channel(&waiter.0)) {
                waiters.push(waiter.clone());
            }
        }
        let leader = (!new_keys.is_empty()).then(|| Leader { running: self.running.clone(), keys: new_keys, outcome });
        JoinedAll { leader, waiters }
    }
}

impl<K: Hash + Eq, V> Leader<K, V> {
    pub fn keys(&self) -> &[K] {
        &self.keys
    }

    /// Frees the keys first, so that a waiter who is not content with `outcome` can start anew at once.
    pub fn finish(mut self, outcome: V) {
        self.free_keys();
        self.outcome.send_replace(Some(outcome));
    }

    fn free_keys(&mut self) {
        let mut running = self.running.lock();
        for key in self.keys.drain(..) {
            running.remove(&key);
        }
    }
}

impl<K: Hash + Eq, V> Drop for Leader<K, V> {
    fn drop(&mut self) {
        self.free_keys();
    }
}

impl<V> Clone for Waiter<V> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<V: Clone> Waiter<V> {
    /// `None` if the leader was dropped before it finished.
    pub async fn wait(mut self) -> Option<V> {
        self.0.wait_for(Option::is_some).await.ok()?.clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn callers_share_the_first_ones_outcome_and_then_the_key_is_free() {
        let flights = SingleFlight::default();
        let first = flights.join("key");
        let second = flights.join("key");
        assert!(second.leader.is_none());
        first.leader.unwrap().finish(7);
        assert_eq!(first.waiter.wait().await, Some(7));
        assert_eq!(second.waiter.wait().await, Some(7));
        assert!(flights.join("key").leader.is_some());
    }

    #[tokio::test]
    async fn a_leader_that_is_dropped_frees_its_key_and_its_waiters() {
        let flights = SingleFlight::<_, u8>::default();
        let Joined { leader, waiter } = flights.join("key");
        drop(leader);
        assert_eq!(waiter.wait().await, None);
        assert!(flights.join("key").leader.is_some());
    }

    #[test]
    fn a_batch_leads_only_the_new_keys_and_waits_once_for_each_leader() {
        let flights = SingleFlight::<_, ()>::default();
        let _first = flights.join_all([1, 2]);
        let second = flights.join_all([1, 2, 3, 3, 4]);
        assert_eq!(second.leader.as_ref().unwrap().keys(), [3, 4]);
        assert_eq!(second.waiters.len(), 2);
        assert!(flights.join_all([2, 4]).leader.is_none());
    }
}
