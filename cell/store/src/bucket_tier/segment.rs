//! One object of the bucket's log: a line with the version, an XXH3 checksum, and a zstd frame that holds a `Segment`.
//!
//! Version 1 has no checksum, and only `rows`.

use std::io::Read;

use cellgate_proto::{
    MIB,
    v1::{Entry, Item},
};
use prost::Message;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{Key, Kind, Result, index::Packed, space::Space};

const HEADER_1: &[u8] = b"cellgate index 1\n";
const HEADER_2: &[u8] = b"cellgate index 2\n";
/// Far more than any segment has, stored or unpacked.
pub const MAX_BYTES: u64 = 512 * MIB;

/// One change of one entry.
#[derive(Clone, PartialEq, Message)]
pub struct Row {
    #[prost(string, tag = 1)]
    pub tenant: String,
    #[prost(uint64, tag = 2)]
    pub purge_mark: u64,
    /// Without an entry it is a removal.
    #[prost(message, required, tag = 3)]
    pub item: Item,
    /// Absent if the entry's content is an object of its own.
    #[prost(message, optional, tag = 4)]
    pub packed: Option<Packed>,
}

impl Row {
    pub(crate) fn new(space: &Space, key: Key, entry: Option<Entry>, packed: Option<Packed>) -> Self {
        let item = Item { key: key.to_wire(), entry };
        Self { tenant: space.tenant.to_string(), purge_mark: space.purge_mark.0, item, packed }
    }

    pub fn is_tombstone(&self) -> bool {
        self.item.entry.as_ref().is_some_and(Entry::is_removal)
    }

    /// The row that keeps an older value from coming back if this one is lost. A blob has no older value.
    pub fn stand_in(&self) -> Option<Self> {
        let key = Key::from_bytes(&self.item.key).filter(|key| key.kind != Kind::Blob)?;
        let item = Item { key: key.to_wire(), entry: self.item.entry.clone().filter(Entry::is_removal) };
        Some(Self { tenant: self.tenant.clone(), purge_mark: self.purge_mark, item, packed: None })
    }
}

/// Content that has gone to another pack.
#[derive(Clone, PartialEq, Message)]
pub struct Move {
    #[prost(bytes, tag = 1)]
    pub hash: Vec<u8>,
    #[prost(message, required, tag = 2)]
    pub to: Packed,
}

/// A list of rows that can be told from none.
#[derive(Clone, PartialEq, Message)]
pub struct Rows {
    #[prost(message, repeated, tag = 1)]
    pub rows: Vec<Row>,
}

/// The cell that wrote a segment.
#[derive(Clone, PartialEq, Message)]
pub struct Author {
    #[prost(string, tag = 1)]
    pub cluster: String,
    #[prost(uint32, tag = 2)]
    pub cell: u32,
}

/// Changes that are replayed in the order of these fields.
#[derive(Clone, PartialEq, Message)]
pub struct Segment {
    #[prost(message, repeated, tag = 1)]
    pub rows: Vec<Row>,
    #[prost(message, repeated, tag = 2)]
    pub moves: Vec<Move>,
    /// What to replay in place of the segment before this one, if that is lost.
    #[prost(message, optional, tag = 3)]
    pub stand_ins: Option<Rows>,
    /// The number of the first segment that a restore needs.
    #[prost(uint64, optional, tag = 4)]
    pub log_start: Option<u64>,
    #[prost(message, optional, tag = 5)]
    pub author: Option<Author>,
}

impl Segment {
    pub fn to_object(&self, number: u64) -> Result<Vec<u8>> {
        let frame = zstd::bulk::compress(&self.encode_to_vec(), 1)?;
        Ok([HEADER_2, &xxh3_64_with_seed(&frame, number).to_le_bytes(), &frame].concat())
    }

    /// `None` if it is damaged.
    pub fn from_object(number: u64, object: &[u8]) -> Option<Self> {
        let checked = || {
            let (checksum, frame) = object.strip_prefix(HEADER_2)?.split_first_chunk()?;
            (*checksum == xxh3_64_with_seed(frame, number).to_le_bytes()).then_some(frame)
        };
        let frame = object.strip_prefix(HEADER_1).or_else(checked)?;
        let mut plain = Vec::new();
        zstd::Decoder::new(frame).ok()?.take(MAX_BYTES).read_to_end(&mut plain).ok()?;
        Self::decode(plain.as_slice()).ok().filter(|_| !plain.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_flipped_bit_and_every_cut_is_noticed() {
        let row = Row { tenant: "spoke-ab".into(), ..Row::default() };
        let segment = Segment { rows: vec![row], log_start: Some(1), ..Segment::default() };
        let object = segment.to_object(7).unwrap();
        assert_eq!(Segment::from_object(7, &object), Some(segment));
        assert_eq!(Segment::from_object(8, &object), None);
        for bit in 0..object.len() * 8 {
            let mut damaged = object.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(Segment::from_object(7, &damaged), None, "{bit}");
            assert_eq!(Segment::from_object(7, &object[..bit / 8]), None, "{bit}");
        }
    }
}
