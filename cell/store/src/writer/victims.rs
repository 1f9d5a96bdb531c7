//! Which of a tenant's entries go next.
//!
//! Keys are hashes, so any run of them is a fair sample. A refill reads one run and keeps the worst sixteenth, which
//! makes an eviction cost the same at any size, a use cost no reordering, and a change of policy take effect at once.
//! For a tenant that fits in one run the order is exact.

use std::collections::BTreeSet;

use cellgate_model::{
    EvictionPolicy,
    time::{self, MINUTE, Millis},
};
use cellgate_proto::v1::Entry;

use crate::{
    Key, Result,
    index::Index,
    key::Slot,
    recent::{Recent, Use, content_of},
};

const RUN: usize = 8192;
const KEPT: usize = RUN / 16;
/// Leases run out, which changes ranks without any write.
const GOOD_FOR: Millis = 5 * MINUTE;

/// An entry's place in the order of eviction. The lowest goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank {
    pub is_protected: bool,
    order: (u64, u64),
}

impl Rank {
    const HIGHEST: Self = Self { is_protected: true, order: (u64::MAX, u64::MAX) };

    pub fn of(key: &Key, entry: &Entry, policy: EvictionPolicy, now: Millis) -> Self {
        if content_of(key, entry.value.as_ref()).is_none() {
            return Self { is_protected: true, order: (u64::MAX, entry.created_at) };
        }
        if Use::of(entry).is_leased(now) {
            return Self { is_protected: true, order: (entry.promised_at, 0) };
        }
        let order = match policy {
            EvictionPolicy::Lru => (entry.used_at, 0),
            EvictionPolicy::Lfu => (entry.uses.into(), entry.used_at),
            EvictionPolicy::Fifo => (entry.created_at, 0),
        };
        Self { is_protected: false, order }
    }
}

/// The entries of one tenant that are next to be evicted.
pub struct Victims {
    pub policy: EvictionPolicy,
    lowest: BTreeSet<(Rank, Key)>,
    /// No entry of the sample that ranks below this is missing from `lowest`.
    horizon: Option<Rank>,
    /// How many `lowest` may hold.
    room: usize,
    sampled_at: Millis,
    cursor: Option<Key>,
    /// The count that a new entry starts with: one more than the last victim's. Otherwise under LFU each new entry
    /// would be the next to go, and old counts would never lose their weight.
    pub first_uses: u32,
}

impl Victims {
    pub fn new(policy: EvictionPolicy) -> Self {
        Self { policy, lowest: BTreeSet::new(), horizon: None, room: KEPT, sampled_at: 0, cursor: None, first_uses: 0 }
    }

    /// Keeps the sample right as entries are written and used.
    pub fn offer(&mut self, key: Key, entry: &Entry) {
        self.keep(Rank::of(&key, entry, self.policy, time::now()), key);
    }

    pub fn keep(&mut self, rank: Rank, key: Key) {
        if Some(rank) <= self.horizon {
            self.lowest.insert((rank, key));
            self.trim();
        }
    }

    pub fn note_evicted(&mut self, rank: Rank) {
        if self.policy == EvictionPolicy::Lfu && !rank.is_protected {
            self.first_uses = u32::try_from(rank.order.0 + 1).unwrap_or(u32::MAX);
        }
    }

    fn trim(&mut self) {
        while self.lowest.len() > self.room {
            self.horizon = self.lowest.pop_last().map(|(rank, _)| rank);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.lowest.is_empty()
    }

    /// The entry may have been used or removed since it was ranked.
    pub fn pop(&mut self, now: Millis) -> Option<(Rank, Key)> {
        self.lowest.pop_first().filter(|_| now < self.sampled_at + GOOD_FOR)
    }

    /// Reads on past one run while it has found too few unprotected entries, so those go first wherever they are.
    /// If that takes it through the whole tenant, it keeps a sixteenth of that, so an eviction still costs the same.
    pub fn refill(&mut self, index: &Index, recent: &Recent, space: u32, now: Millis) -> Result<()> {
        (self.lowest, self.horizon, self.sampled_at) = (BTreeSet::new(), Some(Rank::HIGHEST), now);
        let (start, mut unprotected) = (self.cursor, 0);
        let is_before_start =
            move |item: &Result<(Key, Entry)>| item.as_ref().map_or(true, |(key, _)| Some(*key) <= start);
        let round = index.scan(space, start).chain(index.scan(space, None).take_while(is_before_start));
        for (count, item) in round.enumerate() {
            let (key, mut entry) = item?;
            let slot = Slot { space, key };
            recent.shard(&slot).latest_use(&slot).add_to(&mut entry);
            let rank = Rank::of(&key, &entry, self.policy, now);
            unprotected += usize::from(!rank.is_protected);
            (self.room, self.cursor) = (KEPT.max(count / 16), Some(key));
            self.keep(rank, key);
            if count >= RUN && unprotected > KEPT {
                // The protected ones go back out: the rest of the tenant may hold others that go before them.
                self.room = KEPT;
                self.trim();
                break;
            }
        }
        Ok(())
    }
}
