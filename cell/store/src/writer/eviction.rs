//! Keeps each tenant within its budget, and the cell within its capacity.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use cellgate_model::time;

use super::{
    COMMIT_CHANGES, Writer,
    victims::{Rank, Victims},
};
use crate::{Result, space::Space};

/// After a cut of the budget the rest is left to the upkeep, so that one write does not wait for all of it.
const EXTRA_EVICTIONS: usize = 256;

fn used(space: &Space) -> u64 {
    space.used_bytes.load(Relaxed)
}

/// An unfinished upload counts against its own tenant.
fn claimed(space: &Space) -> u64 {
    used(space) + space.staged_bytes.load(Relaxed)
}

/// How far eviction has to go for one write.
struct Effort {
    count: usize,
    /// What is in use must at least fall to this.
    floor: u64,
}

impl Effort {
    fn new(in_use: u64, growth: u64) -> Self {
        Self { count: 0, floor: in_use.saturating_sub(growth) }
    }

    fn goes_on(&mut self, in_use: u64) -> bool {
        self.count += 1;
        in_use > self.floor || self.count <= EXTRA_EVICTIONS
    }
}

impl Writer {
    /// Makes room for `charge` more bytes of the tenant, and `disk` more of the cell.
    pub(super) fn make_room(&mut self, space: &Arc<Space>, charge: u64, disk: u64) -> Result<()> {
        self.fit_budget(space, charge)?;
        self.fit_capacity(disk).map(drop)
    }

    /// Says whether it stopped with more to do.
    pub(super) fn fit_budget(&mut self, space: &Arc<Space>, charge: u64) -> Result<bool> {
        let mut effort = Effort::new(used(space), charge);
        while used(space) + space.staged_bytes.load(Relaxed) + charge > space.budget_bytes() {
            if !effort.goes_on(used(space)) {
                return Ok(true);
            }
            // An upload that may never finish is no reason to break a lease.
            if !self.evict_one(space, used(space) + charge > space.budget_bytes())? {
                break;
            }
        }
        Ok(false)
    }

    /// Takes from whoever uses most. So nobody within an equal share loses anything, and what small tenants leave is
    /// split evenly among the large ones. Says whether it stopped with more to do.
    pub(super) fn fit_capacity(&mut self, disk: u64) -> Result<bool> {
        let shared = self.shared.clone();
        let (stored, capacity) = (|| shared.stored_bytes.load(Relaxed), shared.capacity_bytes.load(Relaxed));
        let mut effort = Effort::new(stored(), disk);
        while stored() + shared.staged_bytes.load(Relaxed) + disk > capacity {
            if !effort.goes_on(stored()) {
                return Ok(true);
            }
            let freed = if shared.bucket_tier.is_some() {
                self.drop_evictable()?
            } else if self.clear_dropped()? {
                true
            } else {
                let Some(largest) = self.largest_space() else { break };
                // Uploads that may never finish take nothing from tenants who have less.
                let is_needed = stored() + disk > capacity;
                let fullest = || shared.spaces.live().into_iter().max_by_key(|space| used(space));
                self.evict_one(&largest, is_needed)?
                    || (is_needed && fullest().map_or(Ok(false), |fullest| self.evict_one(&fullest, true))?)
            };
            if !freed {
                break;
            }
        }
        Ok(false)
    }

    /// Looks through all tenants only when the last one found has shrunk below the runner-up, or at the next upkeep.
    fn largest_space(&mut self) -> Option<Arc<Space>> {
        if !self
            .upkeep
            .largest
            .as_ref()
            .is_some_and(|(space, runner_up)| claimed(space) > *runner_up && !space.is_dropped())
        {
            let mut spaces = self.shared.spaces.live();
            let largest = spaces.swap_remove(spaces.iter().enumerate().max_by_key(|(_, space)| claimed(space))?.0);
            let runner_up = spaces.iter().map(|space| claimed(space)).max().unwrap_or(0);
            self.upkeep.largest = Some((largest, runner_up));
        }
        self.upkeep.largest.as_ref().map(|(space, _)| space.clone())
    }

    /// Says whether there was anything that could go.
    fn evict_one(&mut self, space: &Arc<Space>, even_protected: bool) -> Result<bool> {
        if self.draft.len() >= 2 * COMMIT_CHANGES {
            self.commit()?;
        }
        let (now, policy) = (time::now(), space.policy());
        loop {
            let victims = self.victims.entry(space.number).or_insert_with(|| Victims::new(policy));
            if victims.policy != policy {
                *victims = Victims::new(policy);
            }
            let Some((rank, key)) = victims.pop(now) else {
                // The sample is read from the index, so that has to be up to date.
                self.commit()?;
                let index = self.index()?.clone();
                let victims = self.victims.entry(space.number).or_insert_with(|| Victims::new(policy));
                victims.refill(&index, &self.shared.recent, space.number, now)?;
                if victims.is_empty() {
                    return Ok(false);
                }
                continue;
            };
            let has_drafted_entries = self.draft.spaces.get(&space.number).is_some_and(|(_, is_write)| *is_write);
            if rank.is_protected && (has_drafted_entries || !even_protected) {
                victims.keep(rank, key);
                if !has_drafted_entries {
                    return Ok(false);
                }
                // Entries of the draft are not in the sample yet, and go before any protected one.
                self.commit()?;
                continue;
            }
            let mut risen = None;
            let is_still_lowest = |entry: &_| {
                risen = Some(Rank::of(&key, entry, policy, now)).filter(|latest| *latest > rank);
                risen.is_none()
            };
            if self.remove_if(space, key, is_still_lowest)? {
                self.victims.get_mut(&space.number).into_iter().for_each(|victims| victims.note_evicted(rank));
                return Ok(true);
            }
            if let Some((victims, rank)) = self.victims.get_mut(&space.number).zip(risen) {
                victims.keep(rank, key);
            }
        }
    }
}
