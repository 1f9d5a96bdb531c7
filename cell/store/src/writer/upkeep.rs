//! What the writer does between writes, a turn at a time.

use std::sync::Arc;

use cellgate_model::time::{self, HOUR, Millis, SECOND};
use cellgate_proto::v1::Entry;
use foldhash::HashMap;

use super::{
    Writer,
    turns::{Chore, cost},
};
use crate::{Key, Result, index::Note, recent::Use, space::Space, workers::Progress};

/// Entries that expiry reads between two ticks, of all tenants together.
const SWEPT_PER_TICK: usize = 8192;

/// Where the expiry of one space stands.
#[derive(Default)]
struct Sweep {
    /// `None` between two passes.
    after: Option<Key>,
    ended_at: Millis,
}

/// Where the writer's periodic work stands.
#[derive(Default)]
pub struct Upkeep {
    /// The space that uses most, and what the next one used when that was found.
    pub largest: Option<(Arc<Space>, u64)>,
    /// The tick of the last evictable content that left the disk.
    pub last_evictable: u64,
    sweeps: HashMap<u32, Sweep>,
    may_sweep: usize,
    /// For each dropped space, the last key that was deleted.
    cleared_up_to: HashMap<u32, Key>,
}

impl Upkeep {
    /// Has the passes over the index begin again, since it may hold what they have passed.
    pub fn forget_positions(&mut self) {
        self.cleared_up_to.clear();
        self.last_evictable = 0;
    }
}

impl Writer {
    /// Looks at the disk and at every tenant, and queues the chores that are due.
    pub(super) fn plan_upkeep(&mut self) -> Result<()> {
        self.shared.expiry.advance();
        self.watch_disk()?;
        self.upkeep.largest = None;
        self.upkeep.may_sweep = SWEPT_PER_TICK;
        self.turns.add_chore(Chore::SaveUse);
        self.turns.add_chore(Chore::FitCapacity);
        for space in self.shared.spaces.dropped() {
            self.turns.add_chore(Chore::Clear(space.number));
        }
        let now = time::now();
        for space in self.shared.spaces.live() {
            if Self::is_over_budget(&space) {
                self.turns.add_chore(Chore::FitBudget(space.number));
            }
            if self.is_sweep_due(&space, now) {
                self.turns.add_chore(Chore::Sweep(space.number));
            }
        }
        self.victims.values_mut().for_each(|victims| victims.forget_if_stale(now));
        let index = self.index()?.clone();
        self.index_care.sync_if_due(&index, &self.shared);
        self.index_care.compact_if_due(&index, &self.shared);
        self.index_care.relist_if_due(&index, &self.shared);
        Ok(())
    }

    /// One turn. A chore that fails is planned again at the next tick.
    pub(super) fn do_chores(&mut self) {
        while !self.is_turn_over()
            && let Some(chore) = self.turns.next_chore()
        {
            match self.do_chore(chore) {
                Ok(Progress::Done) => {}
                Ok(Progress::Unfinished) => self.turns.add_chore(chore),
                Err(error) => {
                    self.shared.note_failure(&error);
                    tracing::debug!("the store's upkeep failed: {error}");
                }
            }
        }
    }

    fn do_chore(&mut self, chore: Chore) -> Result<Progress> {
        let mut on_space = |number, work: fn(&mut Self, &Arc<Space>) -> Result<Progress>| {
            self.shared.spaces.numbered(number).map_or(Ok(Progress::Done), |space| work(self, &space))
        };
        match chore {
            Chore::FitBudget(number) => on_space(number, Self::fit_budget),
            Chore::Clear(number) => on_space(number, Self::clear),
            Chore::Sweep(number) => on_space(number, Self::sweep),
            Chore::SaveUse => self.save_use(),
            Chore::FitCapacity => self.fit_capacity(),
        }
    }

    pub(super) fn save_use(&mut self) -> Result<Progress> {
        let most = cost::TURN / cost::ENTRY;
        let due = self.shared.recent.take_unsaved(most);
        // On a disk without room, use is only kept in memory.
        for (slot, latest) in if self.full_disk.is_exhausted { &[] } else { &due[..] } {
            if let Some((space, mut entry)) = self.shared.spaces.numbered(slot.space).zip(self.entry(*slot)?) {
                latest.add_to(&mut entry);
                self.stage_entry(&space, *slot, Some(entry), false);
            }
        }
        self.effort += due.len() * cost::ENTRY;
        Ok(if due.len() < most { Progress::Done } else { Progress::Unfinished })
    }

    /// Deletes some of what a purged or departed tenant left.
    pub(super) fn clear(&mut self, space: &Arc<Space>) -> Result<Progress> {
        self.commit()?;
        self.effort += cost::SEEK;
        let after = self.upkeep.cleared_up_to.get(&space.number).copied();
        for item in self.index()?.scan(space.number, after) {
            let (key, entry) = item?;
            self.remove(space, key, &entry)?;
            self.effort += cost::ENTRY;
            self.upkeep.cleared_up_to.insert(space.number, key);
            if self.is_turn_over() {
                return Ok(Progress::Unfinished);
            }
        }
        // Apart from the last entries, since a commit that changes a space writes its record.
        self.commit()?;
        self.draft.notes.insert(Note::Space.key(&space.number.to_be_bytes()), None);
        self.post(&[]);
        self.commit()?;
        let _ = std::fs::remove_dir_all(self.shared.folder.hot_keys_path(space.number));
        self.victims.remove(&space.number);
        self.upkeep.sweeps.remove(&space.number);
        self.upkeep.cleared_up_to.remove(&space.number);
        self.index_care.want_compaction();
        self.shared.spaces.forget(space.number);
        Ok(Progress::Done)
    }

    fn is_sweep_due(&mut self, space: &Space, now: Millis) -> bool {
        let Some(ttl) = space.ttl() else {
            // Without a lifetime only tombstones expire.
            let sweep = self.upkeep.sweeps.entry(space.number).or_insert(Sweep { after: None, ended_at: now });
            return sweep.after.is_some() || now.abs_diff(sweep.ended_at) >= 24 * HOUR;
        };
        let sweep = self.upkeep.sweeps.entry(space.number).or_default();
        sweep.after.is_some() || now.abs_diff(sweep.ended_at) >= (ttl / 8).clamp(SECOND / 4, HOUR)
    }

    /// Frees what has expired, which look-ups hide already.
    fn sweep(&mut self, space: &Arc<Space>) -> Result<Progress> {
        if self.upkeep.may_sweep == 0 {
            return Ok(Progress::Done);
        }
        let (now, ttl) = (self.shared.expiry.now(), space.ttl());
        let has_expired = |entry: &Entry| Use::of(entry).has_expired(entry.is_removal(), ttl, now);
        let after = self.upkeep.sweeps.get(&space.number).and_then(|sweep| sweep.after);
        self.effort += cost::SEEK;
        for item in self.index()?.scan(space.number, after) {
            let (key, entry) = item?;
            if has_expired(&entry) {
                self.remove_if(space, key, |latest, is_pinned| !is_pinned && has_expired(latest))?;
            }
            self.effort += cost::SCAN;
            self.upkeep.may_sweep = self.upkeep.may_sweep.saturating_sub(1);
            if self.is_turn_over() {
                self.upkeep.sweeps.entry(space.number).or_default().after = Some(key);
                return Ok(Progress::Unfinished);
            }
        }
        self.upkeep.sweeps.insert(space.number, Sweep { after: None, ended_at: time::now() });
        Ok(Progress::Done)
    }
}
