//! Content at rest: blocks, a table and a mark.
//!
//! Each 256 KiB of content is one block: a zstd frame if that is at least a sixteenth smaller, else the plain bytes.
//! The table has 12 bytes for each block: its stored length and the XXH3 of its stored bytes. Then come the XXH3 of the
//! table, the size and the content's hash together, and the mark `cgb1`. Numbers are little-endian.
//!
//! So a read can begin at any block, pass frames on as they are, and still check every byte that it sends.

use std::{borrow::Cow, cell::RefCell, ops::Range};

use cellgate_proto::Digest;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};
use zstd::zstd_safe::{CCtx, DCtx};

use crate::{Error, Result};

pub const BLOCK_BYTES: usize = 256 * 1024;
const ROW_BYTES: usize = 12;
const MARK: &[u8; 4] = b"cgb1";
const LEVEL: i32 = 1;
/// Below this a frame's own header eats the gain.
const MIN_TO_COMPRESS: usize = 512;

thread_local! {
    static COMPRESSOR: RefCell<CCtx<'static>> = RefCell::new(CCtx::create());
    static DECOMPRESSOR: RefCell<DCtx<'static>> = RefCell::new(DCtx::create());
}

/// A frame, if one is worth having.
fn compress(plain: &[u8]) -> Option<Vec<u8>> {
    if plain.len() < MIN_TO_COMPRESS {
        return None;
    }
    let mut frame = Vec::with_capacity(zstd::zstd_safe::compress_bound(plain.len()));
    COMPRESSOR.with_borrow_mut(|context| context.compress(&mut frame, plain, LEVEL)).ok()?;
    (frame.len() <= plain.len() - plain.len() / 16).then_some(frame)
}

pub fn decompress(frame: &[u8], length: usize) -> Result<Vec<u8>> {
    let mut plain = Vec::with_capacity(length);
    match DECOMPRESSOR.with_borrow_mut(|context| context.decompress(&mut plain, frame)) {
        Ok(written) if written == length => Ok(plain),
        _ => Err(Error::Damaged),
    }
}

/// A zstd frame that holds up to one block without compressing it (RFC 8878, raw blocks).
pub fn plain_frame(plain: &[u8]) -> Vec<u8> {
    const SINGLE_SEGMENT_WITH_SIZE: u8 = 0xa0;
    const RAW_BLOCK_BYTES: usize = 128 * 1024;
    let mut frame = Vec::with_capacity(plain.len() + 16);
    frame.extend_from_slice(&[0x28, 0xb5, 0x2f, 0xfd, SINGLE_SEGMENT_WITH_SIZE]);
    frame.extend_from_slice(&(plain.len() as u32).to_le_bytes());
    let mut rest = plain;
    loop {
        let (part, after) = rest.split_at(rest.len().min(RAW_BLOCK_BYTES));
        frame.extend_from_slice(&((part.len() as u32) << 3 | u32::from(after.is_empty())).to_le_bytes()[..3]);
        frame.extend_from_slice(part);
        if after.is_empty() {
            return frame;
        }
        rest = after;
    }
}

fn seal(rows: &[u8], digest: &Digest) -> [u8; 8] {
    xxh3_64_with_seed(rows, xxh3_64_with_seed(&digest.hash.bytes, digest.size)).to_le_bytes()
}

/// Encodes the blocks of one content, and collects their table.
#[derive(Default)]
pub struct Encoder {
    rows: Vec<u8>,
}

impl Encoder {
    /// The stored form of the next block.
    pub fn block<'a>(&mut self, plain: &'a [u8]) -> Cow<'a, [u8]> {
        let stored = compress(plain).map_or(Cow::Borrowed(plain), Cow::Owned);
        self.rows.extend_from_slice(&(stored.len() as u32).to_le_bytes());
        self.rows.extend_from_slice(&xxh3_64(&stored).to_le_bytes());
        stored
    }

    /// What follows the last block.
    pub fn finish(self, digest: &Digest) -> Vec<u8> {
        [&self.rows[..], &seal(&self.rows, digest), MARK].concat()
    }
}

/// Where one block lies, in the stored form and in the plain content.
pub struct Block {
    pub stored: Range<u64>,
    pub plain: Range<u64>,
    checksum: u64,
}

impl Block {
    pub fn plain_len(&self) -> usize {
        (self.plain.end - self.plain.start) as usize
    }

    pub fn is_frame(&self) -> bool {
        self.stored.end - self.stored.start < self.plain.end - self.plain.start
    }

    pub fn verify(&self, stored: &[u8]) -> Result<()> {
        if xxh3_64(stored) == self.checksum { Ok(()) } else { Err(Error::Damaged) }
    }
}

/// How many bytes follow the last block of content of this size.
pub fn tail_bytes(size: u64) -> u64 {
    size.div_ceil(BLOCK_BYTES as u64) * ROW_BYTES as u64 + 12
}

/// Checks a tail against the digest, and lists its blocks.
pub fn blocks(tail: bytes::Bytes, digest: Digest) -> Result<impl Iterator<Item = Block> + Send + use<>> {
    let rows = tail.slice(..tail.len().saturating_sub(12));
    if tail.len() as u64 != tail_bytes(digest.size) || tail[rows.len()..] != [&seal(&rows, &digest)[..], MARK].concat()
    {
        return Err(Error::Damaged);
    }
    let mut end = 0;
    Ok((0..rows.len() / ROW_BYTES).map(move |number| {
        use bytes::Buf;
        let (mut row, start, plain) = (&rows[number * ROW_BYTES..], end, (number * BLOCK_BYTES) as u64);
        end += u64::from(row.get_u32_le());
        Block {
            stored: start..end,
            plain: plain..digest.size.min(plain + BLOCK_BYTES as u64),
            checksum: row.get_u64_le(),
        }
    }))
}
