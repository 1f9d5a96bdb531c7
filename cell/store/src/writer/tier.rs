//! The writer's part when the disk is only the hot tier of a bucket.

use std::sync::Arc;

use cellgate_model::time;
use cellgate_proto::{Hash, v1::Entry};

use super::{
    Writer,
    turns::{Chore, cost},
};
use crate::{
    Key, Result,
    bucket_tier::{LAST_SEGMENT, Loss, Place, Post},
    content::Body,
    index::{self, Content, Note, hash_bytes},
    key::Slot,
    recent::content_of,
    space::Space,
};

/// Changes in one commit of a restore, during which no call waits.
const COMMIT_CHANGES: usize = 2048;

/// What the traffic with the bucket has brought about. One that names a place holds only while the index still does.
pub enum TierChange {
    /// The bucket has this content at a new place.
    Placed {
        hash: Hash,
        from: Option<Place>,
        to: Place,
    },
    /// Content has come back from the bucket.
    Fetched {
        hash: Hash,
        body: Body,
    },
    /// A read did not get the content from this place.
    Unreadable {
        hash: Hash,
        place: Place,
    },
    /// A survey did not find it there. A `Mend` for each of its holders follows.
    Lost {
        hash: Hash,
        place: Place,
    },
    /// An entry whose content the bucket has lost is sent again, or removed if the disk lacks that too.
    Mend(Slot),
    Post(Post),
    /// The log has the post with this tick.
    Sent {
        tick: u64,
    },
    /// The log ends with this segment.
    Logged {
        segment: u64,
    },
}

impl Writer {
    pub(super) fn change_tier(&mut self, changes: Vec<TierChange>) -> Result<()> {
        changes.into_iter().try_for_each(|change| self.apply_tier_change(change))
    }

    /// For changes before the writer's thread runs.
    pub(crate) fn commit_tier(&mut self, changes: Vec<TierChange>) -> Result<()> {
        self.change_tier(changes)?;
        self.commit()
    }

    fn apply_tier_change(&mut self, change: TierChange) -> Result<()> {
        match change {
            TierChange::Placed { hash, from, to } => self.note_placed(hash, from, to)?,
            TierChange::Fetched { hash, body } => self.keep_fetched(hash, body)?,
            // With a copy on the disk it is left to the survey, which knows the holders.
            TierChange::Unreadable { hash, place } => {
                if self.content(&hash)?.is_some_and(|content| content.stored_bytes == 0) {
                    self.note_lost(hash, place)?;
                }
            }
            TierChange::Lost { hash, place } => self.note_lost(hash, place)?,
            TierChange::Mend(slot) => self.mend(slot)?,
            TierChange::Post(post) => self.post(&post.to_bytes()),
            TierChange::Sent { tick } => {
                self.draft.notes.insert(Note::Outbox.key(&tick.to_be_bytes()), None);
                self.shared.bucket_tier.iter().for_each(|tier| tier.health.backlog.decrement(1));
            }
            TierChange::Logged { segment } => {
                self.draft.notes.insert(Note::Bucket.key(LAST_SEGMENT), Some(segment.to_be_bytes().into()));
            }
        }
        Ok(())
    }

    /// Queues the stored form of a `Post` for the bucket.
    pub(crate) fn post(&mut self, what: &[u8]) {
        if let Some(tier) = self.shared.bucket_tier.as_ref().filter(|tier| !tier.is_restoring()) {
            tier.health.backlog.increment(1);
            let tick = self.tick();
            self.draft.notes.insert(Note::Outbox.key(&tick.to_be_bytes()), Some(what.to_vec()));
        }
    }

    /// For content that has lost its last holder.
    pub(super) fn post_release(&mut self, hash: Hash, content: &Content) {
        let Some(tier) = &self.shared.bucket_tier else { return };
        match Place::of(content) {
            Some(Place::Packed(_)) => tier.surveys.note_release(),
            Some(Place::OwnObject) => self.post(&Post::Released(hash).to_bytes()),
            None => {}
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

    fn set_place(&mut self, hash: Hash, mut content: Content, place: Place) {
        content.in_bucket = true;
        content.packed = place.packed();
        self.mark_evictable(&hash, &mut content);
        self.draft.contents.insert(hash, Some(content));
    }

    fn note_placed(&mut self, hash: Hash, from: Option<Place>, to: Place) -> Result<()> {
        match self.content(&hash)? {
            Some(content) if Place::of(&content) == from => {
                self.set_place(hash, content, to);
                if from.is_some() {
                    self.post(&Post::Moved(hash).to_bytes());
                }
            }
            Some(_) => {}
            // It was released during its upload.
            None => self.post_release(hash, &Content { in_bucket: true, packed: to.packed(), ..Content::default() }),
        }
        Ok(())
    }

    fn note_lost(&mut self, hash: Hash, place: Place) -> Result<()> {
        let Some(mut content) = self.content(&hash)?.filter(|content| Place::of(content) == Some(place)) else {
            return Ok(());
        };
        let loss = if content.stored_bytes == 0 { Loss::Gone } else { Loss::UploadedAgain };
        self.shared.bucket_tier.iter().for_each(|tier| tier.health.note_loss(loss));
        if content.stored_bytes == 0 {
            return self.discard_damaged(hash);
        }
        // The copy on the disk is the only one now, and must stay.
        self.draft.notes.insert(Note::Evictable.key(&content.evictable_since.to_be_bytes()), None);
        content.evictable_since = 0;
        content.in_bucket = false;
        self.draft.contents.insert(hash, Some(content));
        Ok(())
    }

    fn mend(&mut self, slot: Slot) -> Result<()> {
        let Some((space, entry)) = self.shared.spaces.numbered(slot.space).zip(self.entry(slot)?) else {
            return Ok(());
        };
        let Some(hash) = content_of(&slot.key, entry.value.as_ref()) else { return Ok(()) };
        // A lost value stays while the tenant moves, or the one that it replaced could come back from the other cell.
        let may_go = entry.value.is_none() || !space.is_moving(time::now());
        match self.content(&hash)? {
            Some(content) if content.in_bucket || content.stored_bytes > 0 => self.post(&Post::Entry(slot).to_bytes()),
            _ if may_go => self.remove(&space, slot.key, &entry)?,
            _ => {}
        }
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

    /// Replays one change from the bucket's log. The content stays at `place` until it is read.
    pub(crate) fn restore(&mut self, space: &Arc<Space>, key: Key, entry: Option<Entry>, place: Place) -> Result<()> {
        let slot = Slot { space: space.number, key };
        if let Some(old) = self.entry(slot)? {
            self.remove(space, key, &old)?;
        }
        if let Some(entry) = entry {
            if let Some(hash) = content_of(&key, entry.value.as_ref()) {
                let content = self.content(&hash)?.unwrap_or_default();
                self.set_place(hash, Content { holders: content.holders + 1, ..content }, place);
            }
            self.count(space, &entry);
            self.stage_entry(space, slot, Some(entry), false);
        }
        self.commit_if_full()
    }

    /// As `restore`, for an index that may know better. It never takes a tombstone away.
    pub(crate) fn restore_if_newer(
        &mut self,
        space: &Arc<Space>,
        key: Key,
        entry: Option<Entry>,
        place: Place,
    ) -> Result<()> {
        let held = self.entry(Slot { space: space.number, key })?;
        match &entry {
            Some(entry) if !entry.supersedes(held.as_ref()) => {
                content_of(&key, entry.value.as_ref()).map_or(Ok(()), |hash| self.restore_place(hash, place))
            }
            None if held.is_some_and(|held| held.is_removal()) => Ok(()),
            _ => self.restore(space, key, entry, place),
        }
    }

    /// Replays a move from the bucket's log.
    pub(crate) fn restore_place(&mut self, hash: Hash, place: Place) -> Result<()> {
        if let Some(content) = self.content(&hash)? {
            self.set_place(hash, content, place);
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
