//! The writes of one call, which may take several turns.

use std::{collections::VecDeque, sync::Arc};

use cellgate_fair::Permit;
use cellgate_proto::v1::Entry;
use tokio::sync::oneshot;

use super::{Writer, eviction::Room, turns::cost};
use crate::{Error, Key, Result, Staged, recent::content_of, space::Space, workers::Progress};

/// Where a write comes from.
#[derive(Clone, Copy, PartialEq)]
pub enum Source {
    /// A client of this cell.
    Client,
    /// Another cell, which has given the entry its times and its version.
    Copy,
}

/// One entry to store.
pub struct Write {
    pub key: Key,
    pub entry: Entry,
    pub staged: Option<Staged>,
    pub source: Source,
}

impl Write {
    pub(super) fn stored_bytes(&self) -> u64 {
        self.staged.as_ref().map_or(0, Staged::stored_bytes)
    }
}

/// A call's writes, and whom to tell once they are committed.
pub struct Job {
    space: Arc<Space>,
    writes: VecDeque<Write>,
    /// What has been evicted for the first of them.
    freed: Room,
    reply: oneshot::Sender<Result<()>>,
    _place: Permit,
}

impl Job {
    pub(crate) fn new(
        space: Arc<Space>,
        writes: Vec<Write>,
        reply: oneshot::Sender<Result<()>>,
        place: Permit,
    ) -> Self {
        Self { space, writes: writes.into(), freed: Room::default(), reply, _place: place }
    }

    pub(super) fn space_number(&self) -> u32 {
        self.space.number
    }

    pub(super) fn fail(self, error: Error) {
        let _ = self.reply.send(Err(error));
    }
}

impl Writer {
    /// One turn at the jobs of one space.
    pub(super) fn do_jobs(&mut self, space: u32) {
        while !self.is_turn_over()
            && let Some(mut job) = self.turns.next_job(space)
        {
            match self.advance(&mut job) {
                Ok(Progress::Done) => self.draft.replies.push(job.reply),
                Ok(Progress::Unfinished) => self.turns.put_back(space, job),
                Err(error) => {
                    self.shared.note_failure(&error);
                    job.fail(error);
                }
            }
        }
    }

    fn advance(&mut self, job: &mut Job) -> Result<Progress> {
        while let Some(write) = job.writes.pop_front() {
            self.check(&job.space, &write)?;
            if self.is_turn_over() || self.make_room_for(&job.space, &write, &mut job.freed)? == Progress::Unfinished {
                job.writes.push_front(write);
                return Ok(Progress::Unfinished);
            }
            job.freed = Room::default();
            self.effort += cost::ENTRY;
            self.write(&job.space, write)?;
        }
        Ok(Progress::Done)
    }

    fn check(&self, space: &Space, write: &Write) -> Result<()> {
        if space.is_dropped() {
            return Err(Error::Dropped);
        }
        let Some(actual) = write.staged.as_ref().map(Staged::digest) else { return Ok(()) };
        if Some(actual.hash) != content_of(&write.key, write.entry.value.as_ref()) || actual.size != write.entry.size {
            return Err(Error::Mismatch { declared: write.key.hash.to_string(), actual });
        }
        self.shared.check_writable()
    }
}
