//! All that a decision about one tenant goes by.

use std::sync::Arc;

use cellgate_model::{Cell, CellId, Placement, PlacementSpec, Progress, Tenant, Timestamp};
use foldhash::HashMap;

use crate::{heartbeats::Heartbeats, state::State};

/// The cluster as one round sees it, for one tenant.
pub struct Facts<'a> {
    pub cells: &'a HashMap<CellId, Arc<Cell>>,
    pub spec: &'a PlacementSpec,
    /// What each cell last said of the tenant, for whichever generation.
    pub reports: HashMap<CellId, &'a Progress>,
    /// The tenant has removals, and its owner is not known to apply them to what it copies.
    pub merge_would_revive: bool,
    pub now: Timestamp,
    /// `now` may be far ahead, so nothing may end by it.
    pub is_time_in_doubt: bool,
}

impl<'a> Facts<'a> {
    pub fn of(
        state: &'a State,
        tenant: &'a Tenant,
        reports: HashMap<CellId, &'a Progress>,
        heartbeats: &Heartbeats,
        now: Timestamp,
    ) -> Self {
        // A cell that reports its holdings is of a release that knows removals.
        let owner = tenant.placement.owner.and_then(|owner| heartbeats.details_of(owner));
        let applies_removals = owner.is_some_and(|owner| owner.holdings.is_some());
        Self {
            cells: &state.snapshot.cells,
            spec: &tenant.spec,
            reports,
            merge_would_revive: !tenant.removals.is_empty() && !applies_removals,
            now,
            is_time_in_doubt: heartbeats.is_time_in_doubt,
        }
    }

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
