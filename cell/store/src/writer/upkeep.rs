//! What the writer does between writes, a bounded step at a time.

use std::{sync::Arc, thread::JoinHandle, time::Instant};

use cellgate_model::time::{self, HOUR, Millis, SECOND};
use cellgate_proto::{MIB, v1::Entry};
use foldhash::HashMap;

use super::{COMMIT_CHANGES, TICK, Writer};
use crate::{
    Error, Key, Result,
    index::{Index, Note},
    recent::{Use, content_of},
    space::Space,
};

/// Entries that one step of expiry reads.
const SWEEP_STEP: usize = 8192;

/// Where the writer's periodic work stands.
#[derive(Default)]
pub struct Upkeep {
    /// The space that uses most, and what the next one used when that was found.
    pub largest: Option<(Arc<Space>, u64)>,
    /// Bytes that removals have left dead in the index since it was last compacted.
    pub freed_in_index: u64,
    pub is_unsynced: bool,
    pub has_unsynced_files: bool,
    /// Until then no tenant's budget or lifetime is looked at.
    pub next_visit: Option<Instant>,
    /// The tick of the last evictable content that left the disk.
    pub last_evictable: u64,
    synced_at: Millis,
    reopened_at: Millis,
    /// For each space: where its sweep stands, and when the last one ended.
    sweeps: HashMap<u32, (Option<Key>, Millis)>,
    clearing: Option<(u32, Key)>,
    wants_compaction: bool,
    compaction: Option<JoinHandle<()>>,
    sync: Option<JoinHandle<()>>,
}

impl Drop for Upkeep {
    fn drop(&mut self) {
        self.wait_for_threads();
    }
}

impl Upkeep {
    fn wait_for_threads(&mut self) {
        for thread in [self.compaction.take(), self.sync.take()].into_iter().flatten() {
            let _ = thread.join();
        }
    }
}

/// Runs slow work on the index beside the writer, unless the last of its kind is still running.
fn start(
    slot: &mut Option<JoinHandle<()>>,
    index: &Index,
    work: impl FnOnce(&Index) -> fjall::Result<()> + Send + 'static,
) -> bool {
    if slot.as_ref().is_some_and(|thread| !thread.is_finished()) {
        return false;
    }
    let index = index.clone();
    let run = move || {
        work(&index).unwrap_or_else(|error| tracing::warn!("upkeep of the index failed: {}", Error::from(error)))
    };
    *slot = std::thread::Builder::new().name("index".into()).spawn(run).ok();
    true
}

impl Writer {
    /// Says whether there is more to do right away.
    pub(super) fn tend(&mut self) -> bool {
        self.upkeep.largest = None;
        let step = self.watch_disk().and_then(|()| {
            let mut has_more = self.save_use()? | self.clear_dropped()? | self.fit_capacity(0)?;
            has_more |= self.visit_spaces()?;
            self.commit()?;
            self.sync_and_compact().map(|()| has_more)
        });
        step.unwrap_or(false)
    }

    /// Says whether a tenant is still over its budget. Steps can follow each other within milliseconds, which with
    /// thousands of tenants is too often to look at them all.
    fn visit_spaces(&mut self) -> Result<bool> {
        if self.upkeep.next_visit.is_some_and(|due| Instant::now() < due) {
            return Ok(false);
        }
        let (due, mut has_more, mut may_sweep) = (Instant::now() + TICK, false, SWEEP_STEP);
        for space in self.shared.spaces.live() {
            has_more |= self.fit_budget(&space, 0)?;
            may_sweep -= self.sweep(&space, may_sweep)?;
        }
        self.upkeep.next_visit = (!has_more).then_some(due);
        Ok(has_more)
    }

    fn watch_disk(&mut self) -> Result<()> {
        let room = self.shared.folder.check_room();
        if self.index.is_none() {
            if room.is_err() || time::now() < self.upkeep.reopened_at + SECOND {
                return Err(Error::Closed);
            }
            self.upkeep.reopened_at = time::now();
            // The old index still serves reads, and would be lost if a new one could not be opened.
            self.shared.folder.try_writing()?;
            self.reopen().inspect_err(|error| tracing::error!("cannot reopen the index: {error}"))?;
        }
        let had_trouble = std::mem::replace(&mut *self.shared.trouble.write(), room.clone().err()).is_some();
        match room {
            Err(error) if !had_trouble => tracing::error!("{error}"),
            Ok(()) if had_trouble => tracing::info!("taking writes again"),
            _ => {}
        }
        Ok(())
    }

    fn reopen(&mut self) -> Result<()> {
        let _ = self.commit();
        self.upkeep.wait_for_threads();
        let mut index = self.shared.index.write();
        *index = None;
        *index = Some(Index::open(&self.shared.folder)?);
        drop(index);
        // The commit that failed may have reached the disk after all.
        self.shared.recent.forget_entries();
        self.victims.clear();
        (self.upkeep.clearing, self.upkeep.last_evictable) = (None, 0);
        self.load()
    }

    /// Says whether more is due.
    pub(super) fn save_use(&mut self) -> Result<bool> {
        let due = self.shared.recent.take_unsaved(COMMIT_CHANGES);
        for (slot, latest) in &due {
            if let Some((space, mut entry)) = self.shared.spaces.numbered(slot.space).zip(self.entry(*slot)?) {
                latest.add_to(&mut entry);
                self.stage_entry(&space, *slot, Some(entry), false);
            }
        }
        self.commit().map(|()| !due.is_empty())
    }

    /// Deletes some of what purged and departed tenants left, and says whether there was any.
    pub(super) fn clear_dropped(&mut self) -> Result<bool> {
        let Some(space) = self.shared.spaces.dropped().into_iter().next() else { return Ok(false) };
        self.commit()?;
        let after = self.upkeep.clearing.filter(|(number, _)| *number == space.number).map(|(_, key)| key);
        let entries = self.index()?.scan(space.number, after).take(COMMIT_CHANGES / 2).collect::<Result<Vec<_>>>()?;
        for (key, entry) in &entries {
            self.remove(&space, *key, entry)?;
        }
        self.upkeep.clearing = entries.last().map(|(key, _)| (space.number, *key));
        if !entries.is_empty() {
            return self.commit().map(|()| true);
        }
        self.draft.notes.insert(Note::Space.key(&space.number.to_be_bytes()), None);
        self.post(&[]);
        self.commit()?;
        let _ = std::fs::remove_dir_all(self.shared.folder.hot_keys_path(space.number));
        self.victims.remove(&space.number);
        self.upkeep.sweeps.remove(&space.number);
        self.upkeep.wants_compaction |= self.upkeep.freed_in_index > 0;
        self.shared.spaces.forget(space.number);
        Ok(true)
    }

    /// Frees what has expired, which look-ups hide already. Says how many entries it read.
    fn sweep(&mut self, space: &Arc<Space>, most: usize) -> Result<usize> {
        let (now, ttl) = (time::now(), space.ttl());
        // Without a lifetime only tombstones expire.
        let every = if ttl == 0 { 24 * HOUR } else { (ttl / 8).clamp(SECOND / 4, HOUR) };
        let (after, ended_at) =
            *self.upkeep.sweeps.entry(space.number).or_insert((None, if ttl == 0 { now } else { 0 }));
        if most == 0 || (after.is_none() && now < ended_at + every) {
            return Ok(0);
        }
        let entries = self.index()?.scan(space.number, after).take(most).collect::<Result<Vec<_>>>()?;
        for (key, entry) in &entries {
            let has_expired =
                |entry: &Entry| Use::of(entry).has_expired(content_of(key, entry.value.as_ref()).is_none(), ttl, now);
            if has_expired(entry) {
                self.remove_if(space, *key, has_expired)?;
            }
        }
        let cursor = entries.last().filter(|_| entries.len() == most).map(|(key, _)| *key);
        self.upkeep.sweeps.insert(space.number, (cursor, now));
        Ok(entries.len())
    }

    fn sync_and_compact(&mut self) -> Result<()> {
        let (index, upkeep, now) = (self.index()?.clone(), &mut self.upkeep, time::now());
        let files = upkeep.has_unsynced_files.then(|| self.shared.folder.clone());
        let sync = move |index: &Index| {
            files.map_or(Ok(()), |folder| folder.sync())?;
            index.database.persist(fjall::PersistMode::SyncData)
        };
        if upkeep.is_unsynced && now >= upkeep.synced_at + 5 * SECOND && start(&mut upkeep.sync, &index, sync) {
            (upkeep.is_unsynced, upkeep.has_unsynced_files, upkeep.synced_at) = (false, false, now);
        }
        // Left alone, the index frees a removed value only when its part of the tree is next merged.
        let compact = |index: &Index| {
            [&index.small, &index.entries, &index.contents].into_iter().try_for_each(|keyspace| {
                keyspace.rotate_memtable_and_wait()?;
                // The first pass finds the dead values, and the second rewrites the files that hold them.
                (0..if keyspace.is_kv_separated() { 2 } else { 1 }).try_for_each(|_| keyspace.major_compact())
            })
        };
        let is_worth_it = upkeep.freed_in_index > (64 * MIB).max(index.small.disk_space() / 3);
        if (upkeep.wants_compaction || is_worth_it)
            && self.shared.trouble.read().is_none()
            && start(&mut upkeep.compaction, &index, compact)
        {
            (upkeep.wants_compaction, upkeep.freed_in_index) = (false, 0);
        }
        Ok(())
    }
}
