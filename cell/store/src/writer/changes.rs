//! Adding, replacing and removing entries, with the counts that follow from it.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use cellgate_model::{EvictionPolicy, time};
use cellgate_proto::{Digest, Hash, v1::Entry};

use super::{Source, Write, Writer, commit::Data, turns::cost};
use crate::{
    Key, Result, Staged,
    content::Body,
    index::{Content, ENTRY_BYTES, Note, charge},
    key::Slot,
    recent::{Use, content_of},
    space::Space,
    tenant::tombstone_of,
};

impl Writer {
    /// Room has been made for it.
    pub(super) fn write(&mut self, space: &Arc<Space>, write: Write) -> Result<()> {
        let Write { key, mut entry, staged, source } = write;
        let is_new = source == Source::Client;
        let content = content_of(&key, entry.value.as_ref());
        // Ends the upload's reservation, so that it is not counted twice.
        let body = staged.map(Staged::into_body);
        let slot = Slot { space: space.number, key };
        let old = self.entry(slot)?;
        if let Some(value) = entry.value.as_mut().filter(|_| is_new) {
            let old_sequence = old.as_ref().and_then(|old| old.value.as_ref()).map_or(0, |old| old.sequence);
            // By two, since a tombstone takes the number after its value's.
            value.sequence = self.tick().max(old_sequence + 2);
        }
        let is_newer = entry.supersedes(old.as_ref());
        if is_newer && (body.is_some() || content.is_none()) {
            return self.replace(space, slot, old, entry, body);
        }
        let Some(mut kept) = old else { return Ok(()) };
        if let Some((hash, body)) =
            content_of(&key, kept.value.as_ref()).filter(|held| Some(*held) == content).zip(body)
        {
            self.hold_content(hash, body, 0)?;
        }
        if !is_new && self.full_disk.is_exhausted {
            return Ok(());
        }
        Use::of(&entry).add_to(&mut kept);
        if is_new && kept.value.is_none() && space.policy() == EvictionPolicy::Fifo {
            // Or a blob that was just uploaded again could be the next to go.
            kept.created_at = entry.created_at;
        }
        self.stage_entry(space, slot, Some(kept), is_new);
        Ok(())
    }

    fn replace(
        &mut self,
        space: &Arc<Space>,
        slot: Slot,
        old: Option<Entry>,
        mut entry: Entry,
        body: Option<Body>,
    ) -> Result<()> {
        if let Some((hash, body)) = content_of(&slot.key, entry.value.as_ref()).zip(body) {
            self.hold_content(hash, body, 1)?;
        }
        if let Some(old) = old {
            entry.uses = entry.uses.max(old.uses);
            self.uncount(space, slot.key, &old)?;
        }
        entry.uses = entry.uses.max(self.victims.get(&space.number).map_or(0, |victims| victims.first_uses));
        self.count(space, &entry);
        self.stage_entry(space, slot, Some(entry), true);
        Ok(())
    }

    pub(super) fn count(&mut self, space: &Space, entry: &Entry) {
        space.used_bytes.fetch_add(charge(entry), Relaxed);
        space.entries.fetch_add(1, Relaxed);
        self.shared.stored_bytes.fetch_add(ENTRY_BYTES, Relaxed);
    }

    fn uncount(&mut self, space: &Space, key: Key, entry: &Entry) -> Result<()> {
        if let Some(hash) = content_of(&key, entry.value.as_ref()) {
            self.release_content(hash)?;
            self.shared.memory.forget(space.number, &Digest { hash, size: entry.size });
        }
        if let Some(value) = entry.value.as_ref().filter(|_| !entry.is_removal() && !space.is_dropped()) {
            self.draft.departed.push((Slot { space: space.number, key }, value.clone()));
        }
        space.used_bytes.fetch_sub(charge(entry), Relaxed);
        space.entries.fetch_sub(1, Relaxed);
        self.shared.stored_bytes.fetch_sub(ENTRY_BYTES, Relaxed);
        Ok(())
    }

    pub(super) fn remove(&mut self, space: &Arc<Space>, key: Key, entry: &Entry) -> Result<()> {
        // Staged first: it is marked as leaving, which only a commit undoes.
        self.stage_entry(space, Slot { space: space.number, key }, None, false);
        self.uncount(space, key, entry)
    }

    /// Removes an entry and returns it, if `should_go` says so of its very latest use and of whether it is pinned.
    pub(super) fn remove_if(
        &mut self,
        space: &Arc<Space>,
        key: Key,
        should_go: impl FnOnce(&Entry, bool) -> bool,
    ) -> Result<Option<Entry>> {
        self.effort += cost::ENTRY;
        let slot = Slot { space: space.number, key };
        let Some(mut entry) = self.entry(slot)? else { return Ok(None) };
        let mut shard = self.shared.recent.shard(&slot);
        shard.latest_use(&slot).add_to(&mut entry);
        let is_pinned = shard.is_pinned(&slot);
        if !should_go(&entry, is_pinned) {
            return Ok(None);
        }
        shard.mark_leaving(slot);
        drop(shard);
        let now = time::now();
        space.evictions.fetch_add(1, Relaxed);
        // The lease of an entry that was only written or read is no promise: no client was told that it is present.
        let was_promised = is_pinned || Use::of(&entry).is_leased(now);
        space.broken_promises.fetch_add(was_promised.into(), Relaxed);
        self.remove(space, key, &entry)?;
        // Or the value that this one replaced could come back from the other cell.
        if let Some(tombstone) = tombstone_of(&entry, now).filter(|_| space.is_moving(now) && !entry.is_removal()) {
            self.count(space, &tombstone);
            self.stage_entry(space, slot, Some(tombstone), true);
        }
        Ok(Some(entry))
    }

    /// Adds holders to content, and takes `body` for it.
    ///
    /// The body replaces its twin, which may be damaged unnoticed. And since that takes as long as for new content, a
    /// tenant cannot tell from the time of this write, or of its next read, that another has the same.
    pub(super) fn hold_content(&mut self, hash: Hash, body: Body, more_holders: u32) -> Result<()> {
        let mut content = self.content(&hash)?.unwrap_or_default();
        let (length, in_file) = (body.length(), matches!(body, Body::File(_)));
        self.stage_data(hash, Data::Put { body, replaces_twin: content.stored_bytes > 0 })?;
        self.shared.stored_bytes.fetch_add(length, Relaxed);
        self.shared.stored_bytes.fetch_sub(content.stored_bytes, Relaxed);
        if !in_file {
            self.index_care.dead_bytes += content.stored_bytes;
        }
        content.holders += more_holders;
        content.stored_bytes = length;
        content.in_file = in_file;
        self.mark_evictable(&hash, &mut content);
        self.set_damaged(hash, false);
        self.draft.contents.insert(hash, Some(content));
        Ok(())
    }

    fn release_content(&mut self, hash: Hash) -> Result<()> {
        let Some(mut content) = self.content(&hash)? else { return Ok(()) };
        content.holders = content.holders.saturating_sub(1);
        if content.holders == 0 {
            self.drop_data(hash, &mut content)?;
            self.set_damaged(hash, false);
            self.post_release(hash, &content);
        }
        self.draft.contents.insert(hash, Some(content).filter(|content| content.holders > 0));
        Ok(())
    }

    /// Frees the disk that content takes.
    pub(super) fn drop_data(&mut self, hash: Hash, content: &mut Content) -> Result<()> {
        if content.stored_bytes > 0 {
            if content.in_file {
                self.stage_data(hash, Data::RemoveFile { length: content.stored_bytes })?;
            } else {
                self.stage_data(hash, Data::RemoveSmall)?;
                self.index_care.dead_bytes += content.stored_bytes;
            }
            self.index_care.dead_bytes += ENTRY_BYTES;
            self.shared.stored_bytes.fetch_sub(content.stored_bytes, Relaxed);
        }
        if content.evictable_since != 0 {
            self.draft.notes.insert(Note::Evictable.key(&content.evictable_since.to_be_bytes()), None);
        }
        (content.stored_bytes, content.in_file, content.evictable_since) = (0, false, 0);
        Ok(())
    }

    pub(super) fn discard_damaged(&mut self, hash: Hash) -> Result<()> {
        let Some(mut content) = self.content(&hash)? else { return Ok(()) };
        // With a copy on disk, that one was read and the bucket's may be sound.
        content.in_bucket &= content.stored_bytes > 0;
        self.set_damaged(hash, !content.in_bucket);
        self.drop_data(hash, &mut content)?;
        self.draft.contents.insert(hash, Some(content));
        Ok(())
    }

    fn set_damaged(&mut self, hash: Hash, is_damaged: bool) {
        if !is_damaged && !self.shared.any_damaged.load(Relaxed) {
            return;
        }
        self.draft.damage.insert(hash, is_damaged);
        self.shared.any_damaged.store(true, Relaxed);
    }
}
