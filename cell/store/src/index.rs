//! The embedded database, and the records in it. Every call here may block.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io,
    ops::Bound,
    panic::{AssertUnwindSafe, catch_unwind},
    path::Path,
    sync::Arc,
};

use bytes::Bytes;
use cellgate_proto::{Hash, MIB, v1::Entry};
use fjall::{
    AbstractTree, CompressionType, Database, Keyspace, KeyspaceCreateOptions, KvSeparationOptions,
    config::{CompressionPolicy, PartitioningPolicy, PinningPolicy},
};
use prost::Message;

use crate::{Error, Key, Result, budget::MemoryBudget, key::Slot};

/// The MiB at which fjall flushes each keyspace's memtable by itself. It stores them when the index is made.
const ENTRIES_MIB: u64 = 16;
const CONTENTS_MIB: u64 = 16;
const SMALL_MIB: u64 = 32;
const NOTES_MIB: u64 = 4;

/// About what an entry takes in the index. A tenant is charged at least this, so tiny entries cannot grow unbounded.
pub const ENTRY_BYTES: u64 = 128;

pub fn charge(entry: &Entry) -> u64 {
    entry.size.max(ENTRY_BYTES)
}

/// The open database. Clones share it.
#[derive(Clone)]
pub struct Index {
    pub database: Database,
    /// Slot → `Entry`
    pub entries: Keyspace,
    /// Hash → `Content`
    pub contents: Keyspace,
    /// Hash → content that is too small for a file of its own
    pub small: Keyspace,
    /// Everything else, by `Note`.
    pub notes: Keyspace,
    path: Arc<Path>,
    memtable_bytes: u64,
}

/// Where one content is kept, and for how many entries.
#[derive(Clone, Copy, PartialEq, Message)]
pub struct Content {
    /// How many entries point to it.
    #[prost(uint32, tag = 1)]
    pub holders: u32,
    /// Its length on this disk; zero if it is damaged, or in the bucket only.
    #[prost(uint64, tag = 2)]
    pub stored_bytes: u64,
    #[prost(bool, tag = 3)]
    pub in_file: bool,
    #[prost(bool, tag = 4)]
    pub in_bucket: bool,
    /// Its place among `Note::Evictable`, if it is both here and in the bucket.
    #[prost(uint64, tag = 5)]
    pub evictable_since: u64,
    /// Where the bucket has it, if not as an object of its own.
    #[prost(message, optional, tag = 6)]
    pub packed: Option<Packed>,
}

/// The place of one content in a pack.
#[derive(Clone, Copy, PartialEq, Eq, Message)]
pub struct Packed {
    /// With `number`, it names the pack.
    #[prost(fixed32, tag = 1)]
    pub owner: u32,
    #[prost(fixed64, tag = 2)]
    pub number: u64,
    #[prost(uint32, tag = 3)]
    pub offset: u32,
    #[prost(uint32, tag = 4)]
    pub length: u32,
}

/// The stored form of a space.
#[derive(Clone, PartialEq, Message)]
pub struct SpaceRecord {
    #[prost(string, tag = 1)]
    pub tenant: String,
    #[prost(uint64, tag = 2)]
    pub purge_mark: u64,
    /// Its entries are being deleted.
    #[prost(bool, tag = 3)]
    pub dropped: bool,
    #[prost(uint64, tag = 4)]
    pub used_bytes: u64,
    #[prost(uint64, tag = 5)]
    pub entries: u64,
}

/// The first byte of a key in `notes`, and what follows it.
#[derive(Clone, Copy)]
pub enum Note {
    /// Nothing → the bytes stored, in all, and the latest commit's `Stamp`
    Total = 0,
    /// A space's number → `SpaceRecord`
    Space = 1,
    /// Hash of a file that is about to appear or go. After a crash it stays only if the index wants it.
    Intent = 2,
    /// Hash of damaged content
    Damaged = 3,
    /// Nothing → the bucket that the folder is tied to
    Bucket = 4,
    /// A tick → a slot or a hash whose change the bucket has yet to get
    Outbox = 5,
    /// A tick → the hash of content that may leave the disk
    Evictable = 6,
}

impl Note {
    pub fn key(self, rest: &[u8]) -> Vec<u8> {
        [&[self as u8], rest].concat()
    }
}

pub fn hash_bytes(hash: &Hash) -> [u8; Key::BYTES] {
    Key::blob(*hash).to_bytes()
}

pub fn hash_from(bytes: &[u8]) -> Option<Hash> {
    Key::from_bytes(bytes).map(|key| key.hash)
}

/// How `small` keeps its larger values out of its tables.
pub fn separation() -> KvSeparationOptions {
    KvSeparationOptions::default().compression(CompressionType::None).separation_threshold(512)
}

impl Index {
    /// Takes the files on trust: `recovery::open` checks them first. It counts on the order of the keyspaces.
    pub fn open(path: &Path, budget: &MemoryBudget) -> Result<Self> {
        let database = Database::builder(path)
            // Entries and content have caches of their own in front of this one, and the system has one behind it.
            .cache_size(budget.index_blocks)
            .max_journaling_size(128 * MIB)
            // Content is compressed already, and the rest is mostly hashes.
            .journal_compression(CompressionType::None)
            // The first keeps itself for flushes by spinning while all the others compact.
            .worker_threads(4)
            .open()?;
        let options = |memtable_mib: u64| {
            KeyspaceCreateOptions::default()
                .max_memtable_size(memtable_mib * MIB)
                .data_block_compression_policy(CompressionPolicy::all(CompressionType::None))
                // About two bytes an entry, for which a miss reads nothing and a hit one block.
                .filter_block_pinning_policy(PinningPolicy::all(true))
                .index_block_pinning_policy(PinningPolicy::all(true))
                .filter_block_partitioning_policy(PartitioningPolicy::all(false))
                .index_block_partitioning_policy(PartitioningPolicy::all(false))
        };
        Ok(Self {
            entries: database.keyspace("entries", || options(ENTRIES_MIB))?,
            contents: database.keyspace("contents", || options(CONTENTS_MIB))?,
            small: database.keyspace("small", || options(SMALL_MIB).with_kv_separation(Some(separation())))?,
            notes: database.keyspace("notes", || options(NOTES_MIB))?,
            database,
            path: path.into(),
            memtable_bytes: budget.memtables,
        })
    }

    /// The keyspaces whose memtable has outgrown its share of memory, or is about to be flushed by fjall.
    pub fn full_keyspaces(&self) -> impl Iterator<Item = &Keyspace> {
        let bytes_per_mib =
            (self.memtable_bytes / (ENTRIES_MIB + CONTENTS_MIB + SMALL_MIB + NOTES_MIB)).min(MIB / 8 * 7);
        [
            (&self.entries, ENTRIES_MIB),
            (&self.contents, CONTENTS_MIB),
            (&self.small, SMALL_MIB),
            (&self.notes, NOTES_MIB),
        ]
        .into_iter()
        .filter(move |(keyspace, mib)| keyspace.tree.active_memtable().size() > mib * bytes_per_mib)
        .map(|(keyspace, _)| keyspace)
    }

    /// Makes every commit so far survive a power loss.
    ///
    /// fjall's own sync holds up commits while it lasts. They are with the operating system already, so syncing the
    /// files from outside does the same. If that fails, fjall is asked after all, and then refuses further writes.
    pub fn sync_journals(&self) -> Result<()> {
        let sync = || {
            for file in fs::read_dir(&self.path)? {
                let path = file?.path();
                if path.extension().is_some_and(|extension| extension == "jnl") {
                    File::open(path)?.sync_data()?;
                }
            }
            io::Result::Ok(())
        };
        sync().or_else(|_| Ok(self.database.persist(fjall::PersistMode::SyncData)?))
    }

    pub fn entry(&self, slot: Slot) -> Result<Option<Entry>> {
        Ok(self.entries.get(slot.to_bytes())?.map(|value| Entry::decode(&*value)).transpose()?)
    }

    pub fn content(&self, hash: &Hash) -> Result<Option<Content>> {
        Ok(self.contents.get(hash_bytes(hash))?.map(|value| Content::decode(&*value)).transpose()?)
    }

    pub fn small_content(&self, hash: &Hash) -> Result<Option<Bytes>> {
        // lsm-tree asserts on a length that no checksum covers.
        let read = catch_unwind(AssertUnwindSafe(|| self.small.get(hash_bytes(hash)))).map_err(|_| Error::Damaged)?;
        match read.map_err(Error::from) {
            // This costs one content. The tree is repaired once a compaction meets the damage.
            Err(Error::IndexDamaged) => Err(Error::Damaged),
            read => Ok(read?.map(Bytes::from)),
        }
    }

    /// By number.
    pub fn spaces(&self) -> Result<BTreeMap<u32, SpaceRecord>> {
        let space = |(number, record): (Bytes, Bytes)| Ok((number_from(&number) as u32, SpaceRecord::decode(record)?));
        self.notes(Note::Space, &[]).map(|note| space(note?)).collect()
    }

    /// Fails once one of fjall's own threads has, after which it takes no more writes.
    pub fn check_alive(&self) -> Result<()> {
        Ok(self.database.persist(fjall::PersistMode::Buffer)?)
    }

    /// A space's entries in key order, from just after `after`.
    pub fn scan(&self, space: u32, after: Option<Key>) -> impl Iterator<Item = Result<(Key, Entry)>> + use<> {
        let start = after.map_or(space.to_be_bytes().to_vec(), |key| Slot { space, key }.to_bytes().to_vec());
        let end = (space + 1).to_be_bytes().to_vec();
        self.entries.range((Bound::Excluded(start), Bound::Excluded(end))).filter_map(|item| match item.into_inner() {
            Ok((key, value)) => {
                let key = Slot::from_bytes(&key)?.key;
                Some(Entry::decode(&*value).map(|entry| (key, entry)).map_err(Into::into))
            }
            Err(error) => Some(Err(error.into())),
        })
    }

    /// The notes of one kind from `from` on, each without its first byte.
    pub fn notes(&self, kind: Note, from: &[u8]) -> impl Iterator<Item = Result<(Bytes, Bytes)>> + use<> {
        self.notes.range(kind.key(from)..vec![kind as u8 + 1]).map(|item| {
            let (key, value) = item.into_inner()?;
            Ok((Bytes::from(key).slice(1..), value.into()))
        })
    }
}

pub fn number_from(bytes: &[u8]) -> u64 {
    bytes.iter().take(8).fold(0, |number, byte| number << 8 | u64::from(*byte))
}
