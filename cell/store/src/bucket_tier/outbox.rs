//! The changes that the bucket has yet to get, as the index keeps them.
//!
//! A change stays in the outbox until it is in the bucket's log. One that cannot be sent now is *left behind*, so that
//! it holds up no later one, and passes over what was left take it up again.

use cellgate_proto::Hash;
use foldhash::HashSet;

use super::objects::{PackId, PackOwner};
use crate::{
    Result, Shared,
    index::{self, Note, hash_bytes},
    key::Slot,
};

/// Notes that are read at a time.
pub const PAGE: usize = 4096;
const MOVED: u8 = b'm';

/// One change. The kinds differ in their stored length.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Post {
    /// An entry was written, used or removed.
    Entry(Slot),
    /// Content with an object of its own has lost its last holder.
    Released(Hash),
    /// Content has gone to another pack.
    Moved(Hash),
    /// A pack holds nothing that is needed.
    Emptied(PackId),
    /// Entries have gone without a post of their own, as at the end of a purge.
    Cleared,
}

impl Post {
    pub fn to_bytes(self) -> Vec<u8> {
        match self {
            Self::Entry(slot) => slot.to_bytes().to_vec(),
            Self::Released(hash) => hash_bytes(&hash).to_vec(),
            Self::Moved(hash) => [&[MOVED][..], &hash_bytes(&hash)].concat(),
            Self::Emptied(pack) => [&pack.owner.0.to_be_bytes()[..], &pack.number.to_be_bytes()].concat(),
            Self::Cleared => Vec::new(),
        }
    }

    /// One that cannot be read is taken for `Cleared`, after which the log is written anew.
    fn from_bytes(bytes: &[u8]) -> Self {
        let moved = || index::hash_from(bytes.strip_prefix(&[MOVED])?).map(Self::Moved);
        let emptied = || {
            let (owner, number) = bytes.split_first_chunk()?;
            let owner = PackOwner(u32::from_be_bytes(*owner));
            Some(Self::Emptied(PackId { owner, number: u64::from_be_bytes(number.try_into().ok()?) }))
        };
        let entry = Slot::from_bytes(bytes).map(Self::Entry);
        let released = || index::hash_from(bytes).map(Self::Released);
        entry.or_else(released).or_else(moved).or_else(emptied).unwrap_or(Self::Cleared)
    }
}

/// A post, and its place in the outbox.
#[derive(Clone, Copy)]
pub struct Posted {
    pub tick: u64,
    pub post: Post,
}

/// Which posts the sender has seen, and which it holds.
#[derive(Default)]
pub struct Outbox {
    last_seen: u64,
    held: HashSet<u64>,
    /// The oldest tick that was left behind since the current pass began.
    oldest_left: Option<u64>,
    /// The tick at which the current pass goes on.
    pass: Option<u64>,
}

fn read_page(shared: &Shared, from: u64) -> Result<Vec<Posted>> {
    let posted = |(tick, what): (bytes::Bytes, bytes::Bytes)| Posted {
        tick: index::number_from(&tick),
        post: Post::from_bytes(&what),
    };
    shared.with_index(|index| {
        index.notes(Note::Outbox, &from.to_be_bytes()).take(PAGE).map(|note| note.map(posted)).collect()
    })
}

impl Outbox {
    /// The oldest posts that were never seen. The caller holds them until it leaves or finishes them.
    pub fn take_new(&mut self, shared: &Shared) -> Result<Vec<Posted>> {
        let page = read_page(shared, self.last_seen + 1)?;
        self.last_seen = page.last().map_or(self.last_seen, |last| last.tick);
        self.held.extend(page.iter().map(|posted| posted.tick));
        Ok(page)
    }

    /// As `take_new`, for the next of those that were left behind.
    pub fn take_left(&mut self, shared: &Shared) -> Result<Vec<Posted>> {
        self.pass = self.pass.or_else(|| self.oldest_left.take());
        let Some(from) = self.pass else { return Ok(Vec::new()) };
        let mut page = read_page(shared, from)?;
        page.retain(|posted| posted.tick <= self.last_seen);
        self.pass = page.get(PAGE - 1).map(|last| last.tick + 1);
        page.retain(|posted| self.held.insert(posted.tick));
        Ok(page)
    }

    pub fn leave(&mut self, posted: Posted) {
        self.held.remove(&posted.tick);
        self.oldest_left = Some(self.oldest_left.map_or(posted.tick, |oldest| oldest.min(posted.tick)));
    }

    pub fn finish(&mut self, posted: Posted) {
        self.held.remove(&posted.tick);
    }

    /// Whether all that was seen is finished.
    pub fn is_drained(&self) -> bool {
        self.held.is_empty() && self.oldest_left.is_none() && self.pass.is_none()
    }
}

#[cfg(test)]
mod tests {
    use cellgate_proto::DigestFunction;

    use super::*;
    use crate::Key;

    #[test]
    fn no_kind_of_post_is_taken_for_another() {
        let hash = Hash { bytes: [MOVED; 32], function: DigestFunction::Sha256 };
        let entry = Post::Entry(Slot { space: u32::from_be_bytes([MOVED; 4]), key: Key::blob(hash) });
        let emptied = Post::Emptied(PackId::new(PackOwner(u32::from_be_bytes([MOVED; 4]))));
        for post in [entry, Post::Released(hash), Post::Moved(hash), emptied, Post::Cleared] {
            assert_eq!(Post::from_bytes(&post.to_bytes()), post);
        }
    }
}
