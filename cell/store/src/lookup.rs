//! Finds entries: in memory if it can, else on disk.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use cellgate_model::time::{self, Millis};

use crate::{Found, Key, Result, Shared, Touch, blocking, index::Index, key::Slot, space::Space};

/// More keys than this get a thread to themselves.
const SMALL_LOOK_UP: usize = 32;

impl Shared {
    pub(crate) async fn find(
        self: &Arc<Self>,
        space: &Space,
        keys: &[Key],
        touch: Touch,
    ) -> Result<Vec<Option<Found>>> {
        let (now, ttl) = (time::now(), space.ttl());
        let mut unknown = Vec::new();
        let mut answers = Vec::with_capacity(keys.len());
        for (position, key) in keys.iter().enumerate() {
            let slot = Slot { space: space.number, key: *key };
            answers.push(self.recent.shard(&slot).find(slot, touch, ttl, now).unwrap_or_else(|| {
                unknown.push((position, slot));
                None
            }));
        }
        if !unknown.is_empty() {
            self.metrics.index_reads.increment(unknown.len() as u64);
            let is_small = unknown.len() <= SMALL_LOOK_UP;
            let look_up = move |shared: &Arc<Self>| {
                shared.with_index(|index| {
                    for (position, slot) in unknown {
                        answers[position] = shared.find_on_disk(index, slot, touch, ttl, now)?;
                    }
                    Ok(answers)
                })
            };
            let shared = self.clone();
            answers =
                if is_small { self.read_batched(look_up).await } else { blocking(move || look_up(&shared)).await }?;
        }
        if self.any_damaged.load(Relaxed) {
            let damaged = self.damaged.read();
            answers.iter_mut().for_each(|answer| drop(answer.take_if(|found| damaged.contains(&found.content))));
        }
        Ok(answers)
    }

    /// Never touches the disk, so `None` proves nothing.
    pub(crate) fn find_in_memory(&self, space: &Space, key: Key, touch: Touch, now: Millis) -> Option<Found> {
        let slot = Slot { space: space.number, key };
        let found = self.recent.shard(&slot).find(slot, touch, space.ttl(), now)??;
        (!self.any_damaged.load(Relaxed) || !self.damaged.read().contains(&found.content)).then_some(found)
    }

    /// Blocks. Leaves the entry in memory.
    pub(crate) fn find_on_disk(
        &self,
        index: &Index,
        slot: Slot,
        touch: Touch,
        ttl: Millis,
        now: Millis,
    ) -> Result<Option<Found>> {
        loop {
            let changes = self.recent.shard(&slot).changes;
            let Some(entry) = index.entry(slot)? else { return Ok(None) };
            let mut shard = self.recent.shard(&slot);
            if let Some(answer) = shard.find(slot, touch, ttl, now) {
                return Ok(answer);
            }
            if shard.changes == changes {
                shard.hold(slot, &entry);
                return Ok(shard.find(slot, touch, ttl, now).flatten());
            }
        }
    }
}
