//! Keeps the entries that a running action needs from eviction and expiry.

use std::sync::Arc;

use cellgate_fair::Permit;

use crate::{Key, key::Slot, recent::Recent, space::Space, workers::Threads};

/// So that an action and its command stay even when its tenant's other actions have used up the table.
const ALWAYS_PINNED: usize = 8;
/// Keys that are pinned before the thread is left to other calls.
const SLICE: usize = 1024;

/// Pins a tenant's keys until it is dropped. Pins are kept in memory only.
///
/// Pinned entries count against budget and capacity like any others. When a write needs room and the tenant that must
/// give it has nothing else left, its oldest pinned entries go. So pins never refuse a write, or cost another tenant.
#[must_use]
pub struct Pinned {
    recent: Arc<Recent>,
    threads: Arc<Threads>,
    space: u32,
    keys: Vec<Key>,
    is_whole: bool,
    places: Vec<Permit>,
}

impl Pinned {
    pub(crate) async fn new(recent: Arc<Recent>, threads: Arc<Threads>, space: &Space, keys: &[Key]) -> Self {
        let mut pinned =
            Self { recent, threads, space: space.number, keys: Vec::new(), is_whole: true, places: Vec::new() };
        let (first, rest) = keys.split_at(keys.len().min(ALWAYS_PINNED));
        pinned.add(first);
        for (number, slice) in rest.chunks(SLICE).enumerate() {
            if number > 0 {
                tokio::task::yield_now().await;
            }
            let Some(places) = space.shares.pins.try_acquire(slice.len() as u64) else {
                pinned.is_whole = false;
                break;
            };
            pinned.places.push(places);
            pinned.add(slice);
        }
        pinned
    }

    fn add(&mut self, keys: &[Key]) {
        for &key in keys {
            let slot = Slot { space: self.space, key };
            self.recent.shard(&slot).pin(slot);
        }
        self.keys.extend_from_slice(keys);
    }

    /// False if the tenant's share of the table of pins ran out, so that only the first keys are pinned.
    pub fn is_whole(&self) -> bool {
        self.is_whole
    }
}

impl Drop for Pinned {
    fn drop(&mut self) {
        let (recent, space) = (self.recent.clone(), self.space);
        let (keys, places) = (std::mem::take(&mut self.keys), std::mem::take(&mut self.places));
        let is_small = keys.len() <= SLICE;
        let unpin = move || {
            for key in keys {
                let slot = Slot { space, key };
                recent.shard(&slot).unpin(slot);
            }
            drop(places);
        };
        if is_small {
            unpin();
        } else {
            drop(self.threads.bulk.spawn(space, unpin));
        }
    }
}
