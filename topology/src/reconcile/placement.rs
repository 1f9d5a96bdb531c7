//! Takes each tenant's placement one round further toward its spec.
//!
//! `takeover`, `moves`, `standby` and `copies` decide, each from a placement and the `Facts`. `next` applies what
//! they say. `recovery` steps in when the record has stopped being true.

mod copies;
mod facts;
mod moves;
mod reassign;
pub mod recovery;
mod standby;
mod takeover;
#[cfg(test)]
mod tests;

use cellgate_model::{
    Cell, CellId, Former, Health, Placement, Progress, PurgeMark, Record, Source, Standby, Tenant, TenantName,
    Timestamp,
};
use foldhash::HashMap;

pub use self::copies::note_away;
use self::{
    copies::{Loss, Return},
    facts::Facts,
    moves::MoveStep,
    takeover::{Failback, Takeover},
};
use super::{
    grants,
    scheduler::{Scheduler, can_host},
};
use crate::{
    heartbeats::Heartbeats,
    state::{Draft, State},
};

pub fn advance_all(draft: &mut Draft, heartbeats: &Heartbeats, now: Timestamp) {
    let tenants = draft.snapshot.tenants.values();
    let mut unsettled: Vec<_> = tenants.filter(|tenant| !is_settled(draft, tenant)).cloned().collect();
    // Every replica must place new tenants in the same order.
    unsettled.sort_by(|a, b| a.name.cmp(&b.name));
    let mut reports = progress_by_tenant(heartbeats);
    // Making the scheduler takes a pass over all tenants, which most rounds do not need.
    let mut scheduler = None;
    for tenant in unsettled {
        let home = home_of(draft, &tenant, || {
            scheduler.get_or_insert_with(|| Scheduler::new(draft, heartbeats)).place(&tenant)
        });
        let reports = reports.remove(&tenant.name).unwrap_or_default();
        let facts = Facts::of(draft, &tenant, reports, heartbeats, now);
        let placement = next(&tenant.placement, home, &facts);
        save(draft, &tenant, placement);
    }
}

fn save(draft: &mut Draft, tenant: &Tenant, placement: Placement) {
    grants::update(draft, tenant, &placement);
    if placement != tenant.placement {
        draft.put(Record::Tenant(Tenant { placement, ..tenant.clone() }));
    }
}

/// Has every cell drop a tenant's data.
pub fn purge(draft: &mut Draft, tenant: &Tenant, now: Timestamp) {
    let purge_mark = PurgeMark(now.millis().max(tenant.purge_mark.0 + 1));
    purge_up_to(draft, &Tenant { removals: Vec::new(), ..tenant.clone() }, purge_mark, now);
}

/// Has every cell drop what it stored of a tenant under a lower mark.
pub fn purge_up_to(draft: &mut Draft, tenant: &Tenant, purge_mark: PurgeMark, now: Timestamp) {
    let mut placement = tenant.placement.clone();
    // An import would bring the data back.
    placement.sources.retain(|source| source.until.is_none());
    raise_generation(&mut placement, now);
    grants::update(draft, tenant, &placement);
    draft.put(Record::Tenant(Tenant { purge_mark, placement, ..tenant.clone() }));
}

/// Whether a tenant is alone on the cell that it belongs on. This is cheap, and true of nearly every tenant.
fn is_settled(state: &State, tenant: &Tenant) -> bool {
    let Tenant { spec, placement, .. } = tenant;
    let Some(owner) = placement.owner else { return false };
    placement.home == Some(owner)
        && placement.cells().all(|cell| cell == owner)
        && !placement.away.iter().any(|cell| state.cell(*cell).is_some_and(Cell::is_up))
        && spec.cell.is_none_or(|cell| cell == owner)
        && spec.standby.is_none()
        && spec.replicas.is_empty()
        && state.cell(owner).is_some_and(can_host)
}

fn progress_by_tenant(heartbeats: &Heartbeats) -> HashMap<&TenantName, HashMap<CellId, &Progress>> {
    let mut by_tenant: HashMap<_, HashMap<_, _>> = HashMap::default();
    for (cell, heartbeat) in &heartbeats.cells {
        for progress in heartbeat.report.progress() {
            by_tenant.entry(&progress.tenant).or_default().insert(*cell, progress);
        }
    }
    by_tenant
}

/// The cell that a tenant belongs on: the one in its spec, else the one that it had, else what `schedule` chooses.
fn home_of(state: &State, tenant: &Tenant, schedule: impl FnOnce() -> Option<CellId>) -> Option<CellId> {
    let cell = |id: Option<CellId>| state.cell(id?);
    let owner = cell(tenant.placement.owner);
    // A cell that is being drained does not keep a tenant until some other cell is back.
    let must_leave = owner.is_some_and(|owner| owner.orphaned);
    let is_open = |cell: &Cell| !(cell.orphaned || (must_leave && cell.is_down()));
    if cell(tenant.spec.cell).is_some_and(is_open) {
        return tenant.spec.cell;
    }
    if cell(tenant.placement.home).is_some_and(|home| can_host(home) && is_open(home)) {
        return tenant.placement.home;
    }
    schedule().or(owner.map(|owner| owner.id))
}

/// One round for one tenant. Each step sees what the steps before it have done.
fn next(before: &Placement, home: Option<CellId>, facts: &Facts) -> Placement {
    let mut placement = Placement { home, ..before.clone() };
    let sources = moves::open_sources(&placement, facts);
    placement.sources = sources.remaining;
    for cell in sources.given_up {
        note_away(&mut placement, cell);
    }
    take_over(&mut placement, facts);
    if let Failback::Abandoned(failed) = takeover::failback(&placement) {
        // What that cell alone holds has to be copied, as in a move.
        placement.failed_owner = None;
        add_source(&mut placement, Some(failed), facts);
        raise_generation(&mut placement, facts.now);
    }
    move_home(&mut placement, facts);
    take_back_copies(&mut placement, facts);
    placement.standby = standby::choose(&placement, facts);
    placement.replicas = standby::replicas(&placement, facts);
    for cell in copies::dismissed_too_early(before, &placement, facts) {
        note_away(&mut placement, cell);
    }
    placement.formers = moves::formers(before, &placement, facts);
    placement
}

fn take_over(placement: &mut Placement, facts: &Facts) {
    match takeover::takeover(placement, facts) {
        Takeover::None => {}
        Takeover::Vacant { successor } => {
            let spares = copies::spares(placement, Loss::Certain, facts);
            set_owner(placement, successor, facts.now);
            if facts.cell(successor).is_some_and(|cell| cell.external.is_none()) {
                copies::merge(placement, &spares, facts);
            }
        }
        Takeover::ByStandby(standby) => {
            let failed_earlier = placement.failed_owner;
            placement.failed_owner = placement.owner;
            set_owner(placement, Some(standby), facts.now);
            add_source(placement, failed_earlier, facts);
        }
    }
}

fn take_back_copies(placement: &mut Placement, facts: &Facts) {
    for cell in placement.away.clone() {
        match copies::on_return(cell, placement, facts) {
            Return::Wait => continue,
            Return::Forget => {}
            Return::Merge => copies::merge(placement, &[cell], facts),
            Return::Free => placement.formers.push(Former { cell, since: facts.now }),
        }
        placement.away.retain(|away| *away != cell);
    }
}

fn move_home(placement: &mut Placement, facts: &Facts) {
    match moves::next_step(placement, facts) {
        MoveStep::Stay => placement.incoming = None,
        MoveStep::Prepare(cell) => placement.incoming = Some(cell),
        MoveStep::SwitchWarm(cell) => {
            let old_owner = placement.owner;
            set_owner(placement, Some(cell), facts.now);
            placement.failed_owner = None;
            add_source(placement, old_owner, facts);
        }
        MoveStep::SwitchCold(cell) => {
            set_owner(placement, Some(cell), facts.now);
            placement.failed_owner = None;
            placement.sources.clear();
        }
    }
}

fn set_owner(placement: &mut Placement, owner: Option<CellId>, now: Timestamp) {
    placement.owner = owner;
    placement.incoming = None;
    placement.sources.retain(|source| Some(source.cell) != owner);
    raise_generation(placement, now);
}

/// The standby starts over, since it followed the old generation.
fn raise_generation(placement: &mut Placement, now: Timestamp) {
    placement.generation = placement.generation.next(now);
    placement.standby = placement.standby_cell().map(Standby::new);
}

/// Has the owner read through to a cell, and copy from it.
fn add_source(placement: &mut Placement, cell: Option<CellId>, facts: &Facts) {
    let Some(cell) = facts.cell(cell) else { return };
    let has_never_started = cell.health == Health::Unknown;
    if has_never_started || placement.is_owner(cell.id) {
        return;
    }
    placement.sources.retain(|source| source.cell != cell.id);
    placement.sources.push(Source {
        cell: cell.id,
        until: cell.external.as_ref().map(|external| facts.now + external.import_period),
        down_since: cell.is_down().then_some(facts.now),
        is_spare: false,
    });
}
