//! Chooses a cell for a tenant that names none.

use cellgate_model::CellId;
use cellgate_proto::{
    GIB,
    v1::{Cell, Health, Tenant},
};
use foldhash::HashMap;

use crate::{heartbeats::Heartbeats, state::State};

/// What a tenant without a budget is expected to take.
const USUAL_TENANT: u64 = 10 * GIB;
/// What a cell is taken to hold until it has said.
const USUAL_CELL: u64 = 100 * GIB;

pub fn can_host(cell: &Cell) -> bool {
    cell.external.is_none() && !cell.orphaned
}

fn demand(tenant: &Tenant) -> i128 {
    if tenant.budget_bytes == 0 { USUAL_TENANT } else { tenant.budget_bytes }.into()
}

/// Each cell that can host, with its free capacity: less what is stored or what its tenants may grow to, whichever is more.
pub struct Scheduler(Vec<(std::sync::Arc<Cell>, i128)>);

impl Scheduler {
    pub fn new(state: &State, heartbeats: &Heartbeats) -> Self {
        let mut promised: HashMap<CellId, i128> = HashMap::default();
        for tenant in state.shared.tenants.values().filter(|tenant| tenant.removed_at == 0) {
            let wished = tenant.wish.as_ref().map_or(0, |wish| wish.cell);
            *promised.entry(if wished == 0 { tenant.placed().home } else { wished }).or_default() += demand(tenant);
        }
        let free = |cell: &Cell| {
            let report = heartbeats.cells.get(&cell.id).map(|heartbeat| &heartbeat.report);
            let capacity = [cell.capacity_bytes, report.map_or(0, |report| report.capacity_bytes)]
                .into_iter()
                .find(|bytes| *bytes > 0);
            let stored = i128::from(report.map_or(0, |report| report.stored_bytes));
            i128::from(capacity.unwrap_or(USUAL_CELL)) - stored.max(promised.get(&cell.id).copied().unwrap_or(0))
        };
        let mut cells: Vec<_> =
            state.shared.cells.values().filter(|cell| can_host(cell)).map(|cell| (cell.clone(), free(cell))).collect();
        // Among equals the last one wins, and that should be the lowest id.
        cells.sort_by_key(|(cell, _)| std::cmp::Reverse(cell.id));
        Self(cells)
    }

    pub fn place(&mut self, tenant: &Tenant) -> Option<CellId> {
        let (region, standby) = tenant.wish.as_ref().map_or(("", 0), |wish| (&wish.region, wish.standby));
        let (cell, free) = self.0.iter_mut().max_by_key(|(cell, free)| {
            (
                !cell.is_down(),
                cell.id != standby,
                region.is_empty() || cell.region == region,
                cell.health() != Health::Unknown,
                *free,
            )
        })?;
        *free -= demand(tenant);
        Some(cell.id)
    }
}
