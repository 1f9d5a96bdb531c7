use std::collections::BTreeSet;

use super::*;
use crate::reconcile::placement::{
    moves::SPARE_TIMEOUT,
    reassign::{self, Reassignment},
    recovery,
};

fn sources(placement: &Placement) -> Vec<u32> {
    placement.sources.iter().map(|source| source.cell.get()).collect()
}

fn numbers(cells: &[CellId]) -> Vec<u32> {
    cells.iter().map(|cell| cell.get()).collect()
}

impl Case {
    fn away(self, cell: u32) -> Self {
        self.with(|placement| placement.away.push(id(cell)))
    }

    fn former(self, cell: u32) -> Self {
        self.with(|placement| placement.formers.push(Former { cell: id(cell), since: NOW }))
    }

    fn replica(mut self, cell: u32) -> Self {
        self.spec.replicas.push(id(cell));
        self.with(|placement| placement.replicas.push(id(cell)))
    }

    fn after(&self, change: impl FnOnce(&mut Placement, &Facts)) -> Placement {
        let mut placement = self.placement.clone();
        change(&mut placement, &self.facts());
        placement
    }
}

#[test]
fn an_owner_that_may_have_lost_entries_merges_every_copy_that_could_have_them() {
    let released = |case: Case| case.says(2, |progress| progress.released = true);
    let moving = case().standby(2, true).with(|placement| placement.sources = vec![source(3, None, None)]);
    for (what, case, cell, loss, expected) in [
        ("it is alone", case(), 1, Loss::Certain, &[][..]),
        ("a standby", case().standby(2, true), 1, Loss::Possible, &[2]),
        ("one that is down", case().standby(2, true).health(2, Health::Silent), 1, Loss::Possible, &[2]),
        ("and was given up", case().standby(2, false).health(2, Health::Silent).away(2), 1, Loss::Possible, &[]),
        ("one that never started", case().standby(2, false).health(2, Health::Unknown), 1, Loss::Certain, &[]),
        ("a replica, after a crash", case().replica(3), 1, Loss::Possible, &[]),
        ("a replica, after a loss", case().replica(3), 1, Loss::Certain, &[3]),
        ("a cell that is letting go", case().former(2), 1, Loss::Possible, &[2]),
        ("one that has", released(case().former(2)), 1, Loss::Certain, &[]),
        ("the owner that it replaced", case().failed_over(), 2, Loss::Possible, &[1]),
        ("the source of a move has lost", moving, 3, Loss::Possible, &[3, 2]),
        ("the standby has lost", case().standby(2, true), 2, Loss::Certain, &[]),
    ] {
        let placement = case.after(|placement, facts| recovery::after_loss(placement, id(cell), loss, facts));
        assert_eq!(sources(&placement), expected, "{what}");
        assert_eq!(placement.generation > case.placement.generation, !expected.is_empty(), "{what}");
        assert!(placement.formers.iter().all(|former| placement.source(former.cell).is_none()), "{what}");
    }
}

#[test]
fn a_standby_stays_fit_to_take_over_unless_the_loss_is_its_own() {
    let case = case().standby(2, true);
    for (cell, expected) in [(1, following(2, 4, true)), (2, Some(Standby::new(id(2))))] {
        let placement = case.after(|placement, facts| recovery::after_loss(placement, id(cell), Loss::Possible, facts));
        assert_eq!(placement.standby, expected);
    }
}

#[test]
fn an_old_record_frees_nothing() {
    let placement = case().former(2).standby(3, true).after(recovery::distrust);
    assert_eq!((sources(&placement), placement.formers), (vec![2, 3], Vec::new()));
    assert_eq!(placement.standby, Some(Standby::new(id(3))));
    assert_eq!(case().after(recovery::distrust).generation, Generation(NOW.millis()));
}

#[test]
fn a_copy_that_was_away_is_merged_once_that_is_possible_and_safe() {
    for (what, case, cell, would_revive, expected) in [
        ("it is up", case(), 2, false, Return::Merge),
        ("it is down", case().health(2, Health::Silent), 2, false, Return::Wait),
        ("it is not in config.toml", case(), GONE, false, Return::Wait),
        ("the owner knows no removals", case(), 2, true, Return::Wait),
        ("it is the owner", case(), 1, true, Return::Forget),
        ("its id is an external cell's now", case(), EXTERNAL, false, Return::Forget),
        ("the owner is external", case().owner(EXTERNAL), 2, false, Return::Free),
    ] {
        let facts = Facts { merge_would_revive: would_revive, ..case.facts() };
        assert_eq!(copies::on_return(id(cell), &case.placement, &facts), expected, "{what}");
    }
}

#[test]
fn no_round_frees_a_copy_that_the_owner_has_not_merged() {
    let down = |is_spare, span| {
        let source = Source { is_spare, ..source(2, None, Some(NOW - span)) };
        case().health(2, Health::Silent).with(|placement| placement.sources = vec![source])
    };
    let behind = || case().standby(2, false).health(1, Health::Silent).health(2, Health::Restarting);
    for (what, case, expected_sources, expected_away) in [
        ("a source is given up", down(false, SOURCE_TIMEOUT + MOMENT), &[][..], &[2][..]),
        ("a spare one is waited for briefly", down(true, SPARE_TIMEOUT), &[2], &[]),
        ("and then given up", down(true, SPARE_TIMEOUT + MOMENT), &[], &[2]),
        ("it is back", case().away(2), &[2], &[]),
        ("a dead owner's standby is dismissed", behind(), &[], &[2]),
        ("the owner left config.toml", behind().owner(GONE).home(3).with(|it| it.replicas = vec![id(3)]), &[2], &[]),
    ] {
        let placement = case.round().placement;
        assert_eq!(
            (&sources(&placement)[..], &numbers(&placement.away)[..]),
            (expected_sources, expected_away),
            "{what}"
        );
        assert_eq!(placement.formers, [], "{what}");
    }
}

#[test]
fn only_a_tenant_that_topology_placed_leaves_a_dead_cell() {
    let dead = BTreeSet::from([id(1)]);
    let placed = || case().health(1, Health::Silent);
    let mirrored = || placed().wants_standby(2, StandbyMode::Sync);
    let mut pinned = placed();
    pinned.spec.cell = Some(id(1));
    for (what, case, chosen, expected, owner, away) in [
        ("it is placed", placed(), 3, Reassignment::Owner(id(3)), 3, &[1][..]),
        ("it names the cell", pinned, 3, Reassignment::None, 1, &[]),
        ("no cell is up", placed(), 0, Reassignment::None, 1, &[]),
        ("it is on another cell", placed().owner(2).home(2), 3, Reassignment::None, 2, &[]),
        ("it was on its way elsewhere", placed().home(2), 3, Reassignment::Owner(id(2)), 2, &[1]),
        ("its standby is behind", mirrored().standby(2, false), 3, Reassignment::Owner(id(3)), 3, &[1]),
        ("and no other cell is up", mirrored().standby(2, false), 2, Reassignment::Takeover(id(2)), 2, &[]),
        ("its standby has taken over", mirrored().failed_over(), 3, Reassignment::Home(id(3)), 2, &[1]),
        ("and is the only cell left", mirrored().failed_over(), 2, Reassignment::None, 2, &[]),
    ] {
        let how = reassign::decide(&case.placement, &dead, &case.facts(), || CellId::new(chosen));
        assert_eq!(how, expected, "{what}");
        let placement = case.after(|placement, facts| recovery::leave_dead_cells(placement, &how, &dead, facts));
        let placement = Case { placement, ..case }.round().placement;
        assert_eq!((placement.owner, &numbers(&placement.away)[..]), (Some(id(owner)), away), "{what}");
        assert!(placement.source(id(1)).is_none() && placement.formers.is_empty(), "{what}");
    }
}
