//! An invalidation, kept for the copies that it did not reach.

use cellgate_proto::v1::{Entry, EntryKind};

use crate::{Generation, Timestamp, catalog::EntryFilter};

/// Covers the values that its filter matches, if they were written before it.
#[derive(Clone, Debug, PartialEq)]
pub struct Removal {
    pub kind: EntryKind,
    pub filter: EntryFilter,
    /// The tenant's at the time.
    pub generation: Generation,
    /// By the clock of that generation's owner, if it answered.
    pub at: Timestamp,
}

impl Removal {
    pub fn covers(&self, kind: EntryKind, entry: &Entry) -> bool {
        let Some(value) = &entry.value else { return false };
        let generation = Generation(value.generation);
        // Across generations no clocks are compared. A result from an external cache has none.
        let is_earlier = if generation == self.generation || generation == Generation::default() {
            Timestamp::from_millis(entry.created_at) < self.at
        } else {
            generation < self.generation
        };
        kind == self.kind && is_earlier && self.filter.admits(entry)
    }

    /// Whether it is the same invalidation as `other`, made later.
    pub fn includes(&self, other: &Self) -> bool {
        let is_later = (self.generation, self.at) >= (other.generation, other.at);
        self.kind == other.kind && self.filter == other.filter && is_later
    }
}

#[cfg(test)]
mod tests {
    use cellgate_proto::v1::{Filter, Value};

    use super::*;

    #[test]
    fn covers_only_what_matches_and_came_before() {
        let filter = EntryFilter::from(&Filter { account: "rogue".into(), ..Filter::default() });
        let at = Timestamp::from_millis(100);
        let removal = Removal { kind: EntryKind::Results, filter, generation: Generation(5), at };
        for (what, kind, account, generation, created_at, expected) in [
            ("just before", EntryKind::Results, "rogue", 5, 99, true),
            ("just after", EntryKind::Results, "rogue", 5, 100, false),
            ("on an earlier owner whose clock was ahead", EntryKind::Results, "rogue", 4, 900, true),
            ("on a later owner whose clock is behind", EntryKind::Results, "rogue", 6, 1, false),
            ("imported before", EntryKind::Results, "rogue", 0, 99, true),
            ("imported after", EntryKind::Results, "rogue", 0, 100, false),
            ("another account", EntryKind::Results, "ci", 4, 1, false),
            ("another kind", EntryKind::Assets, "rogue", 4, 1, false),
        ] {
            let value = Some(Value { generation, sha256: "hash".into(), ..Value::default() });
            let entry = Entry { value, created_at, account: account.into(), ..Entry::default() };
            assert_eq!(removal.covers(kind, &entry), expected, "{what}");
        }
    }
}
