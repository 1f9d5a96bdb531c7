//! What changes a placement when the record has stopped being true: a cell is dead, gone, or back with less, or the
//! record itself is old.

use std::collections::BTreeSet;

use cellgate_model::{Cell, CellId, Placement, Standby, Tenant, TenantName, Timestamp};

use super::{
    copies::{self, Loss},
    facts::Facts,
    progress_by_tenant, raise_generation,
    reassign::{self, Reassignment},
    save, set_owner,
};
use crate::{heartbeats::Heartbeats, reconcile::scheduler::Scheduler, state::Draft};

/// Lets `change` work on the placement of each tenant that `is_concerned`, in the order of their names.
fn change_each(
    draft: &mut Draft,
    heartbeats: &Heartbeats,
    now: Timestamp,
    is_concerned: impl Fn(&Placement) -> bool,
    mut change: impl FnMut(&Tenant, &mut Placement, &Facts),
) {
    let tenants = draft.snapshot.tenants.values();
    let mut tenants: Vec<_> = tenants.filter(|tenant| is_concerned(&tenant.placement)).cloned().collect();
    tenants.sort_by(|a, b| a.name.cmp(&b.name));
    let mut reports = progress_by_tenant(heartbeats);
    for tenant in tenants {
        let reports = reports.remove(&tenant.name).unwrap_or_default();
        let facts = Facts::of(draft, &tenant, reports, heartbeats, now);
        let mut placement = tenant.placement.clone();
        change(&tenant, &mut placement, &facts);
        save(draft, &tenant, placement);
    }
}

/// Fills a cell from the other copies of its tenants. It certainly lacks entries of those that are `short`.
pub fn refill(draft: &mut Draft, cell: CellId, short: &BTreeSet<TenantName>, heartbeats: &Heartbeats, now: Timestamp) {
    let refill = |tenant: &Tenant, placement: &mut Placement, facts: &Facts| {
        let loss = if short.contains(&tenant.name) { Loss::Certain } else { Loss::Possible };
        after_loss(placement, cell, loss, facts);
    };
    change_each(draft, heartbeats, now, |placement| placement.involves(cell), refill);
}

pub(super) fn after_loss(placement: &mut Placement, cell: CellId, loss: Loss, facts: &Facts) {
    if placement.standby_cell() == Some(cell) {
        placement.standby = Some(Standby::new(cell));
    }
    let has_cellgate_owner = facts.cell(placement.owner).is_some_and(|owner| owner.external.is_none());
    let was_relied_on = placement.is_owner(cell) || placement.source(cell).is_some();
    if has_cellgate_owner && was_relied_on {
        copies::merge(placement, &copies::spares(placement, loss, facts), facts);
    }
}

/// For records that went back in time. Any cell that they name may hold the only copy by now, and cells hold values
/// of later generations, which new writes must still outrank.
pub fn distrust_all(draft: &mut Draft, now: Timestamp) {
    change_each(draft, &Heartbeats::default(), now, |_| true, |_, placement, facts| distrust(placement, facts));
}

pub(super) fn distrust(placement: &mut Placement, facts: &Facts) {
    if facts.cell(placement.owner).is_some_and(|owner| owner.external.is_none()) {
        copies::merge(placement, &copies::spares(placement, Loss::Possible, facts), facts);
    }
    raise_generation(placement, facts.now);
}

/// Remembers the copies on a cell that leaves config.toml.
pub fn note_departure(draft: &mut Draft, cell: &Cell, now: Timestamp) {
    if copies::may_hold_data(cell) {
        let is_keeper = |placement: &Placement| placement.keepers().any(|keeper| keeper == cell.id);
        let note = |_: &Tenant, placement: &mut Placement, _: &Facts| copies::note_away(placement, cell.id);
        change_each(draft, &Heartbeats::default(), now, is_keeper, note);
    }
}

/// Takes the tenants that topology placed off the `dead` cells, and returns those that have a new owner for it.
pub fn reassign(
    draft: &mut Draft,
    dead: &BTreeSet<CellId>,
    heartbeats: &Heartbeats,
    now: Timestamp,
) -> Vec<TenantName> {
    let mut reassigned = Vec::new();
    if dead.is_empty() {
        return reassigned;
    }
    let mut scheduler = Scheduler::new(draft, heartbeats).among_those_up();
    let leave = |tenant: &Tenant, placement: &mut Placement, facts: &Facts| {
        let reassignment = reassign::decide(placement, dead, facts, || scheduler.place(tenant));
        leave_dead_cells(placement, &reassignment, dead, facts);
        if placement.owner != tenant.placement.owner {
            reassigned.push(tenant.name.clone());
        }
    };
    change_each(draft, heartbeats, now, |placement| reassign::concerns(placement, dead), leave);
    reassigned
}

pub(super) fn leave_dead_cells(placement: &mut Placement, how: &Reassignment, dead: &BTreeSet<CellId>, facts: &Facts) {
    let earlier_owners = [placement.owner, placement.failed_owner];
    match *how {
        Reassignment::None => return,
        Reassignment::Home(cell) => placement.home = Some(cell),
        Reassignment::Owner(cell) => {
            placement.home = Some(cell);
            set_owner(placement, Some(cell), facts.now);
        }
        Reassignment::Takeover(cell) => {
            placement.failed_owner = placement.home;
            return set_owner(placement, Some(cell), facts.now);
        }
    }
    // A dead cell is no source: for hours, each read of an absent blob would wait for it and fail.
    for cell in earlier_owners.into_iter().flatten().filter(|cell| dead.contains(cell)) {
        if facts.cell(cell).is_some_and(copies::may_hold_data) {
            copies::note_away(placement, cell);
        }
    }
    let owner = placement.owner;
    let has_no_part = |cell: CellId| dead.contains(&cell) || Some(cell) == owner;
    placement.failed_owner.take_if(|failed| has_no_part(*failed));
    placement.standby.take_if(|standby| has_no_part(standby.cell));
    if let Reassignment::Owner(_) = how {
        copies::merge(placement, &copies::spares(placement, Loss::Certain, facts), facts);
    }
}
