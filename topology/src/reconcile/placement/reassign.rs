//! A tenant that topology placed leaves a cell that has been down for long.

use std::collections::BTreeSet;

use cellgate_model::{Cell, CellId, Placement};

use super::facts::Facts;

/// How a tenant gets away from a dead cell.
#[derive(Debug, PartialEq)]
pub enum Reassignment {
    None,
    /// Another cell serves the tenant already, and this one becomes its home.
    Home(CellId),
    /// The cell becomes the home and the owner at once.
    Owner(CellId),
    /// Only the standby is up. It takes over though it is behind, and the old owner stays the home.
    Takeover(CellId),
}

/// `schedule` chooses among the cells that are up.
pub fn decide(
    placement: &Placement,
    dead: &BTreeSet<CellId>,
    facts: &Facts,
    schedule: impl FnOnce() -> Option<CellId>,
) -> Reassignment {
    if facts.spec.cell.is_some() || !concerns(placement, dead) {
        return Reassignment::None;
    }
    let live_home = placement.home.filter(|home| facts.cell(*home).is_some_and(Cell::is_up));
    let Some(cell) = live_home.or_else(schedule) else { return Reassignment::None };
    // With its standby as its home, the tenant would be without a standby for good.
    let is_standby = facts.spec.standby == Some(cell) && live_home.is_none();
    let is_owner_dead = placement.owner.is_some_and(|owner| dead.contains(&owner));
    match (is_owner_dead, is_standby) {
        (true, false) => Reassignment::Owner(cell),
        (true, true) => Reassignment::Takeover(cell),
        (false, false) => Reassignment::Home(cell),
        (false, true) => Reassignment::None,
    }
}

pub fn concerns(placement: &Placement, dead: &BTreeSet<CellId>) -> bool {
    placement.owner.iter().chain(&placement.home).any(|cell| dead.contains(cell))
}
