//! Content in memory: small blobs in the encoding that they were asked for, and unpacked blocks of large ones.
//!
//! Each tenant has its own copies. With shared ones, a quick answer would tell it what another tenant has read.

use bytes::Bytes;
use cellgate_fair::FairCache;
use cellgate_proto::{Digest, Hash};
use parking_lot::{Mutex, MutexGuard};

use super::{Encoding, SMALL_BYTES, format::BLOCK_BYTES};
use crate::Result;

const SHARDS: usize = 16;
/// About what an item takes beside its bytes.
const ITEM_BYTES: u32 = 160;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Part {
    Whole(Encoding),
    /// By where it begins.
    Block(u64),
}

type Shard = FairCache<(Hash, Part), Bytes>;

/// The cache of content.
pub struct Memory {
    shards: [Mutex<Shard>; SHARDS],
    /// Larger content would only push its own beginning out.
    largest_kept: u64,
}

impl Memory {
    pub fn new(bytes: u64) -> Self {
        Self { shards: std::array::from_fn(|_| Shard::new(bytes / SHARDS as u64).into()), largest_kept: bytes / 2 }
    }

    fn shard(&self, hash: &Hash, part: Part) -> MutexGuard<'_, Shard> {
        let block = match part {
            Part::Whole(_) => 0,
            Part::Block(start) => start as usize / BLOCK_BYTES,
        };
        self.shards[(usize::from(hash.bytes[0]) + block) % SHARDS].lock()
    }

    fn get(&self, space: u32, hash: Hash, part: Part) -> Option<Bytes> {
        self.shard(&hash, part).get(space, &(hash, part)).cloned()
    }

    fn keep(&self, space: u32, hash: Hash, part: Part, content: Bytes) {
        let weight = content.len() as u32 + ITEM_BYTES;
        self.shard(&hash, part).insert(space, (hash, part), content, weight, |_, _, _| {});
    }

    fn is_kept_in_blocks(&self, digest: &Digest) -> bool {
        (SMALL_BYTES + 1..=self.largest_kept).contains(&digest.size)
    }

    pub fn whole(&self, space: u32, hash: Hash, encoding: Encoding) -> Option<Bytes> {
        self.get(space, hash, Part::Whole(encoding))
    }

    pub fn keep_whole(&self, space: u32, hash: Hash, encoding: Encoding, content: Bytes) {
        self.keep(space, hash, Part::Whole(encoding), content);
    }

    /// Unpacking is most of what a read costs, and a toolchain is read by every client.
    pub fn block(
        &self,
        space: u32,
        digest: &Digest,
        start: u64,
        unpack: impl FnOnce() -> Result<Bytes>,
    ) -> Result<Bytes> {
        if !self.is_kept_in_blocks(digest) {
            return unpack();
        }
        if let Some(block) = self.get(space, digest.hash, Part::Block(start)) {
            return Ok(block);
        }
        let block = unpack()?;
        self.keep(space, digest.hash, Part::Block(start), block.clone());
        Ok(block)
    }

    /// For content that has left a tenant, which would stay here until newer content pushed it out.
    pub fn forget(&self, space: u32, digest: &Digest) {
        let forget = |part| drop(self.shard(&digest.hash, part).remove(space, &(digest.hash, part)));
        if self.is_kept_in_blocks(digest) {
            (0..digest.size).step_by(BLOCK_BYTES).map(Part::Block).for_each(forget);
        } else {
            [Encoding::Plain, Encoding::Zstd].into_iter().map(Part::Whole).for_each(forget);
        }
    }

    #[cfg(test)]
    pub fn used_bytes(&self) -> u64 {
        self.shards.iter().map(|shard| shard.lock().weight()).sum()
    }
}
