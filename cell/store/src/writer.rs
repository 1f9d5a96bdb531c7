//! The thread that makes every change to the store.

mod changes;
mod commit;
mod eviction;
mod tier;
mod upkeep;
mod victims;

use std::{
    sync::{Arc, atomic::Ordering::Relaxed, mpsc},
    time::{Duration, Instant},
};

use cellgate_proto::{Hash, v1::Entry};
use foldhash::HashMap;
use prost::Message;
use tokio::sync::{OwnedSemaphorePermit, oneshot};

pub(crate) use self::changes::charge;
use self::{commit::Draft, upkeep::Upkeep, victims::Victims};
use crate::{
    Error, Key, Result, Shared, Staged,
    content::Body,
    index::{self, Index, Note, SpaceRecord},
    space::Space,
};

const TICK: Duration = Duration::from_millis(250);
/// Changes in one commit, beyond which the writes that wait go into the next.
const COMMIT_CHANGES: usize = 2048;

/// One entry to store.
pub enum Write {
    /// By a client of this cell.
    New { key: Key, entry: Entry, staged: Staged },
    /// From another cell.
    Copy { key: Key, entry: Entry, staged: Option<Staged> },
}

/// A request to the writer. A sender named `_done` is dropped once the change is committed, or has failed.
pub(crate) enum Op {
    Write {
        space: Arc<Space>,
        writes: Vec<Write>,
        reply: oneshot::Sender<Result<()>>,
        _place: OwnedSemaphorePermit,
    },
    /// An unfinished upload has grown past the budget or the capacity.
    MakeRoom(Arc<Space>),
    Damaged {
        hash: Hash,
        _done: mpsc::Sender<()>,
    },
    /// The bucket has this content, and the changes with these ticks.
    Uploaded {
        contents: Vec<Hash>,
        ticks: Vec<u64>,
        _done: mpsc::Sender<()>,
    },
    /// Content has come back from the bucket.
    Fetched {
        hash: Hash,
        body: Body,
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
    upkeep: Upkeep,
    last_tick: u64,
}

impl Writer {
    pub fn recover(shared: Arc<Shared>) -> Result<Self> {
        let mut writer = Self {
            shared,
            index: None,
            draft: Draft::default(),
            victims: HashMap::default(),
            upkeep: Upkeep::default(),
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
        for note in index.notes(Note::Space, &[]) {
            let (number, record) = note?;
            shared.spaces.load(index::number_from(&number) as u32, &SpaceRecord::decode(record)?);
        }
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
            index.notes.remove(Note::Intent.key(&index::hash_bytes(&hash)))?;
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

    pub fn run(mut self, queue: &mpsc::Receiver<Op>) {
        let mut next_upkeep = Instant::now();
        loop {
            let mut op = queue.recv_timeout(next_upkeep.saturating_duration_since(Instant::now())).ok();
            while let Some(next) = op {
                match next {
                    Op::Close => return self.close(),
                    Op::Tend => (next_upkeep, self.upkeep.next_visit) = (Instant::now(), None),
                    next => self.apply(next),
                }
                op = if self.draft.len() < COMMIT_CHANGES { queue.try_recv().ok() } else { None };
            }
            let _ = self.commit();
            if Instant::now() >= next_upkeep {
                let has_more = self.tend();
                next_upkeep = Instant::now() + if has_more { Duration::from_millis(5) } else { TICK };
            }
        }
    }

    fn apply(&mut self, op: Op) {
        let outcome = match op {
            Op::Write { space, writes, reply, .. } => {
                match writes.into_iter().try_for_each(|write| self.write(&space, write)) {
                    Ok(()) => self.draft.replies.push(reply),
                    Err(error) => drop(reply.send(Err(error))),
                }
                Ok(())
            }
            Op::MakeRoom(space) => self.make_room(&space, 0, 0),
            Op::Damaged { hash, _done } => {
                self.draft.waiters.push(_done);
                self.discard_damaged(hash)
            }
            Op::Uploaded { contents, ticks, _done } => {
                self.draft.waiters.push(_done);
                self.note_uploaded(&contents, &ticks)
            }
            Op::Fetched { hash, body, _done } => {
                self.draft.waiters.push(_done);
                self.keep_fetched(hash, body)
            }
            Op::Tend | Op::Close => Ok(()),
        };
        if let Err(error) = outcome {
            tracing::debug!("a change to the store failed: {error}");
        }
    }

    fn close(mut self) {
        self.shared.recent.make_all_due();
        let saved = (|| {
            while self.save_use()? {}
            self.commit()?;
            Result::Ok(self.index()?.database.persist(fjall::PersistMode::SyncData)?)
        })();
        if let Err(error) = saved {
            tracing::warn!("the latest use of entries was not saved: {error}");
        }
    }
}
