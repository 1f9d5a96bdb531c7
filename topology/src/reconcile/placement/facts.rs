//! All that a decision about one tenant goes by.

use std::sync::Arc;

use cellgate_model::{Cell, CellId, Placement, PlacementSpec, Progress, Timestamp};
use foldhash::HashMap;

/// The cluster as one round sees it, for one tenant.
pub struct Facts<'a> {
    pub cells: &'a HashMap<CellId, Arc<Cell>>,
    pub spec: &'a PlacementSpec,
    /// What each cell last said of the tenant, for whichever generation.
    pub reports: HashMap<CellId, &'a Progress>,
    pub now: Timestamp,
    /// `now` may be far ahead, so nothing may end by it.
    pub is_time_in_doubt: bool,
}

impl<'a> Facts<'a> {
    /// A placement may name no cell, or one that has left config.toml.
    pub fn cell(&self, id: impl Into<Option<CellId>>) -> Option<&'a Cell> {
        self.cells.get(&id.into()?).map(|cell| &**cell)
    }

    /// What a cell has reported of this placement's generation.
    pub fn progress(&self, cell: impl Into<Option<CellId>>, placement: &Placement) -> Option<&'a Progress> {
        let progress = *self.reports.get(&cell.into()?)?;
        (progress.generation == placement.generation).then_some(progress)
    }
}
