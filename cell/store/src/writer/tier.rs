//! The writer's part when the disk is only the hot tier of a bucket.

use std::sync::Arc;

use cellgate_proto::{Hash, v1::Entry};

use super::{
    Writer,
    turns::{Chore, cost},
};
use crate::{
    Key, Result,
    content::Body,
    index::{self, Content, Note, hash_bytes},
    key::Slot,
    recent::content_of,
    space::Space,
};

/// Changes in one commit of a restore, during which no call waits.
const COMMIT_CHANGES: usize = 2048;

/// What the traffic with the bucket has brought about.
pub enum TierChange {
    /// The bucket has this content, and the changes with these ticks.
    Uploaded { contents: Vec<Hash>, ticks: Vec<u64> },
    /// Content has come back from the bucket.
    Fetched { hash: Hash, body: Body },
}

impl Writer {
    pub(super) fn change_tier(&mut self, changes: Vec<TierChange>) -> Result<()> {
        changes.into_iter().try_for_each(|change| match change {
            TierChange::Uploaded { contents, ticks } => self.note_uploaded(&contents, &ticks),
            TierChange::Fetched { hash, body } => self.keep_fetched(hash, body),
        })
    }

    /// For content that has lost its last holder.
    pub(super) fn post_release(&mut self, hash: Hash, _content: &Content) {
        self.post(&hash_bytes(&hash));
    }

    /// Queues a slot that changed, a hash that lost its last holder, or nothing to ask for a checkpoint.
    pub(crate) fn post(&mut self, what: &[u8]) {
        if self.shared.bucket_tier.as_ref().is_some_and(|tier| !tier.is_restoring()) {
            let tick = self.tick();
            self.draft.notes.insert(Note::Outbox.key(&tick.to_be_bytes()), Some(what.to_vec()));
        }
    }

    /// Puts content that is both here and in the bucket at the end of the queue for leaving the disk.
    pub(super) fn mark_evictable(&mut self, hash: &Hash, content: &mut Content) {
        if content.in_bucket && content.stored_bytes > 0 && content.evictable_since == 0 {
            content.evictable_since = self.tick();
            self.draft
                .notes
                .insert(Note::Evictable.key(&content.evictable_since.to_be_bytes()), Some(hash_bytes(hash).to_vec()));
        }
    }

    fn note_uploaded(&mut self, contents: &[Hash], ticks: &[u64]) -> Result<()> {
        for hash in contents {
            if let Some(mut content) = self.content(hash)? {
                content.in_bucket = true;
                self.mark_evictable(hash, &mut content);
                self.draft.contents.insert(*hash, Some(content));
            }
        }
        self.draft.notes.extend(ticks.iter().map(|tick| (Note::Outbox.key(&tick.to_be_bytes()), None)));
        Ok(())
    }

    fn keep_fetched(&mut self, hash: Hash, body: Body) -> Result<()> {
        self.shared.check_writable()?;
        self.turns.add_chore(Chore::FitCapacity);
        if self.content(&hash)?.is_some() { self.hold_content(hash, body, 0) } else { Ok(()) }
    }

    /// Frees the disk of the content that has been evictable the longest, and says whether there was any.
    pub(super) fn drop_evictable(&mut self) -> Result<bool> {
        self.effort += cost::SEEK;
        let from = (self.upkeep.last_evictable + 1).to_be_bytes();
        let Some((tick, hash)) = self.index()?.notes(Note::Evictable, &from).next().transpose()? else {
            return Ok(false);
        };
        self.upkeep.last_evictable = index::number_from(&tick);
        if let Some(hash) = index::hash_from(&hash)
            && let Some(mut content) =
                self.content(&hash)?.filter(|content| content.evictable_since == self.upkeep.last_evictable)
        {
            self.drop_data(hash, &mut content)?;
            self.draft.contents.insert(hash, Some(content));
        }
        Ok(true)
    }

    /// Replays one change from the bucket's log. The content stays there until it is read.
    pub(crate) fn restore(&mut self, space: &Arc<Space>, key: Key, entry: Option<Entry>) -> Result<()> {
        let slot = Slot { space: space.number, key };
        if let Some(old) = self.entry(slot)? {
            self.remove(space, key, &old)?;
        }
        if let Some(entry) = entry {
            if let Some(hash) = content_of(&key, entry.value.as_ref()) {
                let content = self.content(&hash)?.unwrap_or_default();
                self.draft
                    .contents
                    .insert(hash, Some(Content { holders: content.holders + 1, in_bucket: true, ..content }));
            }
            self.count(space, &entry);
            self.stage_entry(space, slot, Some(entry), false);
        }
        self.commit_if_full()
    }

    pub(crate) fn commit_if_full(&mut self) -> Result<()> {
        if self.draft.len() >= COMMIT_CHANGES { self.commit() } else { Ok(()) }
    }

    /// Notes, with all that is drafted, which bucket the folder is tied to.
    pub(crate) fn tie_to_bucket(&mut self, name: &str) -> Result<()> {
        self.draft.notes.insert(Note::Bucket.key(&[]), Some(name.into()));
        self.commit()
    }
}
