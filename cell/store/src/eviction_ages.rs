//! How long a tenant's entries had gone unused when they left for lack of room.

use std::{collections::VecDeque, time::Duration};

use cellgate_model::time::{HOUR, Millis};

const KEPT: usize = 63;
/// An older eviction says nothing about the budget as it is now.
const GOOD_FOR: Millis = HOUR;

struct Eviction {
    at: Millis,
    age: Millis,
}

/// The latest evictions of one tenant.
#[derive(Default)]
pub struct EvictionAges(VecDeque<Eviction>);

impl EvictionAges {
    pub fn note(&mut self, used_at: Millis, now: Millis) {
        if self.0.len() == KEPT {
            self.0.pop_front();
        }
        self.0.push_back(Eviction { at: now, age: now.saturating_sub(used_at) });
    }

    pub fn median(&self, now: Millis) -> Option<Duration> {
        let recent = self.0.iter().filter(|eviction| now.abs_diff(eviction.at) < GOOD_FOR);
        let mut ages: Vec<Millis> = recent.map(|eviction| eviction.age).collect();
        ages.sort_unstable();
        ages.get(ages.len() / 2).copied().map(Duration::from_millis)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn follows_the_latest_evictions_and_ends_after_an_hour() {
        let mut ages = EvictionAges::default();
        assert_eq!(ages.median(HOUR), None);
        (0..1000).for_each(|_| ages.note(0, HOUR));
        (0..40).for_each(|_| ages.note(HOUR - 500, HOUR));
        assert_eq!(ages.median(HOUR), Some(Duration::from_millis(500)));
        assert_eq!(ages.median(2 * HOUR), None);
    }
}
