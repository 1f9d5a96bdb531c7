//! Reads a tree of Directory messages, a step at a time.

use std::collections::VecDeque;

use bytes::Bytes;
use cellgate_proto::{Bounded, Digest, MIB, Refusal, reapi::Directory};
use cellgate_store::Encoding;
use foldhash::HashSet;

use crate::cache::Cache;

/// Different directories in one tree.
const MAX_DIRECTORIES: usize = 1_000_000;
/// What one step reads.
const STEP_BYTES: u64 = MIB;
/// What a step counts for a directory, however small.
const MIN_DIRECTORY_BYTES: u64 = 256;

/// A directory that a walk has read.
pub struct Visit {
    pub directory: Directory,
    /// As it is stored.
    pub bytes: Bytes,
}

/// Visits each different directory under some roots once, breadth first.
pub struct Walk {
    waiting: VecDeque<Digest>,
    seen: HashSet<Digest>,
}

impl Walk {
    pub fn new(roots: Vec<Digest>) -> Self {
        let mut seen = HashSet::default();
        Self { waiting: roots.into_iter().filter(|root| seen.insert(*root)).collect(), seen }
    }

    /// At least the directories that the next step reads.
    pub fn upcoming(&self) -> Vec<Digest> {
        self.waiting.iter().take((STEP_BYTES / MIN_DIRECTORY_BYTES) as usize).copied().collect()
    }

    /// The next few directories, or `None` at the end. One that is gone has NOT_FOUND.
    pub async fn step(&mut self, cache: &Cache) -> Result<Option<Vec<(Digest, Result<Visit, Refusal>)>>, Refusal> {
        let mut digests = Vec::new();
        let mut step_bytes = 0;
        while step_bytes < STEP_BYTES
            && let Some(digest) = self.waiting.pop_front()
        {
            cache.check_fits_memory(digest.size)?;
            step_bytes += digest.size.max(MIN_DIRECTORY_BYTES);
            digests.push(digest);
        }
        if digests.is_empty() {
            return Ok(None);
        }
        let contents = cache.read_blobs(&digests, Encoding::Plain).await?;
        let mut visits = Vec::with_capacity(digests.len());
        for (digest, content) in digests.into_iter().zip(contents) {
            visits.push((digest, content.and_then(|bytes| self.visit(&digest, bytes))));
        }
        Ok(Some(visits))
    }

    fn visit(&mut self, digest: &Digest, bytes: Bytes) -> Result<Visit, Refusal> {
        let directory = Directory::decode_bounded(&bytes)
            .map_err(|_| Refusal::invalid(format!("the blob {digest} is not a Directory")))?;
        for child in &directory.directories {
            let child = Digest::from_reapi(digest.hash.function, child.digest.as_ref())?;
            if self.seen.insert(child) {
                self.waiting.push_back(child);
            }
        }
        if self.seen.len() > MAX_DIRECTORIES {
            return Err(Refusal::too_large(format!("a tree may have {MAX_DIRECTORIES} different directories at most")));
        }
        Ok(Visit { directory, bytes })
    }
}
