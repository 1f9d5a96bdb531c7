//! Finds entries: in memory if it can, else on disk.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use cellgate_model::time::{self, Millis};

use crate::{Error, Found, Key, Result, Shared, Touch, index::Index, key::Slot, space::Space};

/// More keys than this that are not in memory are bulk work.
pub(crate) const SMALL_LOOK_UP: usize = 32;
/// Keys that are looked up before the thread is left to other calls.
const SLICE: usize = 1024;
/// How many of the writer's turns a long look-up waits for before each slice, at most.
const MAX_WAITS: usize = 32;

impl Shared {
    pub(crate) async fn find(
        self: &Arc<Self>,
        space: &Arc<Space>,
        keys: &[Key],
        touch: Touch,
    ) -> Result<Vec<Option<Found>>> {
        if keys.len() <= SLICE {
            self.find_slice(space, keys, touch).await
        } else {
            Box::pin(self.find_in_slices(space, keys, touch)).await
        }
    }

    async fn find_in_slices(
        self: &Arc<Self>,
        space: &Arc<Space>,
        keys: &[Key],
        touch: Touch,
    ) -> Result<Vec<Option<Found>>> {
        let mut answers = Vec::with_capacity(keys.len());
        for slice in keys.chunks(SLICE) {
            answers.extend(self.find_slice(space, slice, touch).await?);
            tokio::task::yield_now().await;
            // Leases are given faster than they are saved, and those that memory cannot hold would be lost.
            for _ in 0..MAX_WAITS {
                if touch == Touch::None || !self.recent.is_behind() || self.commit(space, Vec::new()).await.is_err() {
                    break;
                }
            }
        }
        Ok(answers)
    }

    async fn find_slice(self: &Arc<Self>, space: &Space, keys: &[Key], touch: Touch) -> Result<Vec<Option<Found>>> {
        let now = time::now();
        let ttl = self.ttl(space, now);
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
            let shared = self.clone();
            let look_up = move || {
                shared.with_index(|index| {
                    for (position, slot) in unknown {
                        answers[position] = shared.find_on_disk(index, slot, touch, ttl, now)?;
                    }
                    Ok(answers)
                })
            };
            answers = if is_small {
                self.threads.quick.run_batched(space.number, look_up).await?
            } else {
                self.threads.bulk.run(space.number, look_up).await?
            };
        }
        if self.any_damaged.load(Relaxed) {
            let damaged = self.damaged.read();
            answers.iter_mut().for_each(|answer| drop(answer.take_if(|found| damaged.contains(&found.content))));
        }
        Ok(answers)
    }

    /// A space's lifetime for entries, which is longer while the time is in doubt.
    fn ttl(&self, space: &Space, now: Millis) -> Option<Millis> {
        space.ttl().map(|ttl| ttl.saturating_add(self.expiry.doubt(now)))
    }

    /// Never touches the disk, so `None` proves nothing.
    pub(crate) fn find_in_memory(&self, space: &Space, key: Key, touch: Touch, now: Millis) -> Option<Found> {
        let slot = Slot { space: space.number, key };
        let found = self.recent.shard(&slot).find(slot, touch, self.ttl(space, now), now)??;
        (!self.any_damaged.load(Relaxed) || !self.damaged.read().contains(&found.content)).then_some(found)
    }

    /// Blocks. Leaves the entry in memory.
    pub(crate) fn find_on_disk(
        &self,
        index: &Index,
        slot: Slot,
        touch: Touch,
        ttl: Option<Millis>,
        now: Millis,
    ) -> Result<Option<Found>> {
        loop {
            let changes = self.recent.shard(&slot).changes;
            let entry = match index.entry(slot) {
                Ok(Some(entry)) => entry,
                Ok(None) => return Ok(None),
                // What cannot be read is about to be lost.
                Err(error @ Error::IndexDamaged) => {
                    self.note_failure(&error);
                    return Ok(None);
                }
                Err(error) => return Err(error),
            };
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
