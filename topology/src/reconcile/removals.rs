//! Remembers what was invalidated, for the copies that were out of reach at the time.

use std::time::Duration;

use cellgate_model::{Cell, Record, Removal, Tenant, TenantName, Timestamp};

use super::placement;
use crate::state::{Draft, State};

/// A tenant's record holds this many. The oldest makes room.
const MAX_REMOVALS: usize = 256;
/// Each start of a cell reads all entries of the tenants that have removals, so they do not stay for ever.
const KEPT: Duration = Duration::from_hours(30 * 24);

pub fn record(draft: &mut Draft, tenant: &TenantName, removal: Removal) {
    let Some(tenant) = draft.snapshot.tenants.get(tenant) else { return };
    let mut tenant = Tenant::clone(tenant);
    tenant.removals.retain(|earlier| !removal.includes(earlier));
    tenant.removals.push(removal);
    let excess = tenant.removals.len().saturating_sub(MAX_REMOVALS);
    tenant.removals.drain(..excess);
    draft.put(Record::Tenant(tenant));
}

/// Gives a restored record the purges and removals of a `later` one.
pub fn carry_over(draft: &mut Draft, later: &Tenant, now: Timestamp) {
    let Some(restored) = draft.snapshot.tenants.get(&later.name).cloned() else { return };
    if later.purge_mark > restored.purge_mark {
        placement::purge_up_to(draft, &restored, later.purge_mark, now);
    }
    let is_known = |removal: &Removal| restored.removals.iter().any(|known| known.includes(removal));
    for removal in later.removals.iter().filter(|removal| !is_known(removal)) {
        record(draft, &later.name, removal.clone());
    }
}

pub fn forget_expired(draft: &mut Draft, now: Timestamp) {
    let has_expired = |removal: &Removal| now > removal.at + KEPT;
    let is_due = |tenant: &Tenant| tenant.removals.first().is_some_and(has_expired) && has_all_copies(draft, tenant);
    let due: Vec<_> = draft.snapshot.tenants.values().filter(|tenant| is_due(tenant)).cloned().collect();
    for tenant in due {
        let mut tenant = Tenant::clone(&tenant);
        tenant.removals.retain(|removal| !has_expired(removal));
        draft.put(Record::Tenant(tenant));
    }
}

/// Whether every copy that the record knows of is on a cell that is up.
fn has_all_copies(state: &State, tenant: &Tenant) -> bool {
    let placement = &tenant.placement;
    placement.away.is_empty() && placement.keepers().all(|cell| state.cell(cell).is_some_and(Cell::is_up))
}
