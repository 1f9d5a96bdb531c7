//! A semaphore for each key that is in use.

use std::{
    hash::Hash,
    sync::{Arc, Weak},
};

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// Lets `width` callers in at a time for each key. A caller stays inside until it drops its permit.
pub struct Gates<K> {
    width: usize,
    gates: Mutex<HashMap<K, Weak<Semaphore>>>,
}

impl<K: Hash + Eq> Gates<K> {
    pub fn new(width: usize) -> Self {
        Self { width, gates: Mutex::default() }
    }

    pub async fn enter(&self, key: K) -> Option<OwnedSemaphorePermit> {
        self.gate(key).acquire_owned().await.ok()
    }

    /// `None` if the gate is full.
    pub fn try_enter(&self, key: K) -> Option<OwnedSemaphorePermit> {
        self.gate(key).try_acquire_owned().ok()
    }

    fn gate(&self, key: K) -> Arc<Semaphore> {
        let mut gates = self.gates.lock();
        // Keys that are no longer in use are forgotten whenever the table would have to grow.
        if gates.len() == gates.capacity() {
            gates.retain(|_, gate| gate.strong_count() > 0);
        }
        let slot = gates.entry(key).or_default();
        let gate = slot.upgrade().unwrap_or_else(|| Arc::new(Semaphore::new(self.width)));
        *slot = Arc::downgrade(&gate);
        gate
    }
}
