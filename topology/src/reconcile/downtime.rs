//! Which cells have been down for `limits.reassign_after_secs`.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Instant,
};

use cellgate_model::{Cell, CellId, Health};

use crate::state::State;

/// Since when this replica has seen each cell down. It is not stored: a cell may have served while topology did not run.
#[derive(Default)]
pub struct Downtimes(BTreeMap<CellId, Instant>);

impl Downtimes {
    /// Takes note of the cells that are down now, and returns those that have been for too long.
    pub fn dead_cells(&mut self, state: &State, now: Instant) -> BTreeSet<CellId> {
        let is_down = |cell: &Cell| cell.external.is_none() && (cell.is_down() || cell.health == Health::Unknown);
        let down = state.snapshot.cells.values().filter(|cell| is_down(cell));
        self.0 = down.map(|cell| (cell.id, self.0.get(&cell.id).copied().unwrap_or(now))).collect();
        let Some(limit) = state.snapshot.limits().reassign_after else { return BTreeSet::new() };
        self.0.iter().filter(|(_, since)| now - **since >= limit).map(|(cell, _)| *cell).collect()
    }
}
