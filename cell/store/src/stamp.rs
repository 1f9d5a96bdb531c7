//! What each commit leaves in the index, by which a later start can tell that none is missing.

use bytes::Buf;

use crate::{
    Result,
    index::{Index, Note},
};

/// It follows the bytes stored in `Note::Total`, where older releases neither write nor read it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Stamp {
    /// Counts the commits.
    pub commit: u64,
    /// fjall's sequence number just before the commit. No checksum covers the one in its journal.
    pub seqno: u64,
    /// Random for each folder. A tenant's blob may look like a commit, but cannot hold this.
    pub salt: u64,
    /// This commit ended a repair, so whatever is missing before it has been dealt with.
    pub ends_repair: bool,
}

impl Stamp {
    /// The value of `Note::Total`.
    pub fn after_total(&self, stored_bytes: u64) -> Vec<u8> {
        let numbers = [stored_bytes, self.commit, self.seqno, self.salt];
        numbers.into_iter().flat_map(u64::to_be_bytes).chain([self.ends_repair.into()]).collect()
    }

    pub fn from_total(total: &[u8]) -> Option<Self> {
        let mut rest = total.get(8..)?;
        Some(Self {
            commit: rest.try_get_u64().ok()?,
            seqno: rest.try_get_u64().ok()?,
            salt: rest.try_get_u64().ok()?,
            ends_repair: rest.try_get_u8().ok()? == 1,
        })
    }

    /// That of the latest commit. A new index has none, nor has one that an older release wrote last.
    pub fn of(index: &Index) -> Result<Option<Self>> {
        Ok(index.notes.get(Note::Total.key(&[]))?.and_then(|total| Self::from_total(&total)))
    }
}
