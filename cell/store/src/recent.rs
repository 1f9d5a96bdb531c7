//! Entries in memory, with their latest use.
//!
//! Telling a client "present" and choosing an entry for eviction both happen under the entry's shard lock, so neither
//! can overtake the other.

use std::sync::Arc;

use cellgate_model::time::{DAY, HOUR, MINUTE, Millis};
use cellgate_proto::{
    DigestFunction, Hash,
    v1::{Entry, Value},
};
use foldhash::{HashMap, HashSet};
use parking_lot::{Mutex, MutexGuard};
use quick_cache::unsync::Cache;

use crate::{Key, key::Slot};

/// How long Bazel trusts an answer of "present".
pub const LEASE: Millis = 3 * HOUR;
/// An entry in constant use is written this often, so the times on disk may be this much too old.
const SAVE_EVERY: Millis = 10 * MINUTE;
/// A tombstone is kept for as long as a cell that missed it may come back with the old value.
const TOMBSTONE_KEPT: Millis = 7 * DAY;
const MAX_ENTRIES: usize = 1 << 20;
/// About what an entry takes in memory.
const ENTRY_BYTES: u64 = 192;
const SHARDS: usize = 256;
/// Beyond this many in a shard, use stays in memory until the writer has caught up.
const UNSAVED_PER_SHARD: usize = 1024;

/// What a look-up does to the entries that it finds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Touch {
    None,
    Use,
    /// The client is told that they are present.
    Lease,
}

/// When an entry was last used and leased, and how often it was used.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Use {
    pub used_at: Millis,
    pub leased_at: Millis,
    pub uses: u32,
}

impl Use {
    pub fn of(entry: &Entry) -> Self {
        Self { used_at: entry.used_at, leased_at: entry.promised_at, uses: entry.uses }
    }

    pub fn max(self, other: Self) -> Self {
        Self {
            used_at: self.used_at.max(other.used_at),
            leased_at: self.leased_at.max(other.leased_at),
            uses: self.uses.max(other.uses),
        }
    }

    pub fn add_to(self, entry: &mut Entry) {
        Self { used_at: entry.used_at, leased_at: entry.promised_at, uses: entry.uses } = self.max(Self::of(entry));
    }

    pub fn is_leased(&self, now: Millis) -> bool {
        self.leased_at != 0 && now < self.leased_at + LEASE + SAVE_EVERY
    }

    pub fn has_expired(&self, is_tombstone: bool, ttl: Millis, now: Millis) -> bool {
        let ttl = if is_tombstone { TOMBSTONE_KEPT } else { ttl };
        ttl != 0 && now >= self.used_at + ttl && !self.is_leased(now)
    }
}

/// An entry that is present.
#[derive(Clone, Debug)]
pub struct Found {
    pub size: u64,
    /// Absent for a blob.
    pub value: Option<Arc<Value>>,
    pub(crate) content: Hash,
}

impl Found {
    /// `None` for a tombstone.
    pub fn of(key: &Key, entry: &Entry) -> Option<Self> {
        let content = content_of(key, entry.value.as_ref())?;
        Some(Self { size: entry.size, value: entry.value.clone().map(Arc::new), content })
    }

    /// What a value's bytes hash to.
    pub fn content_hash(&self) -> Hash {
        self.content
    }
}

/// The content that an entry holds; none if it is a tombstone.
pub(crate) fn content_of(key: &Key, value: Option<&Value>) -> Option<Hash> {
    match value {
        None => Some(key.hash),
        Some(value) => Some(Hash { function: DigestFunction::Sha256, bytes: value.sha256.as_ref().try_into().ok()? }),
    }
}

#[derive(Clone)]
struct Held {
    size: u64,
    value: Option<Arc<Value>>,
    latest: Use,
    saved_at: Millis,
    lease_saved: bool,
}

/// The entries in memory that share one lock.
pub(crate) struct Shard {
    held: Cache<Slot, Held>,
    unsaved: HashMap<Slot, Use>,
    /// Evicted by a commit that is still under way.
    leaving: HashSet<Slot>,
    /// Raised by every change, so that a reader notices if what it got from disk is outdated.
    pub changes: u64,
}

impl Shard {
    /// `None` if only the disk can tell.
    pub fn find(&mut self, slot: Slot, touch: Touch, ttl: Millis, now: Millis) -> Option<Option<Found>> {
        if !self.leaving.is_empty() && self.leaving.contains(&slot) {
            return Some(None);
        }
        let mut held = self.held.get_mut(&slot)?;
        let content = content_of(&slot.key, held.value.as_deref());
        let Some(content) = content.filter(|_| !held.latest.has_expired(false, ttl, now)) else { return Some(None) };
        if touch != Touch::None {
            held.latest.used_at = now;
            held.latest.uses = held.latest.uses.saturating_add(1);
            let leases = touch == Touch::Lease;
            if leases {
                held.latest.leased_at = now;
            }
            let save_every = if ttl == 0 { SAVE_EVERY } else { SAVE_EVERY.min(ttl / 4) };
            let is_due = now >= held.saved_at + save_every || (leases && !held.lease_saved);
            if is_due && self.unsaved.len() < UNSAVED_PER_SHARD {
                self.unsaved.insert(slot, held.latest);
                (held.saved_at, held.lease_saved) = (now, leases);
            }
        }
        Some(Some(Found { size: held.size, value: held.value.clone(), content }))
    }

    pub fn latest_use(&self, slot: &Slot) -> Use {
        let unsaved = self.unsaved.get(slot).copied().unwrap_or_default();
        self.held.peek(slot).map_or(unsaved, |held| held.latest.max(unsaved))
    }

    /// `entry` is what the disk holds.
    pub fn hold(&mut self, slot: Slot, entry: &Entry) {
        // A copy of the hash, or it would pin the buffer that it was decoded from.
        let value =
            entry.value.as_ref().map(|value| Arc::new(Value { sha256: value.sha256.to_vec().into(), ..*value }));
        let latest = self.latest_use(&slot).max(Use::of(entry));
        let lease_saved = entry.promised_at == entry.used_at;
        self.held.insert(slot, Held { size: entry.size, value, latest, saved_at: entry.used_at, lease_saved });
    }

    /// Hides an entry from this moment, ahead of the commit that removes it.
    pub fn mark_leaving(&mut self, slot: Slot) {
        self.leaving.insert(slot);
    }

    /// After a commit, or with `None` after a failed one too.
    pub fn settle(&mut self, slot: Slot, entry: Option<&Entry>) {
        self.changes += 1;
        if self.leaving.remove(&slot) || entry.is_none() {
            self.held.remove(&slot);
        }
        if let Some(entry) = entry {
            self.hold(slot, entry);
        }
    }
}

/// The entries in memory, of all tenants.
pub(crate) struct Recent(Box<[Mutex<Shard>]>);

impl Recent {
    pub fn new(bytes: u64) -> Self {
        let entries = MAX_ENTRIES.min((bytes / ENTRY_BYTES) as usize);
        let shard = || Shard {
            held: Cache::new(entries / SHARDS),
            unsaved: HashMap::default(),
            leaving: HashSet::default(),
            changes: 0,
        };
        Self((0..SHARDS).map(|_| shard().into()).collect())
    }

    pub fn shard(&self, slot: &Slot) -> MutexGuard<'_, Shard> {
        // Test clients send action digests that differ at one end only, and many tenants hold the same blob.
        self.0[(usize::from(slot.key.hash.bytes[0] ^ slot.key.hash.bytes[31]) + slot.space as usize) % SHARDS].lock()
    }

    /// Takes up to about `most` uses that are due to be written.
    pub fn take_unsaved(&self, most: usize) -> Vec<(Slot, Use)> {
        let mut taken = Vec::new();
        for shard in &self.0 {
            taken.extend(shard.lock().unsaved.extract_if(|_, _| true).take(most.div_ceil(SHARDS)));
        }
        taken
    }

    /// Makes all use that is newer than the disk's due, so that a restart keeps the order of eviction.
    pub fn make_all_due(&self) {
        for shard in &self.0 {
            let Shard { held, unsaved, .. } = &mut *shard.lock();
            let newer = held.iter().filter(|(_, held)| held.latest.used_at > held.saved_at);
            unsaved.extend(newer.map(|(slot, held)| (*slot, held.latest)));
        }
    }

    pub fn forget_entries(&self) {
        for shard in &self.0 {
            let mut shard = shard.lock();
            shard.changes += 1;
            shard.held.clear();
        }
    }
}
