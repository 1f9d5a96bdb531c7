//! The thread that makes every change to the store.

mod changes;
mod commit;
mod eviction;
mod full_disk;
mod index_care;
mod job;
mod rank;
mod reopen;
mod tier;
mod turns;
mod upkeep;
mod victims;

use std::{
    sync::{Arc, atomic::Ordering::Relaxed, mpsc},
    time::{Duration, Instant},
};

use cellgate_proto::Hash;
use foldhash::HashMap;

use self::{
    commit::Draft,
    full_disk::FullDisk,
    index_care::IndexCare,
    turns::{Chore, Turn, Turns, cost},
    upkeep::Upkeep,
    victims::Victims,
};
pub(crate) use self::{
    job::{Job, Source, Write},
    tier::TierChange,
};
use crate::{
    Error, Result, Shared,
    index::{self, Index, Note, SpaceRecord},
    workers::Progress,
};

const TICK: Duration = Duration::from_millis(250);

/// A request to the writer. A sender named `_done` is dropped once the change is committed, or has failed.
pub(crate) enum Op {
    Write(Job),
    /// An unfinished upload of this space has grown past the budget or the capacity.
    MakeRoom(u32),
    Damaged {
        hash: Hash,
        _done: mpsc::Sender<()>,
    },
    Tier {
        changes: Vec<TierChange>,
        _done: mpsc::Sender<()>,
    },
    /// Settings have changed.
    Tend,
    Close,
}

/// The state of the one thread that changes the store.
pub(crate) struct Writer {
    shared: Arc<Shared>,
    /// `None` after a failed commit, until the index is reopened.
    index: Option<Index>,
    draft: Draft,
    victims: HashMap<u32, Victims>,
    turns: Turns<Job>,
    /// The work done in this turn, in the units of `cost`.
    effort: usize,
    upkeep: Upkeep,
    next_upkeep: Instant,
    index_care: IndexCare,
    full_disk: FullDisk,
    /// The earliest moment at which the index is opened again.
    reopen_at: Instant,
    is_closing: bool,
    last_tick: u64,
}

impl Writer {
    pub fn recover(shared: Arc<Shared>) -> Result<Self> {
        let mut writer = Self {
            shared,
            index: None,
            draft: Draft::default(),
            victims: HashMap::default(),
            turns: Turns::new(),
            effort: 0,
            upkeep: Upkeep::default(),
            next_upkeep: Instant::now(),
            index_care: IndexCare::default(),
            full_disk: FullDisk::default(),
            reopen_at: Instant::now(),
            is_closing: false,
            last_tick: 0,
        };
        writer.load()?;
        Ok(writer)
    }

    /// Reads the totals, and removes files that a crash left without an entry.
    fn load(&mut self) -> Result<()> {
        let shared = &self.shared;
        let index = shared.with_index(|index| Ok(index.clone()))?;
        for space in shared.spaces.live() {
            shared.spaces.load(space.number, &SpaceRecord::default());
        }
        for (number, record) in index.spaces()? {
            shared.spaces.load(number, &record);
        }
        shared.spaces.skip_numbers(shared.removals().header().last_space);
        let total = index.notes.get(Note::Total.key(&[]))?;
        shared.stored_bytes.store(total.map_or(0, |total| index::number_from(&total)), Relaxed);

        let hashes =
            |kind| index.notes(kind, &[]).filter_map(|note| note.map(|(key, _)| index::hash_from(&key)).transpose());
        *shared.damaged.write() = hashes(Note::Damaged).collect::<Result<_>>()?;
        shared.any_damaged.store(!shared.damaged.read().is_empty(), Relaxed);
        for hash in hashes(Note::Intent) {
            let hash = hash?;
            if !index.content(&hash)?.is_some_and(|content| content.in_file) {
                shared.folder.remove_content(&hash)?;
            }
            // On a full disk it stays for the next start.
            if shared.folder.check_room().is_ok() {
                index.notes.remove(Note::Intent.key(&index::hash_bytes(&hash)))?;
            }
        }
        for kind in [Note::Outbox, Note::Evictable] {
            if let Some(last) = index.notes.prefix(kind.key(&[])).next_back() {
                self.last_tick = self.last_tick.max(index::number_from(&last.key()?[1..]));
            }
        }
        self.index = Some(index);
        Ok(())
    }

    fn index(&self) -> Result<&Index> {
        self.index.as_ref().ok_or_else(|| self.shared.check_writable().err().unwrap_or(Error::Closed))
    }

    /// Microseconds since the epoch, but always higher than the last: the cell's order of events.
    fn tick(&mut self) -> u64 {
        self.last_tick = (self.last_tick + 2).max(cellgate_model::time::now() * 1000);
        self.last_tick
    }

    fn is_turn_over(&self) -> bool {
        self.effort >= cost::TURN
    }

    pub fn run(mut self, inbox: &mpsc::Receiver<Op>) {
        while !self.is_closing || self.turns.has_jobs() {
            self.receive(inbox);
            self.serve_newcomers();
            if let Some(turn) = self.turns.next_of_backlog() {
                self.take_turn(turn);
                let _ = self.commit();
            }
            if Instant::now() >= self.next_upkeep {
                self.next_upkeep = Instant::now() + TICK;
                let _ = self.plan_upkeep();
            }
            if self.shared.recent.is_behind() && self.index.is_some() {
                self.turns.add_chore(Chore::SaveUse);
            }
        }
        self.close();
    }

    /// Takes in all that has been sent, and waits for more only if there is nothing to do.
    fn receive(&mut self, inbox: &mpsc::Receiver<Op>) {
        if self.turns.is_idle()
            && let Ok(op) = inbox.recv_timeout(self.next_upkeep.saturating_duration_since(Instant::now()))
        {
            self.apply(op);
        }
        inbox.try_iter().for_each(|op| self.apply(op));
    }

    /// Those who have little to write share a commit.
    fn serve_newcomers(&mut self) {
        let mut uncommitted = 0;
        for space in self.turns.take_newcomers() {
            self.take_turn(Turn::Space(space));
            uncommitted += self.effort;
            if uncommitted >= cost::TURN {
                uncommitted = 0;
                let _ = self.commit();
            }
        }
        let _ = self.commit();
    }

    fn take_turn(&mut self, turn: Turn) {
        self.effort = 0;
        match turn {
            Turn::Space(space) => self.do_jobs(space),
            Turn::Upkeep => self.do_chores(),
        }
        self.turns.end(turn);
    }

    fn apply(&mut self, op: Op) {
        let outcome = match op {
            Op::Write(job) => return self.turns.add_job(job.space_number(), job),
            Op::MakeRoom(space) => {
                self.turns.add_chore(Chore::FitBudget(space));
                return self.turns.add_chore(Chore::FitCapacity);
            }
            Op::Damaged { hash, _done } => {
                self.draft.waiters.push(_done);
                self.discard_damaged(hash)
            }
            Op::Tier { changes, _done } => {
                self.draft.waiters.push(_done);
                self.change_tier(changes)
            }
            Op::Tend => {
                self.next_upkeep = Instant::now();
                return;
            }
            Op::Close => {
                self.is_closing = true;
                return;
            }
        };
        if let Err(error) = outcome {
            self.shared.note_failure(&error);
            tracing::debug!("a change to the store failed: {error}");
        }
    }

    fn close(mut self) {
        self.shared.recent.make_all_due();
        let saved = (|| {
            while self.save_use()? == Progress::Unfinished {
                self.commit()?;
            }
            self.commit()?;
            self.index()?.database.persist(fjall::PersistMode::SyncData)?;
            Result::Ok(self.shared.removals().sync()?)
        })();
        if let Err(error) = saved {
            tracing::warn!("the latest use of entries was not saved: {error}");
        }
    }
}
