//! Compares what the bucket holds with what the index says of it.
//!
//! What the bucket has lost is uploaded again from the disk, or else turns missing. What it no longer needs is deleted.
//! Nothing is counted between two surveys, so no accident can leave a count wrong.

mod schedule;
mod sweep;

use std::{collections::BTreeSet, io, ops::Bound, sync::atomic::Ordering::Relaxed};

use cellgate_proto::Hash;
use foldhash::{HashMap, HashSet};
use prost::Message;

pub use self::schedule::{Schedule, Triggers};
use super::{
    Tier,
    deletions::{self, is_stray},
    log::list_segments,
    objects::{CONTENTS, Object, PACKS, PackId, Place},
    outage, owner, tell_writer,
};
use crate::{
    Error, Result, Shared,
    index::{self, Content},
    key::Slot,
    recent::content_of,
    writer::TierChange,
};

/// Records that are read before the index is let go.
const PAGE: usize = 4096;

/// What a survey leaves to the sender.
pub struct Findings {
    /// How many the index has.
    pub contents: u64,
    pub segments: BTreeSet<u64>,
    /// Where the log ended before `segments` were listed.
    pub log_end: u64,
    /// Content whose object is not needed.
    pub strays: Vec<Hash>,
}

/// The bucket's content objects and packs.
pub struct Listing {
    /// In order. Eight bytes of each hash are enough to tell what is missing.
    contents: Vec<u64>,
    /// With their lengths.
    packs: HashMap<PackId, u64>,
    strays: Vec<Hash>,
}

fn shortened(hash: &Hash) -> u64 {
    index::number_from(&hash.bytes)
}

pub fn count_entries(shared: &Shared) -> u64 {
    shared.spaces.live().iter().map(|space| space.entries.load(Relaxed)).sum()
}

fn check_open(shared: &Shared) -> Result<()> {
    if shared.closing.load(Relaxed) { Err(Error::Closed) } else { Ok(()) }
}

impl Listing {
    pub fn read(shared: &Shared, tier: &Tier) -> Result<Self> {
        let mut listing = Self { contents: Vec::new(), packs: HashMap::default(), strays: Vec::new() };
        let mut note = |name: &str, length| {
            check_open(shared).map_err(io::Error::other)?;
            match Object::named(name) {
                Some(Object::Content(hash)) => {
                    listing.contents.push(shortened(&hash));
                    if listing.strays.len() < deletions::MAX_WAITING && is_stray(shared, &hash).unwrap_or(false) {
                        listing.strays.push(hash);
                    }
                }
                Some(Object::Pack(pack)) => drop(listing.packs.insert(pack, length)),
                Some(Object::Segment(_)) | None => {}
            }
            Ok(())
        };
        let outcome = [CONTENTS, PACKS].into_iter().try_for_each(|folder| tier.bucket.list(folder, &mut note));
        check_open(shared)?;
        outcome.map_err(outage)?;
        listing.contents.sort_unstable();
        Ok(listing)
    }

    /// The place that the index gives for content, if the bucket lacks it there.
    fn lost_place(&self, tier: &Tier, hash: Hash, content: &Content) -> Option<Place> {
        let place = Place::of(content)?;
        let is_listed = match place {
            Place::OwnObject => self.contents.binary_search(&shortened(&hash)).is_ok(),
            Place::Packed(packed) => self.packs.get(&packed.pack()).is_some_and(|length| *length >= packed.range().end),
        };
        (!is_listed && !tier.arrivals.contains(&place.object(hash))).then_some(place)
    }

    /// Gives `apply` the changes for every entry whose content the bucket has lost, a page at a time.
    pub fn mend_entries(
        &self,
        shared: &Shared,
        tier: &Tier,
        mut apply: impl FnMut(Vec<TierChange>) -> Result<()>,
    ) -> Result<()> {
        // After the change for its first holder, such content no longer looks lost.
        let mut lost_copies = HashSet::default();
        for space in shared.spaces.live().iter().filter(|space| !space.tenant.is_system()) {
            let mut after = None;
            loop {
                check_open(shared)?;
                let page = shared
                    .with_index(|index| index.scan(space.number, after).take(PAGE).collect::<Result<Vec<_>>>())?;
                let Some((last, _)) = page.last() else { break };
                after = Some(*last);
                let mut changes = Vec::new();
                for (key, entry) in page {
                    let Some(hash) = content_of(&key, entry.value.as_ref()) else { continue };
                    let Some(content) = shared.with_index(|index| index.content(&hash))? else { continue };
                    let lost = self.lost_place(tier, hash, &content);
                    if lost.is_some() && content.stored_bytes > 0 && content.holders > 1 {
                        lost_copies.insert(shortened(&hash));
                    }
                    changes.extend(lost.map(|place| TierChange::Lost { hash, place }));
                    if lost.is_some() || is_nowhere(&content) || lost_copies.contains(&shortened(&hash)) {
                        changes.push(TierChange::Mend(Slot { space: space.number, key }));
                    }
                }
                apply(changes)?;
            }
        }
        Ok(())
    }
}

fn is_nowhere(content: &Content) -> bool {
    !content.in_bucket && content.stored_bytes == 0
}

fn for_each_content(shared: &Shared, mut each: impl FnMut(Hash, Content)) -> Result<()> {
    let mut after = Bound::Unbounded;
    loop {
        check_open(shared)?;
        let page = shared.with_index(|index| {
            let records = index.contents.range((after.clone(), Bound::Unbounded)).take(PAGE);
            records.map(|record| Ok(record.into_inner()?)).collect::<Result<Vec<_>>>()
        })?;
        let Some((last, _)) = page.last() else { return Ok(()) };
        after = Bound::Excluded(last.clone());
        for (key, value) in page {
            if let Some(hash) = index::hash_from(&key) {
                each(hash, Content::decode(&*value)?);
            }
        }
    }
}

/// Blocks.
pub fn run(shared: &Shared, tier: &Tier, log_end: u64) -> Result<Findings> {
    owner::claim(tier, &owner::author(shared, tier), true)?;
    let segments = list_segments(tier)?;
    tier.arrivals.watch(|| {
        let listing = Listing::read(shared, tier)?;
        let (mut contents, mut has_losses) = (0, false);
        let mut needed_bytes: HashMap<PackId, u64> = HashMap::default();
        for_each_content(shared, |hash, content| {
            contents += 1;
            has_losses |= is_nowhere(&content) || listing.lost_place(tier, hash, &content).is_some();
            if let Some(Place::Packed(packed)) = Place::of(&content) {
                *needed_bytes.entry(packed.pack()).or_default() += u64::from(packed.length);
            }
        })?;
        if has_losses {
            listing.mend_entries(shared, tier, |changes| {
                tell_writer(shared, changes);
                Ok(())
            })?;
        }
        sweep::free_packs(shared, tier, &listing.packs, &needed_bytes)?;
        if listing.strays.len() == deletions::MAX_WAITING {
            tier.surveys.ask();
        }
        Ok(Findings { contents, segments, log_end, strays: listing.strays })
    })
}
