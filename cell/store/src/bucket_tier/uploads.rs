//! The content that waits to be uploaded, and whose turn it is.
//!
//! Small content and files go in lanes of their own, so neither waits for the other. In a lane the tenants take turns,
//! and what has been tried before queues apart from what is new.

use std::{collections::VecDeque, sync::Arc};

use cellgate_proto::{Digest, Hash};
use foldhash::HashMap;

use super::{
    Tier,
    health::Traffic,
    jobs::Pause,
    objects::{Object, PackOwner, Place},
    outage,
    outbox::{PAGE, Posted},
    packs::{PACK_BYTES, PackBuilder},
    tell_writer,
};
use crate::{
    Error, Result, Shared,
    content::{SMALL_BYTES, Stored},
    writer::TierChange,
};

const PARALLEL_PACKS: usize = 8;
const PARALLEL_FILES: usize = 16;
/// Files in one line. A line of small content may have a page of the outbox.
const MAX_FILES: usize = 512;
/// Beyond this many waiting posts, only a line that is empty takes another.
const MAX_POSTS: usize = 8 * PAGE;

/// Whether a post is seen for the first time.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Age {
    New,
    LeftBehind,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct LineId {
    owner: PackOwner,
    age: Age,
}

/// What one job uploads: a file, or the content of a pack.
pub struct Batch {
    pub traffic: Traffic,
    owner: PackOwner,
    digests: Vec<Digest>,
}

struct Lane {
    traffic: Traffic,
    max_running: usize,
    max_line: usize,
    batch_bytes: u64,
    lines: HashMap<LineId, VecDeque<Digest>>,
    turns: VecDeque<LineId>,
    /// The owner of each batch that is under way.
    running: Vec<PackOwner>,
    pause: Pause,
}

impl Lane {
    fn new(traffic: Traffic, max_running: usize, max_line: usize, batch_bytes: u64) -> Self {
        let (lines, turns, running, pause) = Default::default();
        Self { traffic, max_running, max_line, batch_bytes, lines, turns, running, pause }
    }

    fn next_batch(&mut self) -> Option<Batch> {
        if self.running.len() >= self.max_running || !self.pause.is_over() {
            return None;
        }
        // A tenant whose uploads hang leaves a quarter to the others.
        let running_of = |id: &LineId| self.running.iter().filter(|owner| **owner == id.owner).count();
        let turn = self.turns.iter().position(|id| running_of(id) < self.max_running / 4 * 3)?;
        let id = self.turns.remove(turn)?;
        let mut line = self.lines.remove(&id)?;
        let (mut digests, mut bytes) = (Vec::new(), 0);
        while bytes < self.batch_bytes
            && let Some(digest) = line.pop_front()
        {
            bytes += digest.size;
            digests.push(digest);
        }
        if !line.is_empty() {
            self.lines.insert(id, line);
            self.turns.push_back(id);
        }
        self.running.push(id.owner);
        Some(Batch { traffic: self.traffic, owner: id.owner, digests })
    }
}

/// All content that is queued or on its way.
pub struct Uploads {
    packs: Lane,
    files: Lane,
    /// The posts that wait for each content.
    waiting: HashMap<Hash, Vec<Posted>>,
    posts: usize,
}

impl Uploads {
    pub fn new() -> Self {
        Self {
            packs: Lane::new(Traffic::Packs, PARALLEL_PACKS, PAGE, PACK_BYTES),
            files: Lane::new(Traffic::Files, PARALLEL_FILES, MAX_FILES, 1),
            waiting: HashMap::default(),
            posts: 0,
        }
    }

    /// Says whether there was room.
    pub fn add(&mut self, owner: PackOwner, age: Age, digest: Digest, posted: Posted) -> bool {
        let is_crowded = self.posts >= MAX_POSTS;
        if let Some(posts) = self.waiting.get_mut(&digest.hash) {
            if is_crowded {
                return false;
            }
            posts.push(posted);
        } else {
            let lane = if digest.size <= SMALL_BYTES { &mut self.packs } else { &mut self.files };
            let id = LineId { owner, age };
            let line = lane.lines.entry(id).or_default();
            if line.is_empty() {
                lane.turns.push_back(id);
            } else if is_crowded || line.len() >= lane.max_line {
                return false;
            }
            line.push_back(digest);
            self.waiting.insert(digest.hash, vec![posted]);
        }
        self.posts += 1;
        true
    }

    pub fn contains(&self, hash: &Hash) -> bool {
        self.waiting.contains_key(hash)
    }

    pub fn is_packing(&self) -> bool {
        !self.packs.running.is_empty()
    }

    /// One that may start now.
    pub fn next_batch(&mut self) -> Option<Arc<Batch>> {
        self.packs.next_batch().or_else(|| self.files.next_batch()).map(Arc::new)
    }

    /// Gives the posts that waited for each content of the batch.
    pub fn finish<T>(&mut self, batch: &Batch, outcome: &Result<T>) -> Vec<(Hash, Vec<Posted>)> {
        let lane = if batch.traffic == Traffic::Packs { &mut self.packs } else { &mut self.files };
        if let Some(position) = lane.running.iter().position(|owner| *owner == batch.owner) {
            lane.running.swap_remove(position);
        }
        lane.pause.note(outcome);
        let ended: Vec<_> = batch.digests.iter().filter_map(|digest| self.waiting.remove_entry(&digest.hash)).collect();
        self.posts -= ended.iter().map(|(_, posts)| posts.len()).sum::<usize>();
        ended
    }
}

impl Batch {
    /// Blocks. Uploads it and tells the writer. Returns the content that the disk no longer has.
    pub fn upload(&self, shared: &Shared, tier: &Tier) -> Result<Vec<Hash>> {
        let mut absent = Vec::new();
        let mut pack = PackBuilder::new(self.owner);
        for digest in &self.digests {
            let hash = digest.hash;
            match shared.with_index(|index| Stored::open(&shared.folder, index, digest)) {
                Ok(Some(Stored::Small(bytes))) => pack.add(hash, None, &bytes),
                Ok(Some(Stored::File(mut file))) => {
                    let (object, length) = (Object::Content(hash), file.metadata()?.len());
                    tier.arrivals.during(object, || {
                        tier.bucket.put(&object.to_string(), length, &mut file).map_err(outage)?;
                        tell_writer(shared, [TierChange::Placed { hash, from: None, to: Place::OwnObject }]);
                        Result::Ok(())
                    })?;
                }
                Ok(Some(Stored::Remote(_)) | None) | Err(Error::Damaged) => absent.push(hash),
                Err(error) => return Err(error),
            }
        }
        pack.upload(shared, tier).map(|()| absent)
    }
}
