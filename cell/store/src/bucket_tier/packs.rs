//! Packs: objects that hold many small contents of one tenant, each in its form at rest, after a line with the version.
//!
//! A pack never changes. When too little of it is needed, that part goes to a new pack.

use cellgate_proto::{Hash, MIB};

use super::{
    Tier, in_parallel,
    objects::{Object, PackId, PackOwner, Place},
    tell_writer,
};
use crate::{Result, Shared, index::Packed, writer::TierChange};

pub const HEADER: &[u8] = b"cellgate pack 2\n";
/// A pack is closed once it has this much.
pub const PACK_BYTES: u64 = 4 * MIB;

/// A pack that is being put together.
pub struct PackBuilder {
    id: PackId,
    bytes: Vec<u8>,
    placements: Vec<TierChange>,
}

impl PackBuilder {
    pub fn new(owner: PackOwner) -> Self {
        Self { id: PackId::new(owner), bytes: HEADER.into(), placements: Vec::new() }
    }

    /// `from` is where the bucket has it so far.
    pub fn add(&mut self, hash: Hash, from: Option<Place>, stored: &[u8]) {
        let (offset, length) = (self.bytes.len() as u32, stored.len() as u32);
        let to = Place::Packed(Packed { owner: self.id.owner.0, number: self.id.number, offset, length });
        self.bytes.extend_from_slice(stored);
        self.placements.push(TierChange::Placed { hash, from, to });
    }

    /// Blocks. Uploads it, unless it is empty, and tells the writer.
    pub fn upload(self, shared: &Shared, tier: &Tier) -> Result<()> {
        if self.placements.is_empty() {
            return Ok(());
        }
        let object = Object::Pack(self.id);
        tier.arrivals.during(object, || {
            tier.write(&object.to_string(), &self.bytes)?;
            tell_writer(shared, self.placements);
            Ok(())
        })
    }
}

/// A pack, and those of its contents that are still needed.
pub struct Sparse {
    pub id: PackId,
    pub length: u64,
    pub needed: Vec<(Hash, Packed)>,
}

/// Blocks. Copies what is needed of some packs of one owner into a new one. Returns those that nothing points to now.
pub fn repack(shared: &Shared, tier: &Tier, old: &[Sparse]) -> Result<Vec<PackId>> {
    let Some(first) = old.first() else { return Ok(Vec::new()) };
    let mut new = PackBuilder::new(first.id.owner);
    let objects = in_parallel(old, |pack| tier.read(&Object::Pack(pack.id).to_string(), 0..pack.length))?;
    for (pack, object) in old.iter().zip(objects) {
        let object = object.unwrap_or_default();
        for (hash, packed) in &pack.needed {
            let range = packed.range();
            match object.get(range.start as usize..range.end as usize) {
                Some(stored) => new.add(*hash, Some(Place::Packed(*packed)), stored),
                None => tier.surveys.ask(),
            }
        }
    }
    new.upload(shared, tier)?;

    // The writer may have failed to commit.
    let mut emptied = Vec::new();
    for pack in old {
        let mut is_needed = false;
        for (hash, packed) in &pack.needed {
            let place = shared.with_index(|index| index.content(hash))?.as_ref().and_then(Place::of);
            is_needed |= place == Some(Place::Packed(*packed));
        }
        emptied.extend((!is_needed).then_some(pack.id));
    }
    Ok(emptied)
}
