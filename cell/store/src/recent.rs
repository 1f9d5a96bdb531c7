//! Entries in memory, with their latest use.
//!
//! Telling a client "present" and choosing an entry for eviction both happen under the entry's shard lock, so neither
//! can overtake the other.

use std::{
    collections::hash_map,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use cellgate_fair::FairCache;
use cellgate_model::time::{self, DAY, HOUR, MINUTE, Millis};
use cellgate_proto::{
    DigestFunction, Hash,
    v1::{Entry, Value},
};
use foldhash::{HashMap, HashSet};
use parking_lot::{Mutex, MutexGuard};

use crate::{Elsewhere, Key, budget::MemoryBudget, key::Slot};

/// How long Bazel trusts an answer of "present".
pub const LEASE: Millis = 3 * HOUR;
/// An entry in constant use is written this often, so the times on disk may be this much too old.
const SAVE_EVERY: Millis = 10 * MINUTE;
/// A tombstone is kept for as long as a cell that missed it may come back with the old value.
const TOMBSTONE_KEPT: Millis = 7 * DAY;
const SHARDS: usize = 256;
/// About what a blob's entry takes in memory, a value's, and a use that waits to be saved.
const BLOB_BYTES: u32 = 144;
const VALUE_BYTES: u32 = 256;
const UNSAVED_BYTES: u64 = 128;

/// Whether a lease that began at `since` still runs. The time on disk may be a little too old.
pub(crate) fn lease_holds(since: Millis, now: Millis) -> bool {
    now < since.saturating_add(LEASE + SAVE_EVERY)
}

/// A moment that lies far ahead was stamped by a wrong clock. It counts as long ago, or its entry would never leave.
pub(crate) fn credible(stamp: Millis, now: Millis) -> Millis {
    if stamp > now.saturating_add(LEASE) { 0 } else { stamp }
}

/// The later of two stamps of one entry, unless that one is not credible.
fn later(one: Millis, other: Millis) -> Millis {
    let (earlier, later) = (one.min(other), one.max(other));
    let is_wrong = earlier > 0 && later - earlier > LEASE && credible(later, time::now()) < earlier;
    if is_wrong { earlier } else { later }
}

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
            used_at: later(self.used_at, other.used_at),
            leased_at: later(self.leased_at, other.leased_at),
            uses: self.uses.max(other.uses),
        }
    }

    pub fn add_to(self, entry: &mut Entry) {
        Self { used_at: entry.used_at, leased_at: entry.promised_at, uses: entry.uses } = self.max(Self::of(entry));
    }

    /// Whether a client that was told of the entry may still count on it.
    pub fn is_leased(&self, now: Millis) -> bool {
        lease_holds(self.leased_at, now)
    }

    pub fn has_expired(&self, is_tombstone: bool, ttl: Option<Millis>, now: Millis) -> bool {
        let ttl = if is_tombstone { Some(TOMBSTONE_KEPT) } else { ttl };
        ttl.is_some_and(|ttl| now >= self.used_at.saturating_add(ttl)) && !self.is_leased(now)
    }
}

/// An entry that is present.
#[derive(Clone, Debug)]
pub struct Found {
    pub size: u64,
    /// Absent for a blob.
    pub value: Option<Arc<Value>>,
    pub(crate) content: Hash,
    elsewhere: Option<Arc<dyn Elsewhere>>,
}

impl Found {
    /// `None` for a tombstone.
    pub fn of(key: &Key, entry: &Entry) -> Option<Self> {
        let content = content_of(key, entry.value.as_ref())?;
        Some(Self { size: entry.size, value: entry.value.clone().map(Arc::new), content, elsewhere: None })
    }

    /// An entry that this cell could not store. Reading it reads `place`. `None` for a tombstone.
    pub fn at(key: &Key, place: Arc<dyn Elsewhere>) -> Option<Self> {
        let found = Self::of(key, place.entry())?;
        Some(Self { elsewhere: Some(place), ..found })
    }

    /// Where it is, if not in this cell.
    pub fn elsewhere(&self) -> Option<&dyn Elsewhere> {
        self.elsewhere.as_deref()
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

/// The uses of one shard that are due to be written.
struct Unsaved {
    uses: HashMap<Slot, Use>,
    /// Of all shards.
    total: Arc<AtomicUsize>,
    /// Beyond this total, use stays with its entry until the writer has caught up, and is lost if the entry leaves.
    max_total: usize,
}

impl Unsaved {
    /// Says whether there was room.
    fn add(&mut self, slot: Slot, latest: Use) -> bool {
        // Chance fills some shards well above the average. The bound on each is only for keys that were picked to collide.
        let has_room = self.total.load(Relaxed) < self.max_total && self.uses.len() < self.max_total / (SHARDS / 4);
        if has_room && self.uses.insert(slot, latest).is_none() {
            self.total.fetch_add(1, Relaxed);
        }
        has_room
    }
}

/// The entries in memory that share one lock.
pub(crate) struct Shard {
    held: FairCache<Key, Held>,
    unsaved: Unsaved,
    /// Evicted by a commit that is still under way.
    leaving: HashSet<Slot>,
    /// With the number of guards that pin each.
    pins: HashMap<Slot, u32>,
    /// Raised by every change, so that a reader notices if what it got from disk is outdated.
    pub changes: u64,
}

impl Shard {
    /// `None` if only the disk can tell.
    pub fn find(&mut self, slot: Slot, touch: Touch, ttl: Option<Millis>, now: Millis) -> Option<Option<Found>> {
        if !self.leaving.is_empty() && self.leaving.contains(&slot) {
            return Some(None);
        }
        let held = self.held.get(slot.space, &slot.key)?;
        let Some(content) = content_of(&slot.key, held.value.as_deref()) else { return Some(None) };
        if held.latest.has_expired(false, ttl, now) && !self.pins.contains_key(&slot) {
            return Some(None);
        }
        if touch != Touch::None {
            held.latest.used_at = now;
            held.latest.uses = held.latest.uses.saturating_add(1);
            let leases = touch == Touch::Lease;
            if leases {
                held.latest.leased_at = now;
            }
            let save_every = ttl.map_or(SAVE_EVERY, |ttl| SAVE_EVERY.min(ttl / 4));
            let is_due = now.abs_diff(held.saved_at) >= save_every || (leases && !held.lease_saved);
            if is_due && self.unsaved.add(slot, held.latest) {
                held.saved_at = now;
                held.lease_saved = leases;
            }
        }
        Some(Some(Found { size: held.size, value: held.value.clone(), content, elsewhere: None }))
    }

    pub fn is_held(&self, slot: &Slot) -> bool {
        self.held.peek(slot.space, &slot.key).is_some()
    }

    pub fn latest_use(&self, slot: &Slot) -> Use {
        let unsaved = self.unsaved.uses.get(slot).copied().unwrap_or_default();
        self.held.peek(slot.space, &slot.key).map_or(unsaved, |held| held.latest.max(unsaved))
    }

    /// `entry` is what the disk holds.
    pub fn hold(&mut self, slot: Slot, entry: &Entry) {
        // A copy of the hash, or it would pin the buffer that it was decoded from.
        let value =
            entry.value.as_ref().map(|value| Arc::new(Value { sha256: value.sha256.to_vec().into(), ..*value }));
        let weight = if value.is_some() { VALUE_BYTES } else { BLOB_BYTES };
        let latest = self.latest_use(&slot).max(Use::of(entry));
        let lease_saved = entry.promised_at == entry.used_at;
        let held = Held { size: entry.size, value, latest, saved_at: entry.used_at, lease_saved };
        // Without its latest use, an entry that has left memory would be evicted too early.
        self.held.insert(slot.space, slot.key, held, weight, |space, key, evicted| {
            if evicted.latest.used_at > evicted.saved_at {
                self.unsaved.add(Slot { space, key }, evicted.latest);
            }
        });
    }

    /// Hides an entry from this moment, ahead of the commit that removes it.
    pub fn mark_leaving(&mut self, slot: Slot) {
        self.leaving.insert(slot);
    }

    /// After a commit, or with `None` after a failed one too.
    pub fn settle(&mut self, slot: Slot, entry: Option<&Entry>) {
        self.changes += 1;
        if self.leaving.remove(&slot) || entry.is_none() {
            self.held.remove(slot.space, &slot.key);
        }
        if let Some(entry) = entry {
            self.hold(slot, entry);
        }
    }

    pub fn pin(&mut self, slot: Slot) {
        *self.pins.entry(slot).or_default() += 1;
    }

    pub fn unpin(&mut self, slot: Slot) {
        if let hash_map::Entry::Occupied(mut guards) = self.pins.entry(slot) {
            *guards.get_mut() -= 1;
            if *guards.get() == 0 {
                guards.remove();
            }
        }
    }

    pub fn is_pinned(&self, slot: &Slot) -> bool {
        self.pins.contains_key(slot)
    }
}

/// The entries in memory, of all tenants.
pub(crate) struct Recent {
    shards: Box<[Mutex<Shard>]>,
    unsaved: Arc<AtomicUsize>,
    max_unsaved: usize,
    /// The shard whose uses are saved next.
    next_to_save: AtomicUsize,
}

impl Recent {
    pub fn new(budget: &MemoryBudget) -> Self {
        let unsaved = Arc::<AtomicUsize>::default();
        let max_unsaved = (budget.unsaved_uses / UNSAVED_BYTES) as usize;
        let shard = || Shard {
            held: FairCache::new(budget.entries / SHARDS as u64),
            unsaved: Unsaved { uses: HashMap::default(), total: unsaved.clone(), max_total: max_unsaved },
            leaving: HashSet::default(),
            pins: HashMap::default(),
            changes: 0,
        };
        Self { shards: (0..SHARDS).map(|_| shard().into()).collect(), unsaved, max_unsaved, next_to_save: 0.into() }
    }

    pub fn shard(&self, slot: &Slot) -> MutexGuard<'_, Shard> {
        // Test clients send action digests that differ at one end only, and many tenants hold the same blob.
        let number = usize::from(slot.key.hash.bytes[0] ^ slot.key.hash.bytes[31]) + slot.space as usize;
        self.shards[number % SHARDS].lock()
    }

    /// Whether so many uses wait to be written that further ones may soon be lost.
    pub fn is_behind(&self) -> bool {
        self.unsaved.load(Relaxed) > self.max_unsaved / 2
    }

    /// Takes up to `most` uses that are due to be written. Fewer means that there are no more.
    pub fn take_unsaved(&self, most: usize) -> Vec<(Slot, Use)> {
        let mut taken = Vec::new();
        for _ in 0..SHARDS {
            let mut shard = self.shards[self.next_to_save.fetch_add(1, Relaxed) % SHARDS].lock();
            taken.extend(shard.unsaved.uses.extract_if(|_, _| true).take(most - taken.len()));
            if taken.len() == most {
                break;
            }
        }
        self.unsaved.fetch_sub(taken.len(), Relaxed);
        taken
    }

    /// Makes all use that is newer than the disk's due, so that a restart keeps the order of eviction.
    pub fn make_all_due(&self) {
        for shard in &self.shards {
            let Shard { held, unsaved, .. } = &mut *shard.lock();
            unsaved.max_total = usize::MAX;
            for (space, key, held) in held.iter().filter(|(_, _, held)| held.latest.used_at > held.saved_at) {
                unsaved.add(Slot { space, key: *key }, held.latest);
            }
        }
    }

    pub fn forget_entries(&self) {
        for shard in &self.shards {
            let mut shard = shard.lock();
            shard.changes += 1;
            shard.held.clear();
        }
    }
}
