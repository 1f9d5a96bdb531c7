//! Each tenant's share of the store.
//!
//! Entries are keyed by a space's number, not by the tenant's name. So a purge takes effect at once, by giving the
//! name a new number, and the old entries are deleted at leisure.

use std::{
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use cellgate_model::{
    EvictionPolicy, PurgeMark, Tenant, TenantName,
    time::{self, Millis},
};
use cellgate_proto::v1::Entry;
use foldhash::HashMap;
use parking_lot::{Mutex, RwLock};
use tokio::sync::broadcast;

use crate::{
    Key,
    eviction_ages::EvictionAges,
    index::SpaceRecord,
    pools::{Pools, Shares},
};

/// Commits that a follower may be behind before it has to start over.
const FEED_COMMITS: usize = 8192;
/// A cell that a tenant has left frees its data within this time, unless the tenant comes back.
const RELEASED_WITHIN: Millis = 10 * time::SECOND;

/// The entries of one tenant that one commit wrote.
#[derive(Debug)]
pub struct Change {
    /// Counts the commits that changed content, since the cell started. One that only notes use repeats the last.
    pub position: u64,
    pub entries: Vec<(Key, Entry)>,
}

/// What one tenant has in the store.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Usage {
    /// With unfinished uploads.
    pub used_bytes: u64,
    pub entries: u64,
    pub evictions: u64,
    /// Evictions of entries that a client was told are present, or that were pinned.
    pub broken_promises: u64,
    /// How long the entries that lately left for lack of room had gone unused. `None` if none left in the last hour.
    pub eviction_age: Option<Duration>,
    /// Data from before a purge or a move is still being deleted.
    pub clearing: bool,
    /// The purge that what is held comes after. `None` if nothing is held.
    pub purge_mark: Option<PurgeMark>,
    /// The `Change::position` of the latest commit.
    pub position: u64,
}

/// One tenant's settings and totals, from one purge to the next.
pub(crate) struct Space {
    pub number: u32,
    pub tenant: TenantName,
    pub purge_mark: PurgeMark,
    pub dropped: AtomicBool,
    budget_bytes: AtomicU64,
    ttl: AtomicU64,
    policy: RwLock<EvictionPolicy>,
    /// Until then another cell may hold older values, which it would offer in place of evicted ones.
    moving_until: AtomicU64,
    pub used_bytes: AtomicU64,
    pub entries: AtomicU64,
    /// Of unfinished uploads, as they are charged.
    pub staged_bytes: AtomicU64,
    /// Of unfinished uploads, as the disk holds them.
    pub staged_on_disk: AtomicU64,
    pub shares: Shares,
    pub evictions: AtomicU64,
    pub broken_promises: AtomicU64,
    pub eviction_ages: Mutex<EvictionAges>,
    pub position: AtomicU64,
    pub feed: OnceLock<broadcast::Sender<Arc<Change>>>,
}

impl Space {
    fn new(number: u32, tenant: TenantName, purge_mark: PurgeMark, pools: &Pools) -> Self {
        Self {
            shares: pools.shares(&tenant),
            number,
            tenant,
            purge_mark,
            dropped: false.into(),
            budget_bytes: u64::MAX.into(),
            ttl: Millis::MAX.into(),
            policy: RwLock::default(),
            moving_until: 0.into(),
            used_bytes: 0.into(),
            entries: 0.into(),
            staged_bytes: 0.into(),
            staged_on_disk: 0.into(),
            evictions: 0.into(),
            broken_promises: 0.into(),
            eviction_ages: Mutex::default(),
            position: 1.into(),
            feed: OnceLock::new(),
        }
    }

    fn configure(&self, record: &Tenant) {
        self.budget_bytes.store(record.budget_bytes.unwrap_or(u64::MAX), Relaxed);
        self.ttl.store(record.ttl.map_or(Millis::MAX, time::millis_of), Relaxed);
        *self.policy.write() = record.eviction_policy;
        let placed = &record.placement;
        // An import from an external cell has a set end, and brings no value's age.
        let is_copying = placed.incoming.is_some() || placed.sources.iter().any(|source| source.until.is_none());
        let left = placed.formers.iter().map(|former| former.since.millis() + RELEASED_WITHIN).max();
        self.moving_until.store(if is_copying { Millis::MAX } else { left.unwrap_or(0) }, Relaxed);
    }

    pub fn is_moving(&self, now: Millis) -> bool {
        now < self.moving_until.load(Relaxed)
    }

    pub fn budget_bytes(&self) -> u64 {
        self.budget_bytes.load(Relaxed)
    }

    /// `None` if entries never expire.
    pub fn ttl(&self) -> Option<Millis> {
        Some(self.ttl.load(Relaxed)).filter(|ttl| *ttl != Millis::MAX)
    }

    pub fn policy(&self) -> EvictionPolicy {
        *self.policy.read()
    }

    pub fn is_dropped(&self) -> bool {
        self.dropped.load(Relaxed)
    }

    pub fn subscribe(&self) -> broadcast::Receiver<Arc<Change>> {
        self.feed.get_or_init(|| broadcast::Sender::new(FEED_COMMITS)).subscribe()
    }

    pub fn record(&self) -> SpaceRecord {
        SpaceRecord {
            tenant: self.tenant.to_string(),
            purge_mark: self.purge_mark.0,
            dropped: self.is_dropped(),
            used_bytes: self.used_bytes.load(Relaxed),
            entries: self.entries.load(Relaxed),
        }
    }
}

#[derive(Default)]
struct Tables {
    live: HashMap<TenantName, Arc<Space>>,
    dropped: Vec<Arc<Space>>,
    by_number: HashMap<u32, Arc<Space>>,
    last_number: u32,
}

impl Tables {
    fn drop_named(&mut self, tenant: &str) {
        if let Some(space) = self.live.remove(tenant) {
            space.dropped.store(true, Relaxed);
            self.dropped.push(space);
        }
    }

    fn add(&mut self, space: Space) -> Arc<Space> {
        let space = Arc::new(space);
        self.drop_named(space.tenant.as_str());
        self.last_number = self.last_number.max(space.number);
        self.by_number.insert(space.number, space.clone());
        self.live.insert(space.tenant.clone(), space.clone());
        space
    }
}

/// All spaces of the store, by tenant and by number.
pub(crate) struct Spaces {
    tables: RwLock<Tables>,
    pools: Pools,
}

impl Spaces {
    pub fn new(pools: Pools) -> Self {
        Self { tables: RwLock::default(), pools }
    }

    /// Takes a saved space into use, or resets one in use to what was saved. Call it in the order of the numbers.
    pub fn load(&self, number: u32, record: &SpaceRecord) -> Option<Arc<Space>> {
        let mut tables = self.tables.write();
        let space = match tables.by_number.get(&number) {
            Some(space) => space.clone(),
            None => {
                let space = tables.add(Space::new(
                    number,
                    record.tenant.parse().ok()?,
                    PurgeMark(record.purge_mark),
                    &self.pools,
                ));
                if record.dropped {
                    tables.drop_named(&record.tenant);
                }
                space
            }
        };
        space.used_bytes.store(record.used_bytes, Relaxed);
        space.entries.store(record.entries, Relaxed);
        Some(space)
    }

    /// Gives no new space a number up to this one.
    pub fn skip_numbers(&self, last: u32) {
        let mut tables = self.tables.write();
        tables.last_number = tables.last_number.max(last);
    }

    pub fn open(&self, tenant: &TenantName, record: &Tenant) -> Arc<Space> {
        let current =
            |tables: &Tables| tables.live.get(tenant).filter(|space| space.purge_mark >= record.purge_mark).cloned();
        if let Some(space) = current(&self.tables.read()) {
            return space;
        }
        let mut tables = self.tables.write();
        current(&tables).unwrap_or_else(|| {
            let space = Space::new(tables.last_number + 1, tenant.clone(), record.purge_mark, &self.pools);
            space.configure(record);
            tables.add(space)
        })
    }

    pub fn configure(&self, record: &Tenant) {
        let mut tables = self.tables.write();
        match tables.live.get(record.name.as_str()) {
            Some(space) if space.purge_mark < record.purge_mark => tables.drop_named(record.name.as_str()),
            Some(space) => space.configure(record),
            None => {}
        }
    }

    pub fn drop_named(&self, tenant: &str) {
        self.tables.write().drop_named(tenant);
    }

    /// Once a dropped space is empty.
    pub fn forget(&self, number: u32) {
        let mut tables = self.tables.write();
        tables.by_number.remove(&number);
        tables.dropped.retain(|space| space.number != number);
    }

    pub fn numbered(&self, number: u32) -> Option<Arc<Space>> {
        self.tables.read().by_number.get(&number).cloned()
    }

    pub fn live(&self) -> Vec<Arc<Space>> {
        self.tables.read().live.values().cloned().collect()
    }

    pub fn first_dropped(&self) -> Option<Arc<Space>> {
        self.tables.read().dropped.first().cloned()
    }

    pub fn dropped(&self) -> Vec<Arc<Space>> {
        self.tables.read().dropped.clone()
    }

    pub fn usage(&self, tenant: &TenantName) -> Usage {
        let tables = self.tables.read();
        let clearing = tables.dropped.iter().any(|space| space.tenant == *tenant);
        tables.live.get(tenant).map_or(Usage { clearing, ..Usage::default() }, |space| Usage {
            used_bytes: space.used_bytes.load(Relaxed) + space.staged_bytes.load(Relaxed),
            entries: space.entries.load(Relaxed),
            evictions: space.evictions.load(Relaxed),
            broken_promises: space.broken_promises.load(Relaxed),
            eviction_age: space.eviction_ages.lock().median(time::now()),
            clearing,
            purge_mark: Some(space.purge_mark),
            position: space.position.load(Relaxed),
        })
    }
}
