//! Chooses a cell for a tenant that names none.

use std::{cmp::Reverse, sync::Arc};

use cellgate_model::{Cell, CellId, Health, PlacementSpec, Tenant};
use cellgate_proto::GIB;
use foldhash::HashMap;

use crate::{heartbeats::Heartbeats, state::State};

/// What a tenant without a budget is expected to take.
const USUAL_TENANT_BYTES: u64 = 10 * GIB;
/// What a cell is taken to hold until it has said.
const USUAL_CELL_BYTES: u64 = 100 * GIB;

/// Whether topology may give a cell a part in a tenant.
pub fn can_host(cell: &Cell) -> bool {
    cell.external.is_none() && !cell.orphaned
}

fn demand(tenant: &Tenant) -> i128 {
    tenant.budget_bytes.unwrap_or(USUAL_TENANT_BYTES).into()
}

struct Candidate {
    cell: Arc<Cell>,
    /// Its capacity, less what it stores or what its tenants may grow to, whichever is more.
    free_bytes: i128,
}

/// How well a cell suits a tenant. An earlier field outweighs all later ones.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    is_not_down: bool,
    is_not_the_standby: bool,
    is_in_the_region: bool,
    has_started: bool,
    free_bytes: i128,
    lower_id: Reverse<CellId>,
}

impl Candidate {
    fn rank(&self, spec: &PlacementSpec) -> Rank {
        Rank {
            is_not_down: !self.cell.is_down(),
            is_not_the_standby: spec.standby != Some(self.cell.id),
            is_in_the_region: spec.region.is_none() || spec.region == self.cell.region,
            has_started: self.cell.health != Health::Unknown,
            free_bytes: self.free_bytes,
            lower_id: Reverse(self.cell.id),
        }
    }
}

/// Places tenants one after another, and counts each against the cell that gets it.
pub struct Scheduler(Vec<Candidate>);

impl Scheduler {
    pub fn new(state: &State, heartbeats: &Heartbeats) -> Self {
        let mut reserved: HashMap<CellId, i128> = HashMap::default();
        for tenant in state.snapshot.tenants.values().filter(|tenant| tenant.removed_at.is_none()) {
            if let Some(cell) = tenant.spec.cell.or(tenant.placement.home) {
                *reserved.entry(cell).or_default() += demand(tenant);
            }
        }
        let candidate = |cell: &Arc<Cell>| {
            let details = heartbeats.details_of(cell.id);
            let reported_capacity = details.and_then(|details| details.capacity_bytes);
            let capacity = cell.capacity_bytes.or(reported_capacity).unwrap_or(USUAL_CELL_BYTES);
            let stored = i128::from(details.map_or(0, |details| details.stored_bytes));
            let taken = stored.max(reserved.get(&cell.id).copied().unwrap_or(0));
            Candidate { cell: cell.clone(), free_bytes: i128::from(capacity) - taken }
        };
        Self(state.snapshot.cells.values().filter(|cell| can_host(cell)).map(candidate).collect())
    }

    pub fn among_those_up(mut self) -> Self {
        self.0.retain(|candidate| candidate.cell.is_up());
        self
    }

    pub fn place(&mut self, tenant: &Tenant) -> Option<CellId> {
        let best = self.0.iter_mut().max_by_key(|candidate| candidate.rank(&tenant.spec))?;
        best.free_bytes -= demand(tenant);
        Some(best.cell.id)
    }
}
