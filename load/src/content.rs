//! Blobs that compress as real binaries do, because they are cut from one: the running program.
//!
//! Each page of a blob begins with a stamp that no other page has, so no cache can share any part of it with another.

use std::{cell::Cell, ops::Range};

use anyhow::{Context, ensure};
use bytes::Bytes;
use cellgate_proto::{Digest, DigestFunction, wire};

const PAGE: u64 = 4096;
const STAMP: u64 = 24;
const MAX_SOURCE_BYTES: u64 = 32 << 20;
/// More than the blocks that a cache compresses, so that none holds a page twice.
const RANDOM_SOURCE_BYTES: u64 = 1 << 20;

/// The source of new blobs, and of the bytes of those that it has made.
pub struct Content {
    source: Vec<u8>,
    /// Sets this run's blobs apart from every earlier run's.
    run: [u8; 8],
    next_number: Cell<u64>,
}

/// Stands for its bytes, which `Content` derives when they are needed.
#[derive(Clone)]
pub struct Blob {
    number: u64,
    pub digest: wire::Digest,
}

impl Blob {
    pub fn size(&self) -> u64 {
        self.digest.size_bytes as u64
    }
}

/// Spreads consecutive numbers evenly over all 64 bits.
pub(crate) fn scatter(number: u64) -> u64 {
    let mixed = number.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (mixed ^ mixed >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93).rotate_right(32)
}

impl Content {
    pub fn new() -> anyhow::Result<Self> {
        use std::io::Read;
        let mut source = Vec::new();
        std::env::current_exe()
            .and_then(std::fs::File::open)
            .and_then(|program| program.take(MAX_SOURCE_BYTES).read_to_end(&mut source))
            .context("cannot read this program's own file, which blobs are cut from")?;
        ensure!(source.len() as u64 >= PAGE, "this program's own file is too short to cut blobs from");
        Ok(Self { source, run: cellgate_net::random::bytes(), next_number: 0.into() })
    }

    /// For blobs that must take their full size on a cache's disk.
    pub fn incompressible() -> Self {
        let source = (0..RANDOM_SOURCE_BYTES / 8).flat_map(|number| scatter(number).to_le_bytes()).collect();
        Self { source, run: cellgate_net::random::bytes(), next_number: 0.into() }
    }

    fn take_number(&self) -> u64 {
        self.next_number.replace(self.next_number.get() + 1)
    }

    /// One that has never existed before.
    pub fn new_blob(&self, size: u64) -> Blob {
        let (number, mut hasher) = (self.take_number(), DigestFunction::Sha256.hasher());
        self.visit(number, 0..size, |part| hasher.update(part));
        Blob { number, digest: (&Digest { hash: hasher.finish(), size }).into() }
    }

    /// A digest that no cache has.
    pub(crate) fn absent_digest(&self) -> wire::Digest {
        let name = [self.run, self.take_number().to_le_bytes()];
        (&DigestFunction::Sha256.digest(name.as_flattened())).into()
    }

    fn visit(&self, number: u64, range: Range<u64>, mut visitor: impl FnMut(&[u8])) {
        let pages = self.source.len() as u64 / PAGE;
        let first = scatter(number) % pages;
        for page in range.start / PAGE..range.end.div_ceil(PAGE) {
            let begin = page * PAGE;
            let (from, to) = (range.start.saturating_sub(begin), (range.end - begin).min(PAGE));
            let stamp = [self.run, number.to_le_bytes(), page.to_le_bytes()];
            visitor(&stamp.as_flattened()[from.min(STAMP) as usize..to.min(STAMP) as usize]);
            let source = &self.source[((first + page) % pages * PAGE) as usize..];
            visitor(&source[from.max(STAMP) as usize..to.max(STAMP) as usize]);
        }
    }

    pub(crate) fn copy(&self, blob: &Blob, range: Range<u64>, to: &mut bytes::BytesMut) {
        self.visit(blob.number, range, |part| to.extend_from_slice(part));
    }

    pub fn bytes(&self, blob: &Blob) -> Bytes {
        let mut bytes = bytes::BytesMut::with_capacity(blob.size() as usize);
        self.copy(blob, 0..blob.size(), &mut bytes);
        bytes.freeze()
    }

    /// Whether `data` is what the blob holds at `offset`.
    pub(crate) fn matches(&self, blob: &Blob, offset: u64, mut data: &[u8]) -> bool {
        let end = offset + data.len() as u64;
        let mut is_equal = end <= blob.size();
        self.visit(blob.number, offset..end, |part| is_equal &= data.split_off(..part.len()) == Some(part));
        is_equal
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_blob_has_its_digest_and_any_wrong_byte_is_noticed() {
        let content = Content::new().unwrap();
        let blob = content.new_blob(3 * PAGE + 7);
        let bytes = content.bytes(&blob);
        assert_eq!(wire::Digest::from(&DigestFunction::Sha256.digest(&bytes)), blob.digest);
        assert_ne!(content.new_blob(blob.size()).digest, blob.digest);
        for (from, to) in [(0, bytes.len()), (5, 9), (20, 4100), (4096, 8192), (12_290, 12_295)] {
            let mut part = bytes[from..to].to_vec();
            assert!(content.matches(&blob, from as u64, &part));
            part[to - from - 1] ^= 1;
            assert!(!content.matches(&blob, from as u64, &part));
        }
        assert!(!content.matches(&blob, 0, &[&bytes[..], &[0]].concat()));
    }

    #[test]
    fn content_compresses_but_not_to_nothing() {
        let content = Content::new().unwrap();
        let bytes = content.bytes(&content.new_blob(16 << 20));
        let ratio = bytes.len() / zstd::encode_all(&bytes[..], 1).unwrap().len();
        assert!((2..10).contains(&ratio), "{ratio}");
    }

    #[test]
    fn incompressible_content_is() {
        let content = Content::incompressible();
        let bytes = content.bytes(&content.new_blob(RANDOM_SOURCE_BYTES));
        assert!(zstd::encode_all(&bytes[..], 3).unwrap().len() > bytes.len() * 99 / 100);
    }
}
