//! Decides what a tenant's placement asks of this cell.

use std::time::Duration;

use cellgate_model::{CellId, Placement, Standby, Term, Timestamp};

/// Reads that began before a move have this long to open what they found, before the old cell frees it.
const RELEASE_AFTER: Duration = Duration::from_secs(2);

/// Background work for one tenant, with one other cell.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Task {
    /// As the new owner: copy all that an earlier owner has.
    Copy { source: CellId },
    /// As the standby: follow the owner for as long as the term lasts.
    Follow { owner: CellId, term: Term },
    /// As a replica: tell the owner which blobs were served here.
    Renew { owner: CellId },
}

impl Task {
    pub fn peer(self) -> CellId {
        match self {
            Self::Copy { source } => source,
            Self::Follow { owner, .. } | Self::Renew { owner } => owner,
        }
    }
}

pub fn tasks(cell: CellId, placement: &Placement) -> Vec<Task> {
    let Some(owner) = placement.owner else { return Vec::new() };
    if owner == cell {
        // An external cache cannot be listed. It is read through until its time is up.
        let cells = placement.sources.iter().filter(|source| source.until.is_none());
        return cells.map(|source| Task::Copy { source: source.cell }).collect();
    }
    let mut tasks = Vec::new();
    if let Some(Standby { cell: standby, term: Some(term), .. }) = placement.standby
        && standby == cell
    {
        tasks.push(Task::Follow { owner, term });
    }
    if placement.replicas.contains(&cell) {
        tasks.push(Task::Renew { owner });
    }
    tasks
}

/// Whether the tenant has left this cell, long enough ago for its data to be freed.
pub fn must_release(cell: CellId, placement: &Placement, now: Timestamp) -> bool {
    placement.formers.iter().any(|former| former.cell == cell && now > former.since + RELEASE_AFTER)
}

#[cfg(test)]
mod tests {
    use cellgate_model::{Former, Source};

    use super::*;

    fn cell(number: u32) -> CellId {
        CellId::new(number).unwrap()
    }

    #[test]
    fn each_part_in_a_placement_has_its_tasks() {
        let (this, other, third) = (cell(1), cell(2), cell(3));
        let own = || Placement { owner: Some(this), ..Placement::default() };
        let foreign = || Placement { owner: Some(other), ..Placement::default() };
        let source = |cell| Source { cell, until: None, down_since: None, is_spare: false };
        let external = Source { until: Some(Timestamp::from_millis(1)), ..source(cell(9)) };
        let term = Term::new(5).unwrap();
        let standby = |cell, term| Some(Standby { cell, term, caught_up: false });
        let follow = Task::Follow { owner: other, term };
        let cases = [
            ("a tenant on no cell", Placement::default(), vec![]),
            ("a plain owner", own(), vec![]),
            (
                "a new owner",
                Placement { sources: vec![source(other), external, source(third)], ..own() },
                vec![Task::Copy { source: other }, Task::Copy { source: third }],
            ),
            ("an earlier owner", Placement { sources: vec![source(this)], ..foreign() }, vec![]),
            ("an incoming owner", Placement { incoming: Some(this), ..foreign() }, vec![]),
            ("a standby", Placement { standby: standby(this, Some(term)), ..foreign() }, vec![follow]),
            ("a standby that is declared down", Placement { standby: standby(this, None), ..foreign() }, vec![]),
            ("another cell is the standby", Placement { standby: standby(third, Some(term)), ..foreign() }, vec![]),
            (
                "a standby and replica",
                Placement { standby: standby(this, Some(term)), replicas: vec![this], ..foreign() },
                vec![follow, Task::Renew { owner: other }],
            ),
            ("a replica that became the owner", Placement { replicas: vec![this], ..own() }, vec![]),
        ];
        for (name, placement, expected) in cases {
            assert_eq!(tasks(this, &placement), expected, "{name}");
        }
    }

    #[test]
    fn only_a_former_cell_releases_and_only_after_a_while() {
        let since = Timestamp::from_millis(100);
        let placement = Placement { formers: vec![Former { cell: cell(1), since }], ..Placement::default() };
        assert!(!must_release(cell(1), &placement, since + RELEASE_AFTER));
        assert!(must_release(cell(1), &placement, since + 2 * RELEASE_AFTER));
        assert!(!must_release(cell(2), &placement, since + 2 * RELEASE_AFTER));
    }
}
