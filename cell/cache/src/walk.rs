//! Reads a tree of Directory messages, a step at a time.

use std::collections::VecDeque;

use bytes::Bytes;
use cellgate_proto::{Digest, MIB, Refusal, reapi::Directory};
use cellgate_store::Encoding;
use foldhash::HashSet;
use tonic::Code;

use crate::{cache::Cache, memory::Meter, parts::Parts, slices::SLICE_DIGESTS};

/// Different directories in one tree.
const MAX_DIRECTORIES: usize = 1_000_000;
/// What one step reads.
const STEP_BYTES: u64 = MIB;
/// What a step counts for a directory, however small.
const MIN_DIRECTORY_BYTES: u64 = STEP_BYTES / SLICE_DIGESTS as u64;
/// A digest of 48 bytes, in a set that may be half empty and in a queue.
const SEEN_BYTES: u64 = 160;

/// A directory that a step has come to.
pub struct Visit {
    pub digest: Digest,
    /// As it is stored. One that is gone has NOT_FOUND.
    pub content: Result<Bytes, Refusal>,
}

/// Visits each different directory under some roots once, breadth first.
pub struct Walk {
    waiting: VecDeque<Digest>,
    seen: HashSet<Digest>,
    /// What the last step counted on the meter, for its directories and for what its caller made of them.
    step_memory: u64,
}

impl Walk {
    pub fn new(roots: Vec<Digest>) -> Self {
        let mut seen = HashSet::default();
        Self { waiting: roots.into_iter().filter(|root| seen.insert(*root)).collect(), seen, step_memory: 0 }
    }

    /// At least the directories that the next step reads.
    pub fn upcoming(&self) -> Vec<Digest> {
        self.waiting.iter().take(SLICE_DIGESTS).copied().collect()
    }

    /// Reads the next few directories, or gives `None` at the end. `each_part` is given their entries, some at a time.
    pub async fn step(
        &mut self,
        cache: &Cache,
        meter: &mut Meter,
        mut each_part: impl FnMut(Digest, Directory) -> Result<(), Refusal>,
    ) -> Result<Option<Vec<Visit>>, Refusal> {
        let mut digests = Vec::new();
        let mut step_bytes = 0;
        while step_bytes < STEP_BYTES
            && let Some(digest) = self.waiting.pop_front()
        {
            cache.check_fits_memory(digest.size)?;
            step_bytes += digest.size.max(MIN_DIRECTORY_BYTES);
            digests.push(digest);
        }
        meter.remove(std::mem::replace(&mut self.step_memory, 2 * step_bytes));
        if digests.is_empty() {
            return Ok(None);
        }
        meter.add(self.step_memory).await;

        let contents = cache.read_blobs(&digests, Encoding::Plain).await?;
        let mut visits = Vec::with_capacity(digests.len());
        for (digest, content) in digests.into_iter().zip(contents) {
            if let Ok(bytes) = &content {
                let mut parts = Parts::<Directory>::new(bytes.clone());
                while let Some(part) = parts.next(cache).await.map_err(|refusal| not_a_directory(&digest, refusal))? {
                    let new_children = self.add_children(&digest, &part)?;
                    each_part(digest, part)?;
                    meter.add(new_children * SEEN_BYTES).await;
                }
            }
            visits.push(Visit { digest, content });
        }
        Ok(Some(visits))
    }

    /// Says how many of them are new.
    fn add_children(&mut self, parent: &Digest, part: &Directory) -> Result<u64, Refusal> {
        let known = self.seen.len();
        for child in &part.directories {
            let child = Digest::from_reapi(parent.hash.function, child.digest.as_ref())?;
            if self.seen.insert(child) {
                self.waiting.push_back(child);
            }
        }
        if self.seen.len() > MAX_DIRECTORIES {
            return Err(Refusal::too_large(format!("a tree may have {MAX_DIRECTORIES} different directories at most")));
        }
        Ok((self.seen.len() - known) as u64)
    }
}

fn not_a_directory(digest: &Digest, refusal: Refusal) -> Refusal {
    match refusal.code {
        Code::InvalidArgument => Refusal::invalid(format!("the blob {digest} is not a Directory")),
        _ => refusal,
    }
}
