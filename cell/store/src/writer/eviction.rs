//! Keeps each tenant within its budget, and the cell within its capacity, a step at a time.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use cellgate_model::time;
use cellgate_proto::{MIB, v1::Entry};

use super::{
    Write, Writer,
    rank::Rank,
    turns::{Chore, cost},
    victims::Victims,
};
use crate::{
    Result,
    index::{ENTRY_BYTES, charge},
    key::Slot,
    recent::Use,
    space::Space,
    workers::Progress,
};

/// The most that small tenants' writes may take the cell past its capacity while a larger tenant is being sampled.
const MAX_SLACK: u64 = 64 * MIB;

fn used(space: &Space) -> u64 {
    space.used_bytes.load(Relaxed)
}

/// An unfinished upload counts against its own tenant.
fn claimed(space: &Space) -> u64 {
    used(space) + space.staged_bytes.load(Relaxed)
}

/// Bytes as a tenant is charged them, and as the disk holds them.
#[derive(Clone, Copy, Default)]
pub struct Room {
    charge: u64,
    disk: u64,
}

/// What room is wanted for.
#[derive(Clone, Copy, PartialEq)]
enum Need {
    Entries,
    /// An upload may never finish, so it takes nothing that a client counts on.
    Uploads,
}

/// What one step of making room came to.
#[derive(Clone, Copy, PartialEq)]
enum Step {
    Taken,
    /// The space's next victims are still being sought.
    Sampling(u32),
    NothingToTake,
}

impl Writer {
    fn stored(&self) -> u64 {
        self.shared.stored_bytes.load(Relaxed)
    }

    fn capacity(&self) -> u64 {
        self.shared.capacity_bytes.load(Relaxed)
    }

    /// Evicts until a write fits. `freed` is what earlier turns have freed for it.
    ///
    /// A write frees no more than it adds. After a cut of the budget the rest is left to the upkeep.
    pub(super) fn make_room_for(&mut self, space: &Arc<Space>, write: &Write, freed: &mut Room) -> Result<Progress> {
        let whole = Room { charge: charge(&write.entry), disk: write.stored_bytes() + ENTRY_BYTES };
        if used(space) + whole.charge <= space.budget_bytes() && self.stored() + whole.disk <= self.capacity() {
            return Ok(Progress::Done);
        }
        let slot = Slot { space: space.number, key: write.key };
        let mut old = self.entry(slot)?;
        loop {
            let growth = growth(write, old.as_ref(), whole);
            let lacks_budget = freed.charge < growth.charge && used(space) + growth.charge > space.budget_bytes();
            let excess = (self.stored() + growth.disk).saturating_sub(self.capacity());
            let lacks_disk = freed.disk < growth.disk && excess > 0;
            if !lacks_budget && !lacks_disk {
                return Ok(Progress::Done);
            }
            if self.is_turn_over() {
                return Ok(Progress::Unfinished);
            }

            let before = Room { charge: used(space), disk: self.stored() };
            let step = if lacks_budget { self.evict_one(space, Need::Entries) } else { self.free_disk(Need::Entries) }?;
            freed.charge += before.charge.saturating_sub(used(space));
            freed.disk += before.disk.saturating_sub(self.stored());
            match step {
                Step::NothingToTake => return Ok(Progress::Done),
                Step::Sampling(other) if other != space.number && excess <= MAX_SLACK.min(self.capacity() / 256) => {
                    self.turns.add_chore(Chore::FitCapacity);
                    return Ok(Progress::Done);
                }
                // The entry that is to be replaced may just have been evicted.
                Step::Taken if old.is_some() => old = self.entry(slot)?,
                Step::Taken | Step::Sampling(_) => {}
            }
        }
    }

    pub(super) fn is_over_budget(space: &Space) -> bool {
        claimed(space) > space.budget_bytes()
    }

    pub(super) fn fit_budget(&mut self, space: &Arc<Space>) -> Result<Progress> {
        while Self::is_over_budget(space) && !space.is_dropped() {
            if self.is_turn_over() {
                return Ok(Progress::Unfinished);
            }
            let need = if used(space) > space.budget_bytes() { Need::Entries } else { Need::Uploads };
            if self.evict_one(space, need)? == Step::NothingToTake {
                break;
            }
        }
        Ok(Progress::Done)
    }

    pub(super) fn fit_capacity(&mut self) -> Result<Progress> {
        while self.stored() + self.shared.staged_bytes.load(Relaxed) > self.capacity() {
            if self.is_turn_over() {
                return Ok(Progress::Unfinished);
            }
            let need = if self.stored() > self.capacity() { Need::Entries } else { Need::Uploads };
            if self.free_disk(need)? == Step::NothingToTake {
                break;
            }
        }
        Ok(Progress::Done)
    }

    /// Takes from whoever uses most. So nobody within an equal share loses anything, and what small tenants leave is
    /// split evenly among the large ones.
    fn free_disk(&mut self, need: Need) -> Result<Step> {
        if self.shared.bucket_tier.is_some() {
            return Ok(if self.drop_evictable()? { Step::Taken } else { Step::NothingToTake });
        }
        if let Some(dropped) = self.shared.spaces.first_dropped() {
            return self.clear(&dropped).map(|_| Step::Taken);
        }
        let Some(largest) = self.largest_space() else { return Ok(Step::NothingToTake) };
        // Uploads that may never finish take nothing from tenants who have less.
        if used(&largest) > 0 || need == Need::Uploads {
            return self.evict_one(&largest, need);
        }
        match self.shared.spaces.live().into_iter().max_by_key(|space| used(space)) {
            Some(fullest) => self.evict_one(&fullest, need),
            None => Ok(Step::NothingToTake),
        }
    }

    /// Looks through all tenants only when the last one found has shrunk below the runner-up, or at the next upkeep.
    fn largest_space(&mut self) -> Option<Arc<Space>> {
        let is_still_largest =
            |(space, runner_up): &(Arc<Space>, u64)| claimed(space) > *runner_up && !space.is_dropped();
        if !self.upkeep.largest.as_ref().is_some_and(is_still_largest) {
            let mut spaces = self.shared.spaces.live();
            self.effort += spaces.len() / 16;
            let largest = spaces.swap_remove(spaces.iter().enumerate().max_by_key(|(_, space)| claimed(space))?.0);
            let runner_up = spaces.iter().map(|space| claimed(space)).max().unwrap_or(0);
            self.upkeep.largest = Some((largest, runner_up));
        }
        self.upkeep.largest.as_ref().map(|(space, _)| space.clone())
    }

    fn victims_of(&mut self, space: &Space) -> &mut Victims {
        let policy = space.policy();
        let victims = self.victims.entry(space.number).or_insert_with(|| Victims::new(policy));
        if victims.policy != policy {
            *victims = Victims::new(policy);
        }
        victims
    }

    /// Tries the next victim. One that was used since it was ranked stays, and that counts as a step too.
    fn evict_one(&mut self, space: &Arc<Space>, need: Need) -> Result<Step> {
        let now = time::now();
        let mut next = self.victims_of(space).pop(now);
        if next.is_none() {
            self.sample(space, now)?;
            if self.victims_of(space).is_exhausted() {
                return Ok(Step::NothingToTake);
            }
            // At once, or the entries of a busy tenant could all be used again before its next turn.
            next = self.victims_of(space).pop(now);
        }
        let Some((rank, key)) = next else { return Ok(Step::Sampling(space.number)) };

        let policy = space.policy();
        let mut latest = None;
        let should_go = |entry: &Entry, is_pinned| {
            let current = *latest.insert(Rank::of(&key, entry, is_pinned, policy, now));
            let is_counted_on = current.is_last_resort() || Use::of(entry).is_leased(now);
            current <= rank && !(is_counted_on && need == Need::Uploads)
        };
        match (self.remove_if(space, key, should_go)?, latest) {
            (Some(entry), _) => {
                self.victims_of(space).note_evicted(rank, &entry);
                space.eviction_ages.lock().note(entry.used_at, now);
            }
            (None, Some(current)) if current > rank => self.victims_of(space).offer(current, key),
            (None, Some(_)) => {
                self.victims_of(space).keep(rank, key);
                return Ok(Step::NothingToTake);
            }
            (None, None) => {}
        }
        Ok(Step::Taken)
    }

    fn sample(&mut self, space: &Space, now: time::Millis) -> Result<()> {
        // The sample is read from the index, so that has to be up to date.
        if !self.victims_of(space).is_refilling() {
            self.commit()?;
        }
        let (index, shared) = (self.index()?.clone(), self.shared.clone());
        let most = cost::TURN / cost::SCAN;
        let read = self.victims_of(space).refill(&index, &shared.recent, space.number, most, now)?;
        self.effort += cost::SEEK + read * cost::SCAN;
        Ok(())
    }
}

/// How much a write adds, if `whole` is what it would add under a new key.
fn growth(write: &Write, old: Option<&Entry>, whole: Room) -> Room {
    let brings_nothing = write.staged.is_none() && !write.entry.is_removal();
    match old {
        _ if brings_nothing => Room::default(),
        None => whole,
        Some(old) if old.value.is_none() => Room::default(),
        Some(old) => Room { charge: whole.charge.saturating_sub(charge(old)), disk: write.stored_bytes() },
    }
}
