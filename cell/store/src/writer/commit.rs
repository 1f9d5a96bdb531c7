//! Collects changes, and writes them all or none.
//!
//! A file cannot change in the same step as the index. So each one that is about to appear or go first gets an intent
//! record, and a start after a crash removes those that the index does not want.

use std::sync::{
    Arc,
    atomic::Ordering::{Relaxed, SeqCst},
    mpsc,
};

use cellgate_model::time;
use cellgate_proto::{
    Hash,
    v1::{Entry, Value},
};
use fjall::{Keyspace, OwnedWriteBatch};
use foldhash::{HashMap, HashSet};
use prost::Message;
use tokio::sync::oneshot;

use super::{Writer, rank::Rank, turns::cost};
use crate::{
    Change, Error, Result,
    content::Body,
    index::{self, Content, Index, Note, hash_bytes},
    key::Slot,
    removals::Record,
    space::Space,
};

/// A change to where content's bytes are kept.
pub enum Data {
    Put { body: Body, replaces_twin: bool },
    RemoveSmall,
    RemoveFile { length: u64 },
}

#[derive(Clone, Copy, PartialEq)]
enum FileChange {
    Placed,
    ToRemove { length: u64 },
}

/// The changes of the next commit. In each table, `None` is a removal.
#[derive(Default)]
pub struct Draft {
    pub entries: HashMap<Slot, Option<Entry>>,
    pub contents: HashMap<Hash, Option<Content>>,
    pub notes: HashMap<Vec<u8>, Option<Vec<u8>>>,
    /// The values that were replaced or removed.
    pub departed: Vec<(Slot, Value)>,
    pub damage: HashMap<Hash, bool>,
    small: HashMap<Hash, Option<bytes::Bytes>>,
    files: HashMap<Hash, FileChange>,
    /// The entries of which only the use has changed.
    only_used: HashSet<Slot>,
    /// With whether more than use has changed.
    pub spaces: HashMap<u32, (Arc<Space>, bool)>,
    pub replies: Vec<oneshot::Sender<Result<()>>>,
    pub waiters: Vec<mpsc::Sender<()>>,
}

impl Draft {
    pub fn len(&self) -> usize {
        self.entries.len() + self.contents.len() + self.notes.len() + self.spaces.len()
    }

    fn removes_something(&self) -> bool {
        let mut entries = self.entries.values();
        entries.any(|entry| entry.as_ref().is_none_or(Entry::is_removal)) || self.notes.values().any(Option::is_none)
    }

    /// What the removal log must have before the index does.
    fn records(&self) -> Vec<Record> {
        let value_in = |slot: &Slot| self.entries.get(slot)?.as_ref()?.value.as_ref();
        // A value that was written again as it was would do no harm if it came back.
        let has_left = |(slot, old): &&(Slot, Value)| value_in(slot).is_none_or(|new| new.sha256 != old.sha256);
        let departed = self.departed.iter().filter(has_left).map(|(slot, old)| Record::of_value(*slot, old));
        let written = self.entries.keys().filter_map(|slot| Some((*slot, value_in(slot)?)));
        let tombstones = written.filter(|(_, value)| value.sha256.is_empty());
        let bucket = self.notes.get(&[Note::Bucket as u8][..]).and_then(Option::as_deref).map(Record::of_bucket);
        departed.chain(tombstones.map(|(slot, value)| Record::of_value(slot, value))).chain(bucket).collect()
    }

    /// The spaces that change, and without a record those that go.
    fn space_records(&self) -> Vec<(u32, Option<index::SpaceRecord>)> {
        let changed = self.spaces.iter().map(|(number, (space, _))| (*number, Some(space.record())));
        let gone = self.notes.keys().filter_map(|key| key.strip_prefix(&[Note::Space as u8]));
        changed.chain(gone.map(|number| (index::number_from(number) as u32, None))).collect()
    }
}

fn intent_record(hash: &Hash) -> Vec<u8> {
    Note::Intent.key(&hash_bytes(hash))
}

fn set(batch: &mut OwnedWriteBatch, keyspace: &Keyspace, key: &[u8], value: Option<impl Into<fjall::UserValue>>) {
    match value {
        Some(value) => batch.insert(keyspace, key, value),
        None => batch.remove(keyspace, key),
    }
}

impl Writer {
    pub(super) fn entry(&self, slot: Slot) -> Result<Option<Entry>> {
        self.draft.entries.get(&slot).map_or_else(|| self.index()?.entry(slot), |drafted| Ok(drafted.clone()))
    }

    pub(super) fn content(&self, hash: &Hash) -> Result<Option<Content>> {
        self.draft.contents.get(hash).map_or_else(|| self.index()?.content(hash), |drafted| Ok(*drafted))
    }

    pub(super) fn stage_entry(&mut self, space: &Arc<Space>, slot: Slot, entry: Option<Entry>, is_write: bool) {
        if let Some((victims, entry)) = self.victims.get_mut(&space.number).zip(entry.as_ref()).filter(|_| is_write) {
            victims.offer(Rank::of(&slot.key, entry, false, victims.policy, time::now()), slot.key);
        }
        if !is_write && entry.is_some() {
            self.draft.only_used.insert(slot);
        }
        self.draft.entries.insert(slot, entry);
        self.draft.spaces.entry(space.number).or_insert_with(|| (space.clone(), false)).1 |= is_write;
        if !space.is_dropped() && !space.tenant.is_system() {
            self.post(&slot.to_bytes());
        }
    }

    pub(super) fn stage_data(&mut self, hash: Hash, data: Data) -> Result<()> {
        match data {
            Data::Put { body: Body::Small(bytes), .. } => {
                self.effort += bytes.len() / cost::BYTES_PER_UNIT;
                self.draft.small.insert(hash, Some(bytes));
            }
            Data::RemoveSmall => drop(self.draft.small.insert(hash, None)),
            Data::RemoveFile { length } => {
                self.effort += cost::FILE;
                self.draft.files.insert(hash, FileChange::ToRemove { length });
            }
            Data::Put { body: Body::File(file), replaces_twin } => {
                self.effort += cost::FILE;
                if let Err(error) = self.index()?.notes.insert(intent_record(&hash), []) {
                    return Err(self.fail(error.into()));
                }
                // After an exchange the staged name is the twin's, which goes with `file`.
                let is_exchanged = replaces_twin && self.shared.folder.exchange_content(&file.path, &hash).is_ok();
                if !is_exchanged {
                    self.shared.folder.place_content(&file.path, &hash)?;
                }
                self.draft.files.insert(hash, FileChange::Placed);
                self.index_care.has_unsynced_files = true;
            }
        }
        Ok(())
    }

    pub(super) fn commit(&mut self) -> Result<()> {
        let draft = std::mem::take(&mut self.draft);
        let outcome = if draft.len() == 0 { Ok(()) } else { self.index().and_then(|index| self.save(index, &draft)) };
        let Draft { entries, damage, files, only_used, spaces, replies, .. } = draft;
        for (slot, entry) in &entries {
            let mut shard = self.shared.recent.shard(slot);
            // Saving the use of an entry that has left memory must not bring it back.
            let belongs_in_memory = outcome.is_ok() && (!only_used.contains(slot) || shard.is_held(slot));
            shard.settle(*slot, entry.as_ref().filter(|_| belongs_in_memory));
        }
        if !damage.is_empty() {
            let mut damaged = self.shared.damaged.write();
            for (hash, is_damaged) in damage {
                let _ = if is_damaged { damaged.insert(hash) } else { damaged.remove(&hash) };
            }
            self.shared.any_damaged.store(!damaged.is_empty(), Relaxed);
        }
        let outcome = match outcome {
            Ok(()) => {
                self.remove_files(files);
                self.announce(entries, &spaces);
                Ok(())
            }
            Err(error) => Err(self.fail(error)),
        };
        for reply in replies {
            let _ = reply.send(outcome.clone());
        }
        outcome
    }

    fn save(&self, index: &Index, draft: &Draft) -> Result<()> {
        if draft.removes_something() {
            self.draw_on_reserve();
        }
        let removals = self.shared.removals();
        let stamp = removals.prepare(draft.records(), draft.space_records(), index.database.seqno());
        let mut batch = index.database.batch();
        for (slot, entry) in &draft.entries {
            set(&mut batch, &index.entries, &slot.to_bytes(), entry.as_ref().map(Entry::encode_to_vec));
        }
        for (hash, content) in &draft.contents {
            set(&mut batch, &index.contents, &hash_bytes(hash), content.as_ref().map(Content::encode_to_vec));
        }
        for (hash, bytes) in &draft.small {
            set(&mut batch, &index.small, &hash_bytes(hash), bytes.clone());
        }
        for (hash, change) in &draft.files {
            set(&mut batch, &index.notes, &intent_record(hash), (*change != FileChange::Placed).then_some([]));
        }
        for (hash, is_damaged) in &draft.damage {
            set(&mut batch, &index.notes, &Note::Damaged.key(&hash_bytes(hash)), is_damaged.then_some([]));
        }
        for (key, value) in &draft.notes {
            set(&mut batch, &index.notes, key, value.as_deref());
        }
        for (number, (space, _)) in &draft.spaces {
            batch.insert(&index.notes, Note::Space.key(&number.to_be_bytes()), space.record().encode_to_vec());
        }
        batch.insert(&index.notes, Note::Total.key(&[]), stamp.after_total(self.shared.stored_bytes.load(Relaxed)));
        // Handed to the operating system, which a kill cannot undo. The upkeep syncs it.
        batch.durability(Some(fjall::PersistMode::Buffer)).commit()?;
        removals.committed(stamp);
        Ok(())
    }

    fn remove_files(&mut self, files: HashMap<Hash, FileChange>) {
        let folder = &self.shared.folder;
        for (hash, change) in files {
            let FileChange::ToRemove { length } = change else { continue };
            let removed = self.shared.reaper.reap(&folder.content_path(&hash), length, || folder.remove_content(&hash));
            let removed = removed.map_err(Error::from);
            if let Err(error) = removed.and_then(|()| Ok(self.index()?.notes.remove(intent_record(&hash))?)) {
                tracing::warn!(%hash, "a file stays until the next start: {error}");
            }
        }
    }

    /// Tells followers of the entries that were written.
    fn announce(&mut self, entries: HashMap<Slot, Option<Entry>>, spaces: &HashMap<u32, (Arc<Space>, bool)>) {
        if let Some(index) = self.index.as_ref().filter(|_| !entries.is_empty()) {
            self.index_care.is_unsynced = true;
            if !self.full_disk.is_exhausted {
                self.index_care.flush_if_due(index, &self.shared);
            }
        }
        let mut changes: HashMap<u32, Change> = HashMap::default();
        for (number, (space, is_write)) in spaces {
            let position = space.position.fetch_add((*is_write).into(), SeqCst) + u64::from(*is_write);
            if space.feed.get().is_some_and(|feed| feed.receiver_count() > 0) {
                changes.insert(*number, Change { position, entries: Vec::new() });
            }
        }
        for (slot, entry) in entries {
            let Some(entry) = entry else { continue };
            if let Some(change) = changes.get_mut(&slot.space) {
                change.entries.push((slot.key, entry));
            }
        }
        for (number, change) in changes {
            let _ = spaces[&number].0.feed.get().map(|feed| feed.send(Arc::new(change)));
        }
    }

    /// After a failed write the index refuses all others, so it has to be reopened. Reads go on meanwhile.
    pub(super) fn fail(&mut self, error: Error) -> Error {
        if self.index.take().is_none() {
            return error;
        }
        let error = self.shared.folder.check_room().err().unwrap_or(error);
        tracing::error!("refusing writes: {error}");
        *self.shared.trouble.write() = Some(error.clone());
        error
    }
}
