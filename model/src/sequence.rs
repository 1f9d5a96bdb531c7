//! Arithmetic on ranges of ids.

/// Ids fit in 57 bits.
pub const MAX_ID: u64 = (1 << 57) - 1;
/// The fewest ids that a configured range may hold.
pub const MIN_RANGE_IDS: u64 = 100_000_000_000;

/// Ids from `minval` to `maxval`, both included.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Range {
    pub minval: u64,
    pub maxval: u64,
}

impl Range {
    pub fn ids(&self) -> u64 {
        self.maxval.saturating_sub(self.minval) + 1
    }

    pub fn overlap(&self, other: &Self) -> Option<Self> {
        let shared = Self { minval: self.minval.max(other.minval), maxval: self.maxval.min(other.maxval) };
        (shared.minval <= shared.maxval).then_some(shared)
    }

    pub fn contains(&self, id: u64) -> bool {
        (self.minval..=self.maxval).contains(&id)
    }
}

impl std::fmt::Display for Range {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "{} to {}", self.minval, self.maxval)
    }
}

/// The same ids as the fewest ranges, in order.
pub fn merge(ranges: impl IntoIterator<Item = Range>) -> Vec<Range> {
    let mut ranges: Vec<_> = ranges.into_iter().collect();
    ranges.sort_by_key(|range| range.minval);
    ranges.dedup_by(|next, last| {
        let joins = next.minval <= last.maxval.saturating_add(1);
        if joins {
            last.maxval = last.maxval.max(next.maxval);
        }
        joins
    });
    ranges
}

/// The ids of `ranges` that are not in `taken`, in order.
pub fn subtract(ranges: &[Range], taken: &[Range]) -> Vec<Range> {
    let taken = merge(taken.iter().copied());
    let mut left = Vec::new();
    for range in merge(ranges.iter().copied()) {
        let mut next = range.minval;
        for hole in taken.iter().filter_map(|hole| hole.overlap(&range)) {
            if hole.minval > next {
                left.push(Range { minval: next, maxval: hole.minval - 1 });
            }
            next = hole.maxval.saturating_add(1);
        }
        if next <= range.maxval {
            left.push(Range { minval: next, maxval: range.maxval });
        }
    }
    left
}

/// The next ids for a cell to note as used ahead of need, so that it writes that note rarely.
pub fn next_reservation(ranges: &[Range], used: &[Range]) -> Option<Range> {
    let count = reservation_size(ranges);
    let free = *subtract(ranges, used).first()?;
    Some(Range { minval: free.minval, maxval: free.maxval.min(free.minval + count - 1) })
}

/// As `next_reservation`, from the other end. A cell takes the ids of its operations from there.
pub fn top_reservation(ranges: &[Range], used: &[Range]) -> Option<Range> {
    let free = *subtract(ranges, used).last()?;
    let count = reservation_size(ranges).min(free.ids());
    Some(Range { minval: free.maxval - (count - 1), maxval: free.maxval })
}

fn reservation_size(ranges: &[Range]) -> u64 {
    (ranges.iter().map(Range::ids).sum::<u64>() / 100).clamp(1, 10_000_000)
}

/// The share of `ranges` that is used, from 0 to 1.
pub fn saturation(ranges: &[Range], used: &[Range]) -> f64 {
    let count = |ranges: &[Range]| ranges.iter().map(Range::ids).sum::<u64>() as f64;
    if ranges.is_empty() { 0.0 } else { 1.0 - count(&subtract(ranges, used)) / count(ranges) }
}

#[cfg(test)]
mod tests {
    use proptest::{
        prelude::*,
        test_runner::{Config, RngSeed},
    };

    use super::*;

    fn ranges() -> impl Strategy<Value = Vec<Range>> {
        prop::collection::vec(
            (1..40u64, 0..9u64).prop_map(|(minval, more)| Range { minval, maxval: minval + more }),
            0..5,
        )
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn subtracting_agrees_with_sets(all in ranges(), taken in ranges()) {
            let left = subtract(&all, &taken);
            for id in 0..50 {
                let within = |ranges: &[Range]| ranges.iter().any(|range| range.contains(id));
                prop_assert_eq!(within(&left), within(&all) && !within(&taken));
            }
        }
    }
}
