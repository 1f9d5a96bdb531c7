//! Keeps removals going on a disk that has no room left.

use std::sync::atomic::Ordering::Relaxed;

use foldhash::HashSet;

use super::Writer;
use crate::{
    Result,
    index::Index,
    recent::content_of,
    reserve::{Reserve, SLICE_BYTES},
    space::Space,
};

/// What the writer knows of a disk that is full.
#[derive(Default)]
pub struct FullDisk {
    /// Hardly a byte is left, so nothing is written that can be done without.
    pub is_exhausted: bool,
    /// The dropped spaces whose files were deleted ahead of their entries.
    emptied: HashSet<u32>,
}

impl Writer {
    /// Fills the reserve while there is room, and spends it on a purge when there is none.
    pub(super) fn tend_reserve(&mut self) {
        let (shared, reserve) = (&self.shared, Reserve::of(&self.shared.folder));
        if let Ok(spare_bytes) = shared.folder.writable_bytes() {
            self.full_disk = FullDisk::default();
            // What a purge has left to do may need the room.
            if !self.index_care.has_compaction_to_do() {
                reserve.fit(shared.removals().header().entries, shared.stored_bytes.load(Relaxed), spare_bytes);
            }
            return;
        }
        let dropped = shared.spaces.dropped();
        if !dropped.is_empty() {
            reserve.release();
        }
        // Whatever fills the disk may have taken the reserve too.
        for space in dropped {
            if shared.folder.free_bytes() < SLICE_BYTES && !self.full_disk.emptied.contains(&space.number) {
                let deleted = shared.with_index(|index| self.delete_files_of(index, &space));
                self.full_disk.emptied.extend(deleted.map(|()| space.number));
            }
        }
        self.full_disk.is_exhausted = shared.folder.free_bytes() < 8 * SLICE_BYTES;
    }

    /// Deletes the files that only a dropped space holds, which takes no write.
    ///
    /// Their records stay until the space is cleared. An upload of the same content brings its own file.
    fn delete_files_of(&self, index: &Index, space: &Space) -> Result<()> {
        for item in index.scan(space.number, None) {
            let (key, entry) = item?;
            if let Some(hash) = content_of(&key, entry.value.as_ref())
                && !self.draft.contents.contains_key(&hash)
                && index.content(&hash)?.is_some_and(|content| content.in_file && content.holders == 1)
            {
                self.shared.folder.remove_content(&hash)?;
            }
        }
        Ok(())
    }

    /// Before a write that must succeed on a full disk.
    pub(super) fn draw_on_reserve(&self) {
        if self.shared.check_writable().is_err() {
            Reserve::of(&self.shared.folder).lend(self.shared.folder.free_bytes());
        }
    }
}
