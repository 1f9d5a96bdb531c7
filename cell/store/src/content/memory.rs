//! Content in memory: small blobs in the encoding that they were asked for, and unpacked blocks of large ones.

use bytes::Bytes;
use cellgate_proto::{Digest, Hash, MIB};
use quick_cache::{Weighter, sync::Cache};

use super::{Encoding, SMALL_BYTES, format::BLOCK_BYTES};
use crate::Result;

const CAPACITY_BYTES: u64 = 128 * MIB;
/// Larger content would only push its own beginning out.
const LARGEST_KEPT: u64 = CAPACITY_BYTES / 2;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Part {
    Whole(Encoding),
    /// By where it begins.
    Block(u64),
}

#[derive(Clone)]
struct ByLength;

impl Weighter<(Hash, Part), Bytes> for ByLength {
    fn weight(&self, _: &(Hash, Part), content: &Bytes) -> u64 {
        content.len() as u64 + 128
    }
}

/// The cache of content.
pub struct Memory(Cache<(Hash, Part), Bytes, ByLength>);

fn is_kept_in_blocks(digest: &Digest) -> bool {
    (SMALL_BYTES + 1..=LARGEST_KEPT).contains(&digest.size)
}

impl Memory {
    pub fn new(bytes: u64) -> Self {
        Self(Cache::with_weighter(100_000, CAPACITY_BYTES.min(bytes), ByLength))
    }

    pub fn whole(&self, hash: Hash, encoding: Encoding) -> Option<Bytes> {
        self.0.get(&(hash, Part::Whole(encoding)))
    }

    pub fn keep_whole(&self, hash: Hash, encoding: Encoding, content: Bytes) {
        self.0.insert((hash, Part::Whole(encoding)), content);
    }

    /// Unpacking is most of what a read costs, and a toolchain is read by every client.
    pub fn block(&self, digest: &Digest, start: u64, unpack: impl FnOnce() -> Result<Bytes>) -> Result<Bytes> {
        match is_kept_in_blocks(digest) {
            true => self.0.get_or_insert_with(&(digest.hash, Part::Block(start)), unpack),
            false => unpack(),
        }
    }

    /// For content that has left the store, which would stay here until newer content pushed it out.
    pub fn forget(&self, digest: &Digest) {
        let forget = |part| drop(self.0.remove(&(digest.hash, part)));
        match is_kept_in_blocks(digest) {
            true => (0..digest.size).step_by(BLOCK_BYTES).map(Part::Block).for_each(forget),
            false => [Encoding::Plain, Encoding::Zstd].into_iter().map(Part::Whole).for_each(forget),
        }
    }

    #[cfg(test)]
    pub fn used_bytes(&self) -> u64 {
        self.0.weight()
    }
}
