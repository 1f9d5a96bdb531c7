//! Makes a tree of the index anew, from every block of the damaged one whose checksum is right.
//!
//! All that is saved gets sequence number zero. So fjall replays its journals over it in full, which brings back
//! whatever else they still hold.

use std::{
    cmp::Reverse,
    collections::BinaryHeap,
    fs,
    io::{self, ErrorKind},
    path::{Path, PathBuf},
};

use bytes::{Buf, Bytes};
use cellgate_proto::{Digest, MIB};
use lsm_tree::{
    AbstractTree, AnyTree, CompressionType, InternalValue, SeqNo, Slice, ValueType,
    coding::Decode,
    config::{CompressionPolicy, PartitioningPolicy},
    table::{
        Block, DataBlock,
        block::{BlockType, Header, decoder::ParsedItem},
    },
};

use super::{inspect::Manifest, window::Window};
use crate::{
    Encoding, Result,
    content::{SMALL_BYTES, Stored, format},
    index,
};

const BLOCK_MARK: &[u8] = b"LSM\x03";
const BLOB_MARK: &[u8] = b"BLOB";
/// The mark, a checksum, a sequence number, and the lengths of the key, the value and the value as stored.
const BLOB_HEADER_BYTES: usize = 38;
const FLUSH_BYTES: u64 = 16 * MIB;
/// fjall holds up writes while a tree has many more runs than this.
const MAX_RUNS: usize = 8;
const TABLE_BYTES: u64 = 64_000_000;

fn records_of(block: Block) -> Vec<InternalValue> {
    let block = DataBlock::new(block);
    block.iter().map(|item| item.materialize(block.as_slice())).collect()
}

/// The records in the sound blocks of a table, in order.
pub fn table_records(mut file: Window) -> impl Iterator<Item = InternalValue> {
    let mut at = 0;
    let next_block = move || -> Option<Vec<InternalValue>> {
        at = file.find(BLOCK_MARK, at)?;
        let Ok(header) = Header::decode_from(&mut file.get(at, Header::serialized_len())?) else {
            at += 1;
            return Some(Vec::new());
        };
        let length = Header::serialized_len() + header.data_length as usize;
        let block = if header.block_type == BlockType::Data { file.get(at, length) } else { None };
        let block = block.and_then(|mut bytes| Block::from_reader(&mut bytes, CompressionType::None).ok());
        at += length as u64;
        Some(block.map_or_else(Vec::new, records_of))
    };
    std::iter::from_fn(next_block).flatten()
}

/// The keys and values in a blob file, unchecked.
fn blob_records(mut file: Window) -> impl Iterator<Item = (Slice, Slice)> {
    let mut at = 0;
    let next_record = move || -> Option<Option<(Slice, Slice)>> {
        let start = file.find(BLOB_MARK, at)?;
        at = start + 1;
        let mut header = &file.get(start, BLOB_HEADER_BYTES)?[BLOB_MARK.len()..];
        let checksum = header.get_u128_le();
        header.advance(8);
        let key_bytes = usize::from(header.get_u16_le());
        header.advance(4);
        let length = key_bytes + header.get_u32_le() as usize;
        let body = file.get(start + BLOB_HEADER_BYTES as u64, length);
        let Some(body) = body.filter(|body| xxhash_rust::xxh3::xxh3_128(body) == checksum) else { return Some(None) };
        at = start + (BLOB_HEADER_BYTES + length) as u64;
        Some(Some((Slice::from(&body[..key_bytes]), Slice::from(&body[key_bytes..]))))
    };
    std::iter::from_fn(next_record).flatten()
}

/// None if the folder is missing.
pub fn files_in(folder: &Path) -> io::Result<Vec<PathBuf>> {
    match fs::read_dir(folder) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
        files => files?.map(|file| Ok(file?.path())).collect(),
    }
}

/// Without a manifest, also tables that a compaction has replaced. Their records are older, and yield.
fn tables_of(tree: &Path) -> io::Result<Vec<PathBuf>> {
    match Manifest::read(tree)? {
        Ok(manifest) => Ok(manifest.tables.into_iter().map(|table| table.path).filter(|path| path.exists()).collect()),
        Err(_) => files_in(&tree.join("tables")),
    }
}

/// A tree that is being filled, outside of fjall.
struct NewTree(AnyTree);

impl NewTree {
    fn open(path: &Path, is_separated: bool) -> Result<Self> {
        let config = lsm_tree::Config::new(path, Default::default(), Default::default())
            .data_block_compression_policy(CompressionPolicy::all(CompressionType::None))
            .filter_block_partitioning_policy(PartitioningPolicy::all(false))
            .index_block_partitioning_policy(PartitioningPolicy::all(false))
            .with_kv_separation(is_separated.then(index::separation));
        Ok(Self(config.open()?))
    }

    fn add(&self, key: Slice, value: Slice) -> Result<()> {
        let (_, memtable_bytes) = self.0.insert(key, value, 0);
        if memtable_bytes >= FLUSH_BYTES { self.flush() } else { Ok(()) }
    }

    fn flush(&self) -> Result<()> {
        self.0.flush_active_memtable(SeqNo::MAX)?;
        if self.0.l0_run_count() > MAX_RUNS {
            self.0.major_compact(TABLE_BYTES, SeqNo::MAX)?;
        }
        Ok(())
    }
}

pub fn remove_folder(path: &Path) -> io::Result<()> {
    fs::remove_dir_all(path).or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
}

/// The next record of each table: its key, its sequence number, the table's position, and its value if it has one.
type Heads = BinaryHeap<(Reverse<Slice>, SeqNo, usize, Option<Slice>)>;

/// Writes the newest record of each key in `old` into a new tree.
pub fn save_records(old: &Path, new: &Path) -> Result<()> {
    remove_folder(new)?;
    let new = NewTree::open(new, false)?;
    let mut tables = Vec::new();
    for path in tables_of(old)? {
        tables.push(table_records(Window::open(&path)?));
    }
    // The lowest key comes first, and of equal ones the newest.
    let mut heads: Heads = BinaryHeap::new();
    let count = tables.len();
    let mut advance = |table: usize, heads: &mut Heads| {
        if let Some(record) = tables.get_mut(table).and_then(Iterator::next) {
            let value = (!record.is_tombstone()).then_some(record.value);
            heads.push((Reverse(record.key.user_key), record.key.seqno, table, value));
        }
    };
    (0..count).for_each(|table| advance(table, &mut heads));
    let mut last_key: Option<Slice> = None;
    while let Some((Reverse(key), _, table, value)) = heads.pop() {
        advance(table, &mut heads);
        let is_newest = last_key.replace(key.clone()).as_ref() != Some(&key);
        if let Some(value) = value.filter(|_| is_newest) {
            new.add(key, value)?;
        }
    }
    new.flush()
}

/// Moves all small content from `old` into a new tree, also what was removed: the recount drops that again.
///
/// It may be most of the disk, so each file goes once it is saved, and a start after a crash goes on from there.
pub fn save_small_content(old: &Path, new: &Path) -> Result<()> {
    if Manifest::read(new)?.is_err() {
        remove_folder(new)?;
    }
    let new = NewTree::open(new, true)?;
    let save = |path: &Path, records: &mut dyn Iterator<Item = (Slice, Slice)>| {
        for (key, value) in records {
            if !new.0.contains_key(&key, SeqNo::MAX)? && is_content_of(&key, &value).unwrap_or(false) {
                new.add(key, value)?;
            }
        }
        new.flush()?;
        Result::Ok(fs::remove_file(path)?)
    };
    for path in files_in(&old.join("tables"))? {
        let inline = table_records(Window::open(&path)?).filter(|record| record.key.value_type == ValueType::Value);
        save(&path, &mut inline.map(|record| (record.key.user_key, record.value)))?;
    }
    for path in files_in(&old.join("blobs"))? {
        save(&path, &mut blob_records(Window::open(&path)?))?;
    }
    Ok(())
}

/// Hashes the content, since what looks like a record in a damaged file may be part of a tenant's blob.
fn is_content_of(key: &[u8], stored: &[u8]) -> Option<bool> {
    let hash = index::hash_from(key)?;
    let block = &stored[..stored.len().saturating_sub(format::tail_bytes(1) as usize)];
    let reads_back = |plain: &[u8]| {
        let digest = Digest { hash, size: plain.len() as u64 };
        let pieces = Stored::Small(Bytes::copy_from_slice(stored)).pieces(digest, 0..digest.size, Encoding::Plain);
        let read = pieces.and_then(Iterator::collect::<Result<Vec<_>>>);
        read.is_ok_and(|read| hash.function.digest(&read.concat()) == digest)
    };
    Some(reads_back(block) || reads_back(&zstd::bulk::decompress(block, SMALL_BYTES as usize).ok()?))
}
