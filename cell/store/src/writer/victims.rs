//! Which of a tenant's entries go next.
//!
//! Keys are hashes, so any run of them is a fair sample. A refill reads one run and keeps the worst sixteenth, which
//! makes an eviction cost the same at any size, a use cost no reordering, and a change of policy take effect at once.
//! For a tenant that fits in one run the order is exact.

use std::collections::BTreeSet;

use cellgate_model::{
    EvictionPolicy,
    time::{MINUTE, Millis, SECOND},
};
use cellgate_proto::v1::Entry;

use super::rank::{Rank, Standing};
use crate::{Key, Result, index::Index, key::Slot, recent::Recent};

const RUN: usize = 8192;
const KEPT: usize = RUN / 16;
/// A run goes on up to here while it has found some entries without a lease, but too few. Finding none in a whole
/// run shows that leases alone fill the tenant, or all but a thousandth of it.
const LONGEST_RUN: usize = 8 * RUN;
/// Leases run out, which changes ranks without any write.
const GOOD_FOR: Millis = 5 * MINUTE;
/// For a sample of pinned entries and tombstones, since anything else that turns up goes before them.
const LAST_RESORT_GOOD_FOR: Millis = SECOND;

/// A refill that is under way.
struct Run {
    /// It begins after this key, goes to the last one, and then from the first one up to this.
    start: Option<Key>,
    has_wrapped: bool,
    read: usize,
    unleased: usize,
}

/// The entries of one tenant that are next to be evicted.
pub struct Victims {
    pub policy: EvictionPolicy,
    lowest: BTreeSet<(Rank, Key)>,
    /// No entry of the sample that ranks below this is missing from `lowest`.
    horizon: Rank,
    /// How many `lowest` may hold.
    room: usize,
    sampled_at: Millis,
    good_until: Millis,
    run: Option<Run>,
    cursor: Option<Key>,
    /// The count that a new entry starts with: one more than the last victim's. Otherwise under LFU old counts would
    /// never lose their weight.
    pub first_uses: u32,
}

impl Victims {
    pub fn new(policy: EvictionPolicy) -> Self {
        Self {
            policy,
            lowest: BTreeSet::new(),
            horizon: Rank::HIGHEST,
            room: KEPT,
            sampled_at: 0,
            good_until: 0,
            run: None,
            cursor: None,
            first_uses: 0,
        }
    }

    /// Takes in an entry that was copied, or whose rank has changed. One that was used after the sample was taken
    /// belongs to the next.
    pub fn offer(&mut self, rank: Rank, key: Key) {
        if rank < Rank::leased_at(self.sampled_at) {
            self.keep(rank, key);
        }
    }

    pub fn keep(&mut self, rank: Rank, key: Key) {
        if rank <= self.horizon {
            self.lowest.insert((rank, key));
            self.trim_to(self.room);
        }
    }

    fn trim_to(&mut self, room: usize) {
        self.room = room;
        while self.lowest.len() > room
            && let Some((rank, _)) = self.lowest.pop_last()
        {
            self.horizon = rank;
        }
    }

    pub fn note_evicted(&mut self, rank: Rank, entry: &Entry) {
        if self.policy == EvictionPolicy::Lfu && rank.standing == Standing::Unleased {
            self.first_uses = entry.uses.saturating_add(1);
        }
    }

    pub fn is_refilling(&self) -> bool {
        self.run.is_some()
    }

    /// Whether a refill has ended without finding anything.
    pub fn is_exhausted(&self) -> bool {
        self.run.is_none() && self.lowest.is_empty()
    }

    pub fn forget_if_stale(&mut self, now: Millis) {
        if self.run.is_none() && !(self.sampled_at..self.good_until).contains(&now) {
            self.lowest.clear();
        }
    }

    /// `None` if a refill is due. The entry may have been used or removed since it was ranked.
    pub fn pop(&mut self, now: Millis) -> Option<(Rank, Key)> {
        self.forget_if_stale(now);
        if self.is_refilling() { None } else { self.lowest.pop_first() }
    }

    /// Reads up to `most` further entries of a run, and says how many it read.
    pub fn refill(&mut self, index: &Index, recent: &Recent, space: u32, most: usize, now: Millis) -> Result<usize> {
        let mut run = self.run.take().unwrap_or_else(|| self.begin_run(now));
        let mut read = 0;
        for item in index.scan(space, self.cursor).take(most) {
            let (key, mut entry) = item?;
            if run.has_wrapped && Some(key) > run.start {
                break;
            }
            let slot = Slot { space, key };
            let shard = recent.shard(&slot);
            shard.latest_use(&slot).add_to(&mut entry);
            let rank = Rank::of(&key, &entry, shard.is_pinned(&slot), self.policy, now);
            drop(shard);
            read += 1;
            run.unleased += usize::from(rank.standing == Standing::Unleased);
            self.room = KEPT.max((run.read + read) / 16);
            self.cursor = Some(key);
            self.keep(rank, key);
        }
        run.read += read;

        let is_at_end = read < most;
        let has_read_all = is_at_end && (run.has_wrapped || run.start.is_none());
        if has_read_all || self.has_read_enough(&run) {
            self.end_run(&run, now);
            return Ok(read);
        }
        if is_at_end {
            run.has_wrapped = true;
            self.cursor = None;
        }
        self.run = Some(run);
        Ok(read)
    }

    fn begin_run(&mut self, now: Millis) -> Run {
        self.lowest.clear();
        self.horizon = Rank::HIGHEST;
        self.sampled_at = now;
        Run { start: self.cursor, has_wrapped: false, read: 0, unleased: 0 }
    }

    fn has_ordinary(&self) -> bool {
        self.lowest.first().is_some_and(|(rank, _)| !rank.is_last_resort())
    }

    fn has_read_enough(&self, run: &Run) -> bool {
        let is_short_of_unleased = (1..=KEPT).contains(&run.unleased);
        let length = if is_short_of_unleased { LONGEST_RUN } else { RUN };
        run.read >= length && self.has_ordinary()
    }

    fn end_run(&mut self, run: &Run, now: Millis) {
        if run.unleased > KEPT {
            // The leased ones go back out: the rest of the tenant may hold others that go before them.
            self.trim_to(KEPT);
        }
        if self.has_ordinary() {
            self.lowest.retain(|(rank, _)| !rank.is_last_resort());
            self.good_until = now + GOOD_FOR;
        } else {
            self.trim_to(run.read.div_ceil(16));
            self.good_until = now + LAST_RESORT_GOOD_FOR;
        }
    }
}
