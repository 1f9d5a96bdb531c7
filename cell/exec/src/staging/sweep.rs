//! Removes the staged trees that are no longer worth their room.

use std::{
    cmp::Reverse,
    sync::Arc,
    time::{Duration, Instant},
};

use cellgate_proto::{Digest, GIB};
use foldhash::HashMap;

use super::{Kept, Staging};

/// Trees that no action uses are dropped while any of these is exceeded.
const KEPT_BYTES: u64 = 10 * GIB;
const KEPT_ENTRIES: u64 = 2_000_000;
const KEPT_TREES: usize = 10_000;
const KEPT_FOR: Duration = Duration::from_secs(30 * 60);

impl Staging {
    /// Drops the trees that are old or whose owner is gone, and then those that are over the limits. Blocks.
    pub fn sweep(&self, is_gone: impl Fn(u32) -> bool) {
        let describe = |((owner, root), kept): (&(u32, Digest), &Kept)| Candidate {
            owner: *owner,
            root: *root,
            used_at: kept.used_at,
            entries: kept.tree.get().map_or(0, |tree| tree.entries),
            bytes: kept.tree.get().map_or(0, |tree| tree.bytes),
        };
        let all: Vec<Candidate> = self.trees.lock().iter().map(describe).collect();
        let before = all.len();
        let mut count = before;
        let mut entries: u64 = all.iter().map(|tree| tree.entries).sum();
        for tree in in_order_of_going(all) {
            let is_over = count > KEPT_TREES || entries > KEPT_ENTRIES || self.bytes() > KEPT_BYTES;
            let must_go = is_over || tree.used_at.elapsed() > KEPT_FOR || is_gone(tree.owner);
            if must_go && self.take_unused(&(tree.owner, tree.root)).is_some() {
                count -= 1;
                entries -= tree.entries;
            }
        }
        if count < before {
            self.files.lock().retain(|_, file| file.strong_count() > 0);
        }
    }

    fn take_unused(&self, key: &(u32, Digest)) -> Option<Kept> {
        let mut trees = self.trees.lock();
        let tree = &trees.get(key)?.tree;
        let is_used = Arc::strong_count(tree) > 1 || tree.get().is_some_and(|tree| Arc::strong_count(tree) > 1);
        if is_used { None } else { trees.remove(key) }
    }
}

/// A staged tree, as a sweep sees it.
struct Candidate {
    owner: u32,
    root: Digest,
    used_at: Instant,
    entries: u64,
    bytes: u64,
}

/// Each owner's oldest tree first, and of those the one whose owner has most. So no tenant flushes another's trees.
fn in_order_of_going(mut trees: Vec<Candidate>) -> Vec<Candidate> {
    trees.sort_unstable_by_key(|tree| Reverse(tree.used_at));
    // For each tree, the part of the limits that it and its owner's newer ones take.
    let mut taken: HashMap<u32, f64> = HashMap::default();
    let mut ranked: Vec<(f64, Candidate)> = Vec::with_capacity(trees.len());
    for tree in trees {
        let taken = taken.entry(tree.owner).or_default();
        *taken += 1.0 / KEPT_TREES as f64;
        *taken += tree.entries as f64 / KEPT_ENTRIES as f64;
        *taken += tree.bytes as f64 / KEPT_BYTES as f64;
        ranked.push((*taken, tree));
    }
    ranked.sort_by(|(one, _), (other, _)| other.total_cmp(one));
    ranked.into_iter().map(|(_, tree)| tree).collect()
}

#[cfg(test)]
#[test]
fn the_owner_with_most_loses_its_oldest_trees_first() {
    let start = Instant::now();
    let root = cellgate_proto::DigestFunction::Sha256.digest(b"");
    let tree =
        |(owner, second)| Candidate { owner, root, used_at: start + Duration::from_secs(second), entries: 5, bytes: 5 };
    let order = in_order_of_going([(1, 0), (2, 1), (2, 2), (2, 3)].map(tree).into());
    let seconds: Vec<u64> = order.iter().map(|tree| (tree.used_at - start).as_secs()).collect();
    assert_eq!(seconds[..2], [1, 2]);
}
