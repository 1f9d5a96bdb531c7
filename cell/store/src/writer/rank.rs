//! The order of eviction.
//!
//! Writing an entry leases it, and so does using it. The tenant's policy orders the entries whose lease has run out.
//! Among leased ones the oldest lease goes first, so no policy lets old favourites push out new work.

use cellgate_model::{EvictionPolicy, time::Millis};
use cellgate_proto::v1::Entry;

use crate::{
    Key, Kind,
    recent::{credible, lease_holds},
};

/// What protects an entry. The lowest goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Standing {
    Unleased,
    Leased,
    Pinned,
    /// Without it, the value that was removed could come back from another cell.
    Tombstone,
}

/// An entry's place in the order of eviction. The lowest goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank {
    pub standing: Standing,
    order: u64,
    tiebreak: u64,
}

impl Rank {
    pub const HIGHEST: Self = Self { standing: Standing::Tombstone, order: u64::MAX, tiebreak: u64::MAX };

    /// Below every entry whose lease began at `moment` or later.
    pub fn leased_at(moment: Millis) -> Self {
        Self { standing: Standing::Leased, order: moment, tiebreak: 0 }
    }

    pub fn of(key: &Key, entry: &Entry, is_pinned: bool, policy: EvictionPolicy, now: Millis) -> Self {
        let leased_at = lease_start(key, entry, policy, now);
        let standing = if entry.is_removal() {
            Standing::Tombstone
        } else if is_pinned {
            Standing::Pinned
        } else if lease_holds(leased_at, now) {
            Standing::Leased
        } else {
            Standing::Unleased
        };
        match (standing, policy) {
            (Standing::Unleased, EvictionPolicy::Lfu) => {
                Self { standing, order: entry.uses.into(), tiebreak: entry.used_at }
            }
            (Standing::Unleased, EvictionPolicy::Fifo) => {
                Self { standing, order: credible(entry.created_at, now), tiebreak: 0 }
            }
            _ => Self { standing, order: leased_at, tiebreak: entry.created_at },
        }
    }

    /// Whether the entry goes only when its tenant has nothing else.
    pub fn is_last_resort(&self) -> bool {
        self.standing > Standing::Leased
    }
}

fn lease_start(key: &Key, entry: &Entry, policy: EvictionPolicy, now: Millis) -> Millis {
    let written_or_reported = credible(entry.created_at, now).max(credible(entry.promised_at, now));
    // Under FIFO a plain read counts for nothing. But a hit leases a result's outputs, and the result is as safe as they.
    if policy == EvictionPolicy::Fifo && key.kind != Kind::Result {
        written_or_reported
    } else {
        written_or_reported.max(credible(entry.used_at, now))
    }
}

#[cfg(test)]
mod tests {
    use cellgate_model::time::{DAY, HOUR};
    use cellgate_proto::DigestFunction;

    use super::*;

    const NOW: Millis = 100 * DAY;
    const POLICIES: [EvictionPolicy; 3] = [EvictionPolicy::Lru, EvictionPolicy::Lfu, EvictionPolicy::Fifo];

    fn rank(kind: Kind, entry: &Entry, policy: EvictionPolicy) -> Rank {
        Rank::of(&Key { kind, hash: DigestFunction::Sha256.digest(b"").hash }, entry, false, policy, NOW)
    }

    #[test]
    fn what_was_written_under_a_clock_that_was_ahead_does_not_outrank_new_work() {
        let ahead = Entry { created_at: 400 * DAY, used_at: 400 * DAY, promised_at: 400 * DAY, ..Entry::default() };
        let fresh = Entry { created_at: NOW, used_at: NOW, ..Entry::default() };
        for policy in POLICIES {
            assert!(rank(Kind::Blob, &ahead, policy) < rank(Kind::Blob, &fresh, policy), "{policy:?}");
        }
    }

    #[test]
    fn under_every_policy_a_fresh_write_outranks_a_favourite_that_was_reported_earlier() {
        let favourite =
            Entry { created_at: DAY, used_at: NOW - 1, promised_at: NOW - 1, uses: 1000, ..Entry::default() };
        let fresh = Entry { created_at: NOW, used_at: NOW, ..Entry::default() };
        for policy in POLICIES {
            assert!(rank(Kind::Blob, &favourite, policy) < rank(Kind::Blob, &fresh, policy), "{policy:?}");
        }
    }

    #[test]
    fn under_every_policy_a_result_that_was_hit_is_as_safe_as_its_output() {
        let result = Entry { created_at: DAY, used_at: NOW - HOUR, ..Entry::default() };
        let output = Entry { promised_at: NOW - HOUR, ..result.clone() };
        for policy in POLICIES {
            assert_eq!(rank(Kind::Result, &result, policy), rank(Kind::Blob, &output, policy), "{policy:?}");
        }
    }
}
