//! Frees the room in packs that released content takes.

use foldhash::{HashMap, HashSet};

use super::{check_open, for_each_content};
use crate::{
    Result, Shared,
    bucket_tier::{
        Tier,
        objects::{Object, PackId, PackOwner, Place},
        outbox::Post,
        packs::{HEADER, PACK_BYTES, Sparse, repack},
        tell_writer,
    },
    writer::TierChange,
};

/// What one survey rewrites, which bounds its memory. The next one follows soon.
const MAX_NEEDED_BYTES: u64 = 16 * PACK_BYTES;
/// What one new pack is made of.
const MAX_OLD_PACKS: usize = 256;
const MAX_OLD_BYTES: u64 = 2 * PACK_BYTES;

#[derive(Debug, PartialEq)]
enum Fate {
    Keep,
    Rewrite,
    Delete,
}

/// A pack may be half unused, unless its owner was purged or has left: then it keeps only what others hold too.
fn fate(length: u64, needed: u64, is_owner_here: bool) -> Fate {
    let unused = length.saturating_sub(needed + HEADER.len() as u64);
    match is_owner_here {
        _ if needed == 0 => Fate::Delete,
        true if unused > needed => Fate::Rewrite,
        false if unused > 0 => Fate::Rewrite,
        _ => Fate::Keep,
    }
}

/// Blocks.
pub fn free_packs(
    shared: &Shared,
    tier: &Tier,
    lengths: &HashMap<PackId, u64>,
    needed_bytes: &HashMap<PackId, u64>,
) -> Result<()> {
    let owners: HashSet<PackOwner> = shared.spaces.live().iter().map(|space| PackOwner::of(space)).collect();
    let (mut empty, mut sparse, mut to_copy) = (Vec::new(), HashMap::default(), 0);
    for (id, length) in lengths.iter().map(|(id, length)| (*id, *length)) {
        let needed = needed_bytes.get(&id).copied().unwrap_or(0);
        match fate(length, needed, owners.contains(&id.owner)) {
            Fate::Keep => {}
            _ if tier.arrivals.contains(&Object::Pack(id)) => {
                // A purge must not have to wait for the next period.
                if !owners.contains(&id.owner) {
                    tier.surveys.ask();
                }
            }
            Fate::Delete => empty.push(id),
            Fate::Rewrite if to_copy >= MAX_NEEDED_BYTES => tier.surveys.ask(),
            Fate::Rewrite => {
                to_copy += needed;
                sparse.insert(id, Sparse { id, length, needed: Vec::new() });
            }
        }
    }
    post_emptied(shared, empty)?;
    if sparse.is_empty() {
        return Ok(());
    }
    for_each_content(shared, |hash, content| {
        if let Some(Place::Packed(packed)) = Place::of(&content)
            && let Some(pack) = sparse.get_mut(&packed.pack())
        {
            pack.needed.push((hash, packed));
        }
    })?;
    for group in groups(sparse.into_values().collect()) {
        check_open(shared)?;
        post_emptied(shared, repack(shared, tier, &group)?)?;
    }
    Ok(())
}

/// Those that go into one new pack together.
fn groups(mut packs: Vec<Sparse>) -> Vec<Vec<Sparse>> {
    packs.sort_unstable_by_key(|pack| pack.id);
    let mut groups: Vec<Vec<Sparse>> = Vec::new();
    for pack in packs {
        let has_room = |group: &&mut Vec<Sparse>| {
            let bytes: u64 = group.iter().map(|other| other.length).sum();
            group[0].id.owner == pack.id.owner && group.len() < MAX_OLD_PACKS && bytes + pack.length <= MAX_OLD_BYTES
        };
        match groups.last_mut().filter(has_room) {
            Some(group) => group.push(pack),
            None => groups.push(vec![pack]),
        }
    }
    groups
}

/// They go through the outbox, so that they are deleted only after the log has the moves out of them.
fn post_emptied(shared: &Shared, packs: Vec<PackId>) -> Result<()> {
    if !packs.is_empty() {
        // Or a power loss could bring back an index that points into them.
        shared.with_index(|index| index.sync_journals())?;
        tell_writer(shared, packs.into_iter().map(|pack| TierChange::Post(Post::Emptied(pack))));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pack_keeps_no_more_than_half_unused_and_nothing_of_a_purge() {
        for (needed, is_owner_here, expected) in [
            (0, true, Fate::Delete),
            (499, true, Fate::Rewrite),
            (500, true, Fate::Keep),
            (0, false, Fate::Delete),
            (999, false, Fate::Rewrite),
            (1000, false, Fate::Keep),
        ] {
            assert_eq!(fate(1000 + HEADER.len() as u64, needed, is_owner_here), expected, "{needed}");
        }
    }
}
