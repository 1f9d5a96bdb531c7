//! A cell's disk store: entries for each tenant, over content that is stored once.
//!
//! One thread makes every change (`writer`), so budgets and reference counts need no locks and concurrent writes share
//! a commit. Reads go through memory first (`recent`). docs/storage.md describes the files.

mod bucket_tier;
mod budget;
mod content;
mod error;
mod eviction_ages;
mod expiry;
mod folder;
pub mod fsck;
mod holdings;
mod hot_keys;
mod index;
mod key;
mod lookup;
mod pin;
mod pools;
mod priority;
mod reaper;
mod recent;
mod recovery;
mod removals;
mod reserve;
mod space;
mod stamp;
mod tenant;
#[cfg(test)]
mod tests;
mod workers;
mod writer;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicI64, AtomicU64, Ordering::Relaxed},
        mpsc,
    },
    thread::JoinHandle,
};

use cellgate_model::{Tenant, TenantName, token::Verified};
use cellgate_proto::{Hash, MIB};
use foldhash::HashSet;
use parking_lot::{Mutex, RwLock};
use tokio::sync::oneshot;

pub use self::{
    bucket_tier::Bucket,
    content::{Elsewhere, Encoding, Incoming, Reader, Staged, Upload},
    error::{Error, Result},
    folder::Folder,
    holdings::Holding,
    key::{Key, Kind},
    pin::Pinned,
    recent::{Found, LEASE, Touch},
    space::{Change, Usage},
    tenant::{Origin, TenantStore},
};
use self::{
    budget::MemoryBudget,
    content::Memory,
    expiry::ExpiryClock,
    hot_keys::HotKeys,
    index::Index,
    pools::Pools,
    reaper::Reaper,
    recent::Recent,
    recovery::Scrutiny,
    removals::RemovalLog,
    space::{Space, Spaces},
    workers::Threads,
    writer::{Job, Op, Write, Writer},
};

/// What the store's handles and threads have in common.
struct Shared {
    folder: Arc<Folder>,
    /// `None` while it is being reopened after a failed write.
    index: RwLock<Option<Index>>,
    removals: RwLock<Arc<RemovalLog>>,
    /// Set by whoever meets the damage. The writer then repairs it.
    is_index_damaged: AtomicBool,
    spaces: Spaces,
    recent: Arc<Recent>,
    expiry: ExpiryClock,
    memory: Memory,
    /// Content that failed its checksum. Entries that point to it count as missing until an upload heals it.
    damaged: RwLock<HashSet<Hash>>,
    any_damaged: AtomicBool,
    /// Of the index, from the opening on.
    repairs: AtomicU64,
    budget: MemoryBudget,
    threads: Arc<Threads>,
    reaper: Reaper,
    hot_keys: HotKeys,
    bucket_tier: Option<bucket_tier::BucketTier>,
    ops: mpsc::Sender<Op>,
    /// What content and entries take on this disk.
    stored_bytes: AtomicU64,
    /// What unfinished uploads take on this disk.
    staged_bytes: AtomicU64,
    /// How many tenants have a part in that.
    uploading_tenants: AtomicI64,
    capacity_bytes: AtomicU64,
    /// Why writes are refused just now.
    trouble: RwLock<Option<Error>>,
    closing: AtomicBool,
    metrics: Metrics,
}

/// The counters that several parts of the store add to.
struct Metrics {
    index_reads: metrics::Counter,
    damaged: metrics::Counter,
    warmed: metrics::Counter,
}

/// A cell's open store. Dropping it closes it.
pub struct Store {
    shared: Arc<Shared>,
    default_capacity: u64,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

/// How full the cell's disk is, and whether it takes writes.
pub struct Disk {
    /// With `staged_bytes`, which are those of unfinished uploads.
    pub stored_bytes: u64,
    pub staged_bytes: u64,
    pub capacity_bytes: u64,
    pub free_bytes: u64,
    pub trouble: Option<String>,
}

impl Store {
    /// Blocks. With a `bucket` and a new folder, it first restores the index from the bucket.
    ///
    /// Its caches, memtables and buffers are all sized from `memory_bytes`.
    pub fn open(folder: Arc<Folder>, bucket: Option<Box<dyn Bucket>>, memory_bytes: u64) -> Result<Self> {
        let (ops, queue) = mpsc::channel();
        let cell = folder.cell().to_string();
        let budget = MemoryBudget::new(memory_bytes);
        folder.clear_staging()?;
        folder.mend_markers().unwrap_or_else(|error| tracing::warn!("cannot write the folder's FORMAT files: {error}"));
        let opened = recovery::open(&folder, &budget, Scrutiny::Quick)?;
        let shared = Arc::new(Shared {
            index: RwLock::new(Some(opened.index.clone())),
            removals: RwLock::new(opened.log.clone()),
            is_index_damaged: false.into(),
            spaces: Spaces::new(Pools::new(&budget)),
            recent: Recent::new(&budget).into(),
            expiry: ExpiryClock::open(folder.path()),
            memory: Memory::new(budget.content),
            damaged: RwLock::default(),
            any_damaged: false.into(),
            repairs: 0.into(),
            budget,
            threads: Threads::new().into(),
            reaper: Reaper::start()?,
            hot_keys: HotKeys::default(),
            bucket_tier: bucket.map(|bucket| bucket_tier::BucketTier::new(bucket, folder.cell())),
            ops,
            stored_bytes: 0.into(),
            staged_bytes: 0.into(),
            uploading_tenants: 0.into(),
            capacity_bytes: u64::MAX.into(),
            trouble: RwLock::default(),
            closing: false.into(),
            metrics: Metrics {
                index_reads: metrics::counter!("cellgate_cell_index_reads_total", "cell" => cell.clone()),
                damaged: metrics::counter!("cellgate_cell_damaged_total", "cell" => cell.clone()),
                warmed: metrics::counter!("cellgate_cell_warmed_keys_total", "cell" => cell),
            },
            folder,
        });
        let mut writer = Writer::recover(shared.clone())?;
        writer.note_opened(&opened);
        drop(opened);
        bucket_tier::attach(&shared, &mut writer)?;
        // A disk that others have filled is no reason to evict.
        let stored = shared.stored_bytes.load(Relaxed);
        let default_capacity = ((stored + shared.folder.free_bytes()) / 10 * 8).max(stored + 16 * MIB);

        let spawn =
            |name: &str, work: Box<dyn FnOnce() + Send>| std::thread::Builder::new().name(name.into()).spawn(work);
        let (for_keys, for_tier) = (shared.clone(), shared.clone());
        // In the order in which they must end.
        let mut threads = vec![spawn("hot-keys", Box::new(move || hot_keys::run(&for_keys)))?];
        if shared.bucket_tier.is_some() {
            threads.push(spawn("bucket-tier", Box::new(move || bucket_tier::run(&for_tier)))?);
        }
        threads.push(spawn("writer", Box::new(move || writer.run(&queue)))?);
        Ok(Self { shared, default_capacity, threads: threads.into() })
    }

    pub fn folder(&self) -> &Folder {
        &self.shared.folder
    }

    /// The only way to a tenant's data. `record` is the token's tenant, as topology has it.
    pub fn tenant(&self, token: &Verified, record: &Tenant) -> TenantStore {
        TenantStore::new(&self.shared, self.shared.spaces.open(token.tenant(), record), token, record)
    }

    /// Applies the cell's capacity, if one is set, and each tenant's budget, expiry and purge.
    pub fn configure<'a>(&self, capacity_bytes: Option<u64>, tenants: impl Iterator<Item = &'a Tenant>) {
        self.shared.capacity_bytes.store(capacity_bytes.unwrap_or(self.default_capacity), Relaxed);
        tenants.for_each(|record| self.shared.spaces.configure(record));
        self.shared.send(Op::Tend);
    }

    /// Frees everything of a tenant that has left this cell.
    pub fn release(&self, tenant: &TenantName) {
        self.shared.spaces.drop_named(tenant.as_str());
        self.shared.send(Op::Tend);
    }

    pub fn usage(&self, tenant: &TenantName) -> Usage {
        self.shared.spaces.usage(tenant)
    }

    pub fn disk(&self) -> Disk {
        let shared = &self.shared;
        let bucket_trouble = || shared.bucket_tier.as_ref()?.trouble();
        Disk {
            stored_bytes: shared.stored_bytes.load(Relaxed) + shared.staged_bytes.load(Relaxed),
            staged_bytes: shared.staged_bytes.load(Relaxed),
            capacity_bytes: shared.capacity_bytes.load(Relaxed),
            free_bytes: shared.folder.free_bytes(),
            trouble: shared.trouble.read().clone().or_else(bucket_trouble).map(|error| error.to_string()),
        }
    }

    /// Blocks until what is only in memory is saved.
    pub fn close(&self) {
        self.shared.closing.store(true, Relaxed);
        let mut threads = self.threads.lock().drain(..).collect::<Vec<_>>().into_iter().peekable();
        while let Some(thread) = threads.next() {
            if threads.peek().is_none() {
                self.shared.send(Op::Close);
            }
            thread.thread().unpark();
            let _ = thread.join();
        }
        self.shared.index.write().take();
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        self.close();
    }
}

impl Shared {
    /// After the store is closed nothing is sent, which a waiting caller learns from its dropped reply.
    fn send(&self, op: Op) {
        let _ = self.ops.send(op);
    }

    /// Returns once these writes are committed, and all that the tenant began before.
    async fn commit(&self, space: &Arc<Space>, writes: Vec<Write>) -> Result<()> {
        let place = space.shares.write_places.acquire(1).await;
        let (reply, outcome) = oneshot::channel();
        self.send(Op::Write(Job::new(space.clone(), writes, reply, place)));
        outcome.await.map_err(|_| Error::Closed)?
    }

    /// Blocks.
    fn with_index<T>(&self, read: impl FnOnce(&Index) -> Result<T>) -> Result<T> {
        let index = self.index.read_recursive();
        read(index.as_ref().ok_or(Error::Closed)?).inspect_err(|error| self.note_failure(error))
    }

    /// Has the index repaired, if that is what the failure calls for.
    fn note_failure(&self, error: &Error) {
        if matches!(error, Error::IndexDamaged) && !self.is_index_damaged.swap(true, Relaxed) {
            self.send(Op::Tend);
        }
    }

    fn removals(&self) -> Arc<RemovalLog> {
        self.removals.read().clone()
    }

    fn check_writable(&self) -> Result<()> {
        self.trouble.read().clone().map_or(Ok(()), Err)
    }
}
