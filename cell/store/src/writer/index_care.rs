//! Slow work on the index, done on threads beside the writer: syncing, flushing and compacting.

use std::{
    sync::Arc,
    thread::JoinHandle,
    time::{Duration, Instant},
};

use cellgate_proto::MIB;

use crate::{Error, Folder, Result, index::Index, workers::yield_to_serving};

const SYNC_EVERY: Duration = Duration::from_secs(5);

/// A thread for one kind of work, of which one runs at a time.
#[derive(Default)]
struct Background(Option<JoinHandle<()>>);

impl Background {
    fn is_busy(&self) -> bool {
        self.0.as_ref().is_some_and(|thread| !thread.is_finished())
    }

    fn start(&mut self, index: &Index, work: impl FnOnce(&Index) -> Result<()> + Send + 'static) {
        let index = index.clone();
        let run = move || work(&index).unwrap_or_else(|error| tracing::warn!("upkeep of the index failed: {error}"));
        self.0 = std::thread::Builder::new().name("index".into()).spawn(run).ok();
    }

    fn wait(&mut self) {
        let _ = self.0.take().map(JoinHandle::join);
    }
}

/// What the index is owed, and the threads that see to it.
#[derive(Default)]
pub struct IndexCare {
    /// Bytes that removals have left dead in the index since it was last compacted.
    pub dead_bytes: u64,
    pub is_unsynced: bool,
    pub has_unsynced_files: bool,
    synced_at: Option<Instant>,
    wants_compaction: bool,
    sync: Background,
    flush: Background,
    compaction: Background,
}

impl IndexCare {
    pub fn wait_for_threads(&mut self) {
        [&mut self.compaction, &mut self.flush, &mut self.sync].into_iter().for_each(Background::wait);
    }

    pub fn sync_if_due(&mut self, index: &Index, folder: &Arc<Folder>) {
        if !self.is_unsynced || self.synced_at.is_some_and(|at| at.elapsed() < SYNC_EVERY) || self.sync.is_busy() {
            return;
        }
        let files = std::mem::take(&mut self.has_unsynced_files).then(|| folder.clone());
        self.is_unsynced = false;
        self.synced_at = Some(Instant::now());
        self.sync.start(index, move |index| {
            files.map_or(Ok(()), |folder| folder.sync())?;
            index.sync_journals()
        });
    }

    /// Keeps the memtables within the store's memory.
    ///
    /// fjall syncs its journal before a flush, and holds up commits meanwhile. Syncing first leaves it little to do.
    pub fn flush_if_due(&mut self, index: &Index) {
        if self.flush.is_busy() || index.full_keyspaces().next().is_none() {
            return;
        }
        self.flush.start(index, |index| {
            index.sync_journals()?;
            index.full_keyspaces().try_for_each(|keyspace| keyspace.rotate_memtable().map(drop).map_err(Error::from))
        });
    }

    /// After a purge, whose data should leave the disk.
    pub fn want_compaction(&mut self) {
        self.wants_compaction |= self.dead_bytes > 0;
    }

    /// Left alone, the index frees a removed value only when its part of the tree is next merged.
    pub fn compact_if_due(&mut self, index: &Index) {
        let is_worth_it = self.dead_bytes > (64 * MIB).max(index.small.disk_space() / 3);
        if !(self.wants_compaction || is_worth_it) || self.compaction.is_busy() {
            return;
        }
        self.wants_compaction = false;
        self.dead_bytes = 0;
        self.compaction.start(index, |index| {
            yield_to_serving();
            for keyspace in [&index.small, &index.entries, &index.contents] {
                index.sync_journals()?;
                keyspace.rotate_memtable_and_wait()?;
                keyspace.major_compact()?;
                // The first pass finds the dead values, and the second rewrites the files that hold them.
                if keyspace.is_kv_separated() {
                    keyspace.major_compact()?;
                }
            }
            Ok(())
        });
    }
}

impl Drop for IndexCare {
    fn drop(&mut self) {
        self.wait_for_threads();
    }
}
