//! Whether what a router or a cell has seen belongs to the history in topology's database.

use cellgate_model::{Ledger, Record, Timestamp, Version};

use super::placement::recovery;
use crate::state::{Draft, State};

/// How the version that a process holds stands to topology's.
#[derive(Debug, PartialEq)]
pub enum Standing {
    /// It is earlier, or a restore has replaced it on purpose.
    Follows,
    /// It is later: the database went back in time without `cellgate restore`.
    Ahead,
    /// It is of a database that was lost, and this one began empty.
    Foreign,
}

pub fn standing(state: &State, held: &Version) -> Standing {
    let own = &state.snapshot.version;
    if held.lineage == own.lineage {
        let is_ahead = held.number > own.number.max(state.ledger.rewound_from);
        return if is_ahead { Standing::Ahead } else { Standing::Follows };
    }
    let began_empty = state.ledger.founded_in.as_ref() == Some(&own.lineage);
    if began_empty && *held != Version::default() { Standing::Foreign } else { Standing::Follows }
}

/// Notes that this lineage began with an empty database, so that nothing can have come before it.
pub fn found(draft: &mut Draft) {
    let founded_in = Some(draft.snapshot.version.lineage.clone());
    draft.put(Record::Ledger(Ledger { founded_in, ..Ledger::clone(&draft.ledger) }));
}

/// Lets this lineage replace whichever routers and cells hold.
pub fn replace_others(draft: &mut Draft) {
    draft.put(Record::Ledger(Ledger { founded_in: None, ..Ledger::clone(&draft.ledger) }));
}

/// Makes the records of a backup safe to act on.
pub fn after_restore(draft: &mut Draft, now: Timestamp) {
    recovery::distrust_all(draft, now);
    draft.put(Record::Ledger(Ledger { founded_in: None, rewound_from: 0, ..Ledger::clone(&draft.ledger) }));
}

/// Does the same if a process is ahead of the records, and says whether it was.
pub fn after_rewind(draft: &mut Draft, held: &Version, now: Timestamp) -> bool {
    let is_ahead = standing(draft, held) == Standing::Ahead;
    if is_ahead {
        recovery::distrust_all(draft, now);
        draft.put(Record::Ledger(Ledger { rewound_from: held.number, ..Ledger::clone(&draft.ledger) }));
    }
    is_ahead
}

#[cfg(test)]
mod tests {
    use super::*;

    fn version(lineage: &str, number: u64) -> Version {
        Version { lineage: lineage.into(), number }
    }

    #[test]
    fn only_a_history_that_began_empty_refuses_the_holders_of_another() {
        let state = |founded_in: Option<&str>, rewound_from| {
            let mut state = State::default();
            state.snapshot.version = version("own", 5);
            state.ledger = Ledger { founded_in: founded_in.map(Into::into), rewound_from, ..Ledger::default() }.into();
            state
        };
        let founded = || state(Some("own"), 0);
        for (what, state, held, expected) in [
            ("a first start", founded(), Version::default(), Standing::Follows),
            ("level", founded(), version("own", 5), Standing::Follows),
            ("a lost database", founded(), version("other", 1), Standing::Foreign),
            ("a restore", state(Some("other"), 0), version("other", 9), Standing::Follows),
            ("a database of an earlier release", state(None, 0), version("other", 9), Standing::Follows),
            ("an older copy of the database", founded(), version("own", 6), Standing::Ahead),
            ("which another process has shown", state(None, 9), version("own", 9), Standing::Follows),
        ] {
            assert_eq!(standing(&state, &held), expected, "{what}");
        }
    }
}
