//! Slow work on the index, done on threads beside the writer: syncing, flushing, compacting, and rewriting the
//! removal log.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread::JoinHandle,
    time::{Duration, Instant},
};

use cellgate_proto::MIB;
use fjall::Keyspace;

use crate::{Error, Result, Shared, index::Index, priority, recovery};

const SYNC_EVERY: Duration = Duration::from_secs(5);
/// Between two tries at rewriting the removal log.
const RELIST_EVERY: Duration = Duration::from_secs(10);
const FLUSH_POLL: Duration = Duration::from_millis(10);

/// A thread for one kind of work, of which one runs at a time.
#[derive(Default)]
struct Background(Option<JoinHandle<()>>);

impl Background {
    fn is_busy(&self) -> bool {
        self.0.as_ref().is_some_and(|thread| !thread.is_finished())
    }

    fn start(
        &mut self,
        index: &Index,
        shared: &Arc<Shared>,
        work: impl FnOnce(&Index, &Shared) -> Result<()> + Send + 'static,
    ) {
        let (index, shared) = (index.clone(), shared.clone());
        let run = move || {
            // lsm-tree panics at some damage.
            let outcome = catch_unwind(AssertUnwindSafe(|| work(&index, &shared))).unwrap_or(Err(Error::IndexDamaged));
            if let Err(error) = outcome {
                tracing::warn!("upkeep of the index failed: {error}");
                shared.note_failure(&error);
            }
        };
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
    relisting: Background,
    relisted_at: Option<Instant>,
    /// Ends a rewrite of the removal log early.
    stop: Arc<AtomicBool>,
}

impl IndexCare {
    pub fn wait_for_threads(&mut self) {
        self.stop.store(true, Relaxed);
        [&mut self.relisting, &mut self.compaction, &mut self.flush, &mut self.sync]
            .into_iter()
            .for_each(Background::wait);
        self.stop.store(false, Relaxed);
    }

    pub fn sync_if_due(&mut self, index: &Index, shared: &Arc<Shared>) {
        if !self.is_unsynced || self.synced_at.is_some_and(|at| at.elapsed() < SYNC_EVERY) || self.sync.is_busy() {
            return;
        }
        let has_files = std::mem::take(&mut self.has_unsynced_files);
        self.is_unsynced = false;
        self.synced_at = Some(Instant::now());
        self.sync.start(index, shared, move |index, shared| {
            if has_files {
                shared.folder.sync()?;
            }
            index.sync_journals()?;
            Ok(shared.removals().sync()?)
        });
    }

    /// Keeps the memtables within the store's memory.
    ///
    /// fjall syncs its journal before a flush, and holds up commits meanwhile. Syncing first leaves it little to do.
    pub fn flush_if_due(&mut self, index: &Index, shared: &Arc<Shared>) {
        if self.flush.is_busy() || index.full_keyspaces().next().is_none() {
            return;
        }
        self.flush.start(index, shared, |index, _| {
            priority::lower_index_workers();
            index.sync_journals()?;
            index.full_keyspaces().try_for_each(|keyspace| keyspace.rotate_memtable().map(drop).map_err(Error::from))
        });
    }

    /// After a purge, whose data should leave the disk.
    pub fn want_compaction(&mut self) {
        self.wants_compaction |= self.dead_bytes > 0;
    }

    pub fn has_compaction_to_do(&self) -> bool {
        self.wants_compaction || self.compaction.is_busy()
    }

    /// Keeps the removal log whole, and no longer than it must be.
    pub fn relist_if_due(&mut self, index: &Index, shared: &Arc<Shared>) {
        let log = shared.removals();
        let is_due = log.is_lacking() || log.is_overgrown(index.entries.disk_space());
        let is_too_soon = self.relisting.is_busy() || self.relisted_at.is_some_and(|at| at.elapsed() < RELIST_EVERY);
        if !is_due || is_too_soon || shared.check_writable().is_err() {
            return;
        }
        self.relisted_at = Some(Instant::now());
        let stop = self.stop.clone();
        self.relisting.start(index, shared, move |index, shared| {
            priority::yield_to_serving();
            recovery::rewrite_removal_log(&shared.folder, index, &log, &stop)
        });
    }

    /// Left alone, the index frees a removed value only when its part of the tree is next merged.
    ///
    /// On a full disk only a purge has it tried, since it needs room before it makes any.
    pub fn compact_if_due(&mut self, index: &Index, shared: &Arc<Shared>) {
        let is_worth_it =
            shared.check_writable().is_ok() && self.dead_bytes > (64 * MIB).max(index.small.disk_space() / 3);
        if !(self.wants_compaction || is_worth_it) || self.compaction.is_busy() {
            return;
        }
        self.wants_compaction = false;
        self.dead_bytes = 0;
        self.compaction.start(index, shared, |index, _| {
            priority::yield_to_serving();
            for keyspace in [&index.small, &index.entries, &index.contents] {
                index.sync_journals()?;
                flush(index, keyspace)?;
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

/// fjall's own way to wait for a flush never returns if the flush fails.
fn flush(index: &Index, keyspace: &Keyspace) -> Result<()> {
    keyspace.rotate_memtable()?;
    while keyspace.sealed_memtable_count() > 0 {
        index.check_alive()?;
        std::thread::sleep(FLUSH_POLL);
    }
    Ok(())
}

impl Drop for IndexCare {
    fn drop(&mut self) {
        self.wait_for_threads();
    }
}
