//! Collects changes, and writes them all or none.
//!
//! A file cannot change in the same step as the index. So each one that is about to appear or go first gets an intent
//! record, and a start after a crash removes those that the index does not want.

use std::sync::{
    Arc,
    atomic::Ordering::{Relaxed, SeqCst},
    mpsc,
};

use cellgate_proto::{Hash, v1::Entry};
use fjall::{Keyspace, OwnedWriteBatch};
use foldhash::HashMap;
use prost::Message;
use tokio::sync::oneshot;

use super::Writer;
use crate::{
    Change, Error, Result,
    content::Body,
    index::{Content, Index, Note, hash_bytes},
    key::Slot,
    space::Space,
};

/// A change to where content's bytes are kept.
pub enum Data {
    Put(Body),
    RemoveSmall,
    RemoveFile,
}

/// The changes of the next commit. In each table, `None` is a removal.
#[derive(Default)]
pub struct Draft {
    pub entries: HashMap<Slot, Option<Entry>>,
    pub contents: HashMap<Hash, Option<Content>>,
    pub notes: HashMap<Vec<u8>, Option<Vec<u8>>>,
    pub damage: HashMap<Hash, bool>,
    small: HashMap<Hash, Option<bytes::Bytes>>,
    /// True for a file that was put in place, false for one to remove.
    files: HashMap<Hash, bool>,
    /// With whether more than use has changed.
    pub spaces: HashMap<u32, (Arc<Space>, bool)>,
    pub replies: Vec<oneshot::Sender<Result<()>>>,
    pub waiters: Vec<mpsc::Sender<()>>,
}

impl Draft {
    pub fn len(&self) -> usize {
        self.entries.len() + self.contents.len() + self.notes.len() + self.spaces.len()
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
        self.draft.entries.insert(slot, entry);
        self.draft.spaces.entry(space.number).or_insert_with(|| (space.clone(), false)).1 |= is_write;
        if !space.is_dropped() && !space.tenant.is_system() {
            self.post(&slot.to_bytes());
        }
    }

    pub(super) fn stage_data(&mut self, hash: Hash, data: Data) -> Result<()> {
        match data {
            Data::Put(Body::Small(bytes)) => drop(self.draft.small.insert(hash, Some(bytes))),
            Data::RemoveSmall => drop(self.draft.small.insert(hash, None)),
            Data::RemoveFile => drop(self.draft.files.insert(hash, false)),
            Data::Put(Body::File(file)) => {
                if let Err(error) = self.index()?.notes.insert(intent_record(&hash), []) {
                    return Err(self.fail(error.into()));
                }
                self.shared.folder.place_content(&file.path, &hash)?;
                self.draft.files.insert(hash, true);
                self.upkeep.has_unsynced_files = true;
            }
        }
        Ok(())
    }

    pub(super) fn commit(&mut self) -> Result<()> {
        let draft = std::mem::take(&mut self.draft);
        let outcome = if draft.len() == 0 { Ok(()) } else { self.index().and_then(|index| self.save(index, &draft)) };
        let Draft { entries, damage, files, spaces, replies, .. } = draft;
        for (slot, entry) in &entries {
            self.shared.recent.shard(slot).settle(*slot, entry.as_ref().filter(|_| outcome.is_ok()));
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
        for (hash, is_placed) in &draft.files {
            set(&mut batch, &index.notes, &intent_record(hash), (!is_placed).then_some([]));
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
        batch.insert(&index.notes, Note::Total.key(&[]), self.shared.stored_bytes.load(Relaxed).to_be_bytes());
        // Handed to the operating system, which a kill cannot undo. The upkeep syncs it.
        Ok(batch.durability(Some(fjall::PersistMode::Buffer)).commit()?)
    }

    fn remove_files(&mut self, files: HashMap<Hash, bool>) {
        for (hash, _) in files.into_iter().filter(|(_, is_placed)| !is_placed) {
            let removed = self.shared.folder.remove_content(&hash).map_err(Error::from);
            if let Err(error) = removed.and_then(|()| Ok(self.index()?.notes.remove(intent_record(&hash))?)) {
                tracing::warn!(%hash, "a file stays until the next start: {error}");
            }
        }
    }

    /// Tells eviction and followers of the entries that were written.
    fn announce(&mut self, entries: HashMap<Slot, Option<Entry>>, spaces: &HashMap<u32, (Arc<Space>, bool)>) {
        self.upkeep.is_unsynced |= !entries.is_empty();
        let mut changes: HashMap<u32, Change> = HashMap::default();
        for (number, (space, is_write)) in spaces {
            let position = space.position.fetch_add((*is_write).into(), SeqCst) + u64::from(*is_write);
            if space.feed.get().is_some_and(|feed| feed.receiver_count() > 0) {
                changes.insert(*number, Change { position, entries: Vec::new() });
            }
        }
        for (slot, entry) in entries {
            let Some(entry) = entry else { continue };
            if let Some(victims) = self.victims.get_mut(&slot.space) {
                victims.offer(slot.key, &entry);
            }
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
