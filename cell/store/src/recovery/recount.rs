//! Makes an index that has lost records agree with itself, with the removal log, and with the files.
//!
//! The entries that are left are the truth, and all else is derived from them. It can be cut off and run again.

use std::{
    collections::{BTreeMap, hash_map},
    fs,
};

use cellgate_model::time;
use cellgate_proto::{
    Digest, Hash,
    v1::{Entry, Value},
};
use fjall::{Keyspace, OwnedWriteBatch};
use foldhash::HashMap;
use prost::Message;

use crate::{
    Encoding, Folder, Result,
    content::{SMALL_BYTES, Stored},
    index::{self, Content, ENTRY_BYTES, Index, Note, SpaceRecord, charge, hash_bytes},
    key::Slot,
    recent::content_of,
    removals::{Record, RemovalLog},
    stamp::Stamp,
};

const BATCH_CHANGES: usize = 2048;
/// What counting one content takes in memory, in a table that is half full.
const COUNT_BYTES: u64 = 256;

/// Whether a value that the index holds may be one that had left, and that the removal log does not name.
#[derive(Clone, Copy, PartialEq)]
pub enum Values {
    Trusted,
    Suspect,
}

/// Each content that an entry names, with its record as it should be. `None` if the content is nowhere.
type Contents = HashMap<Hash, Option<Content>>;

/// One recount.
pub struct Recount<'a> {
    folder: &'a Folder,
    index: &'a Index,
    log: &'a RemovalLog,
    batch: OwnedWriteBatch,
    spaces: BTreeMap<u32, SpaceRecord>,
    has_bucket: bool,
    last_tick: u64,
    stored_bytes: u64,
}

impl<'a> Recount<'a> {
    pub fn new(folder: &'a Folder, index: &'a Index, log: &'a RemovalLog) -> Self {
        Self {
            folder,
            index,
            log,
            batch: index.database.batch(),
            spaces: BTreeMap::new(),
            has_bucket: false,
            last_tick: time::now() * 1000,
            stored_bytes: 0,
        }
    }

    /// Says how many entries there are fewer than before the damage.
    pub fn run(mut self, values: Values, memory_bytes: u64) -> Result<u64> {
        self.find_spaces()?;
        let before = self.entry_count().max(self.log.header().entries);
        self.find_bucket()?;
        if self.has_bucket && self.index.entries.is_empty()? {
            self.untie()?;
        }
        // Changes that were queued may be lost, so the bucket gets a checkpoint.
        self.post(&[])?;
        self.log.records().try_for_each(|record| self.apply(&record))?;

        for space in self.spaces.values_mut() {
            space.entries = 0;
            space.used_bytes = 0;
        }
        // The content is counted in as many parts as memory asks for.
        let parts = (self.index.entries.approximate_len() as u64 * COUNT_BYTES).div_ceil(memory_bytes).clamp(1, 255);
        for part in 0..parts as u8 {
            let is_in_part = |hash: &Hash| hash.bytes[0] % parts as u8 == part;
            let contents = self.count_entries(values, is_in_part)?;
            self.settle_contents(&contents, is_in_part)?;
            self.commit()?;
        }
        self.remove_stray_notes()?;
        self.remove_stray_files()?;
        self.finish()?;
        Ok(before.saturating_sub(self.entry_count()))
    }

    fn entry_count(&self) -> u64 {
        self.spaces.values().map(|space| space.entries).sum()
    }

    fn set(&mut self, keyspace: &Keyspace, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        match value {
            Some(value) => self.batch.insert(keyspace, key, value),
            None => self.batch.remove(keyspace, key),
        }
        if self.batch.len() >= BATCH_CHANGES { self.commit() } else { Ok(()) }
    }

    fn commit(&mut self) -> Result<()> {
        let batch = std::mem::replace(&mut self.batch, self.index.database.batch());
        Ok(batch.durability(Some(fjall::PersistMode::Buffer)).commit()?)
    }

    /// Queues a change for the bucket, as `Writer::post` does.
    fn post(&mut self, what: &[u8]) -> Result<()> {
        if !self.has_bucket {
            return Ok(());
        }
        self.last_tick += 1;
        self.set(&self.index.notes, &Note::Outbox.key(&self.last_tick.to_be_bytes()), Some(what))
    }

    /// The log says whose each space is, and the index how much it had.
    fn find_spaces(&mut self) -> Result<()> {
        let logged: HashMap<_, _> =
            self.log.records().filter_map(|record| Some((record.number?, record.space))).collect();
        let header = self.log.header();
        self.spaces = self.index.spaces()?;
        self.spaces.retain(|number, _| match logged.get(number) {
            Some(space) => space.is_some(),
            None => !header.is_whole || *number > header.last_space,
        });
        for (number, logged) in logged {
            let Some(logged) = logged else { continue };
            let space = self.spaces.entry(number).or_default();
            let is_same = space.tenant == logged.tenant && space.purge_mark == logged.purge_mark;
            *space =
                SpaceRecord { dropped: logged.dropped || (is_same && space.dropped), entries: space.entries, ..logged };
        }
        Ok(())
    }

    /// Removes a value that had left, or puts its tombstone back.
    fn apply(&self, record: &Record) -> Result<()> {
        if !Slot::from_bytes(&record.slot).is_some_and(|slot| self.spaces.contains_key(&slot.space)) {
            return Ok(());
        }
        let (entries, now) = (&self.index.entries, time::now());
        let held = entries.get(&record.slot)?.and_then(|stored| Entry::decode(&*stored).ok());
        let value = Value { generation: record.generation, sequence: record.sequence, ..Value::default() };
        let logged = Entry { created_at: now, used_at: now, value: Some(value), ..Entry::default() };
        if record.is_tombstone {
            if logged.supersedes(held.as_ref()) {
                entries.insert(&*record.slot, logged.encode_to_vec())?;
            }
        } else if held.is_some_and(|held| !held.is_removal() && !held.supersedes(Some(&logged))) {
            entries.remove(&*record.slot)?;
        }
        Ok(())
    }

    fn find_bucket(&mut self) -> Result<()> {
        let (notes, key) = (&self.index.notes, Note::Bucket.key(&[]));
        if let Some(name) = self.log.records().filter_map(|record| record.bucket).last() {
            notes.insert(key.as_slice(), name)?;
        }
        self.has_bucket = notes.contains_key(&key)?;
        if let Some(last) = notes.prefix(Note::Outbox.key(&[])).next_back() {
            self.last_tick = self.last_tick.max(index::number_from(&last.key()?[1..]));
        }
        Ok(())
    }

    /// Makes an index that has lost every entry pass for a new one, which is then restored from the bucket.
    fn untie(&mut self) -> Result<()> {
        self.has_bucket = false;
        self.spaces.clear();
        for kind in [Note::Bucket, Note::Outbox] {
            for note in self.index.notes(kind, &[]) {
                self.set(&self.index.notes, &kind.key(&note?.0), None)?;
            }
        }
        Ok(())
    }

    /// Counts the entries of one part toward their spaces and their content, and removes those that cannot be served.
    fn count_entries(&mut self, values: Values, is_in_part: impl Fn(&Hash) -> bool) -> Result<Contents> {
        let mut contents = Contents::default();
        for item in self.index.entries.iter() {
            let (key, stored) = item.into_inner()?;
            let slot = Slot::from_bytes(&key).filter(|slot| self.spaces.contains_key(&slot.space));
            let is_usable = |entry: &Entry| values == Values::Trusted || entry.value.is_none() || entry.is_removal();
            let Some((slot, entry)) = slot.zip(Entry::decode(&*stored).ok().filter(is_usable)) else {
                self.set(&self.index.entries, &key, None)?;
                continue;
            };
            let hash = content_of(&slot.key, entry.value.as_ref());
            if !is_in_part(&hash.unwrap_or(slot.key.hash)) {
                continue;
            }
            if let Some(hash) = hash {
                let content = match contents.entry(hash) {
                    hash_map::Entry::Occupied(known) => known.into_mut(),
                    hash_map::Entry::Vacant(new) => new.insert(self.locate(Digest { hash, size: entry.size })?),
                };
                let Some(content) = content else {
                    self.set(&self.index.entries, &key, None)?;
                    continue;
                };
                content.holders += 1;
                if !content.in_bucket {
                    self.post(&key)?;
                }
            }
            self.stored_bytes += ENTRY_BYTES;
            self.spaces.entry(slot.space).and_modify(|space| {
                space.entries += 1;
                space.used_bytes += charge(&entry);
            });
        }
        Ok(contents)
    }

    fn record_of(&self, hash: &Hash) -> Result<Option<Content>> {
        Ok(self.index.contents.get(hash_bytes(hash))?.and_then(|stored| Content::decode(&*stored).ok()))
    }

    /// Where content is now, without holders. Only what is not as long as it was recorded is read.
    fn locate(&self, digest: Digest) -> Result<Option<Content>> {
        let recorded = self.record_of(&digest.hash)?.unwrap_or_default();
        let is_small = digest.size <= SMALL_BYTES;
        let length = if is_small {
            self.index.small.size_of(hash_bytes(&digest.hash))?.map(u64::from)
        } else {
            fs::metadata(self.folder.content_path(&digest.hash)).ok().map(|file| file.len())
        };
        let length =
            length.filter(|length| *length > 0 && (*length == recorded.stored_bytes || self.reads_back(digest)));
        let content = Content {
            holders: 0,
            stored_bytes: length.unwrap_or(0),
            in_file: length.is_some() && !is_small,
            evictable_since: if length.is_some() { recorded.evictable_since } else { 0 },
            ..recorded
        };
        Ok((length.is_some() || content.in_bucket).then_some(content))
    }

    fn reads_back(&self, digest: Digest) -> bool {
        let Ok(Some(stored)) = Stored::open(self.folder, self.index, &digest) else { return false };
        stored.pieces(digest, 0..digest.size, Encoding::Zstd).is_ok_and(|mut pieces| pieces.all(|piece| piece.is_ok()))
    }

    fn settle_contents(&mut self, contents: &Contents, is_in_part: impl Fn(&Hash) -> bool) -> Result<()> {
        let index = self.index;
        for (hash, content) in contents {
            let Some(content) = content else { continue };
            self.stored_bytes += content.stored_bytes;
            if self.record_of(hash)? != Some(*content) {
                self.set(&index.contents, &hash_bytes(hash), Some(&content.encode_to_vec()))?;
            }
            let evictable = Note::Evictable.key(&content.evictable_since.to_be_bytes());
            if content.evictable_since != 0 && !index.notes.contains_key(&evictable)? {
                self.set(&index.notes, &evictable, Some(&hash_bytes(hash)))?;
            }
        }
        // Whether a key is in this part, and its content, if an entry holds it, is not as wanted.
        let is_stray = |key: &[u8], is_wanted: fn(&Content) -> bool| {
            let is_kept =
                |hash: Hash| contents.get(&hash).copied().flatten().is_some_and(|content| is_wanted(&content));
            index::hash_from(key).is_none_or(|hash| is_in_part(&hash) && !is_kept(hash))
        };
        for item in index.contents.iter() {
            let key = item.key()?;
            if is_stray(&key, |_| true) {
                self.set(&index.contents, &key, None)?;
                self.post(&key)?;
            }
        }
        for item in index.small.iter() {
            let key = item.key()?;
            if is_stray(&key, |content| content.stored_bytes > 0) {
                self.set(&index.small, &key, None)?;
            }
        }
        Ok(())
    }

    fn remove_stray_notes(&mut self) -> Result<()> {
        let index = self.index;
        let content = |hash: &[u8]| index::hash_from(hash).map_or(Ok(None), |hash| index.content(&hash));
        for note in index.notes(Note::Damaged, &[]) {
            let (hash, _) = note?;
            if content(&hash)?.is_none() {
                self.set(&index.notes, &Note::Damaged.key(&hash), None)?;
            }
        }
        for note in index.notes(Note::Evictable, &[]) {
            let (tick, hash) = note?;
            if content(&hash)?.is_none_or(|content| content.evictable_since != index::number_from(&tick)) {
                self.set(&index.notes, &Note::Evictable.key(&tick), None)?;
            }
        }
        for note in index.notes(Note::Space, &[]) {
            let (number, _) = note?;
            if !self.spaces.contains_key(&(index::number_from(&number) as u32)) {
                self.set(&index.notes, &Note::Space.key(&number), None)?;
            }
        }
        Ok(())
    }

    fn remove_stray_files(&self) -> Result<()> {
        self.folder.for_each_content_file(&mut |path, hash| match hash {
            Some(hash) if self.index.content(&hash)?.is_some_and(|content| content.in_file) => Ok(()),
            Some(hash) => Ok(self.folder.remove_content(&hash)?),
            None => Ok(fs::remove_file(path)?),
        })?;
        for (number, path) in self.folder.hot_keys_folders() {
            if !self.spaces.contains_key(&number) {
                let _ = fs::remove_dir_all(path);
            }
        }
        Ok(())
    }

    fn finish(&mut self) -> Result<()> {
        let index = self.index;
        for (number, space) in self.spaces.clone() {
            self.set(&index.notes, &Note::Space.key(&number.to_be_bytes()), Some(&space.encode_to_vec()))?;
        }
        self.commit()?;
        let header = self.log.header();
        let last = Stamp::of(index)?.unwrap_or(Stamp { salt: header.salt, ..Stamp::default() });
        let commit = last.commit.max(header.commit) + 1;
        let stamp = Stamp { commit, seqno: index.database.seqno(), salt: last.salt, ends_repair: true };
        index.notes.insert(Note::Total.key(&[]), stamp.after_total(self.stored_bytes))?;
        Ok(index.database.persist(fjall::PersistMode::SyncAll)?)
    }
}
