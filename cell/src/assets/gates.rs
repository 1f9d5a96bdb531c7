//! A semaphore for each key that is in use.

use std::{
    hash::Hash,
    sync::{Arc, Weak},
};

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

pub struct Gates<K>(Mutex<HashMap<K, Weak<Semaphore>>>);

impl<K> Default for Gates<K> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Hash + Eq> Gates<K> {
    /// Waits until fewer than `width` are inside, and stays inside until the result is dropped.
    pub async fn enter(&self, key: K, width: usize) -> Option<OwnedSemaphorePermit> {
        let gate = {
            let mut gates = self.0.lock();
            if gates.len() == gates.capacity() {
                gates.retain(|_, gate| gate.strong_count() > 0);
            }
            let slot = gates.entry(key).or_default();
            let gate = slot.upgrade().unwrap_or_else(|| Arc::new(Semaphore::new(width)));
            *slot = Arc::downgrade(&gate);
            gate
        };
        gate.acquire_owned().await.ok()
    }
}
