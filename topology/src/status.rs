//! Adds up what is known of the cluster.

use std::time::Instant;

use cellgate_model::{
    CellId, TenantName, sequence,
    status::{CellStatus, ConfigStatus, RouterStatus, Status, TenantStatus},
    time,
};
use cellgate_proto::v1::{Cell, Tenant, TenantUsage};
use foldhash::HashMap;

use crate::{authority::Authority, heartbeats::Heartbeats, reconcile::health, state::State};

type Usage = HashMap<(String, CellId), TenantUsage>;

/// While the database is down, usage shows as zero.
pub async fn gather(authority: &Authority) -> Status {
    let usage = authority.database.usage().await.unwrap_or_default();
    let (state, heartbeats, fault) =
        (authority.state(), authority.tracker.latest(), authority.config_error.lock().clone());
    let mut owned: HashMap<CellId, u64> = HashMap::default();
    state.shared.tenants.values().for_each(|tenant| *owned.entry(tenant.placed().owner).or_default() += 1);
    let applied_sha256 = state.ledger.applied_configs.last().cloned().unwrap_or_default();
    let mut status = Status {
        env: state.shared.settings.env.clone(),
        config: ConfigStatus {
            valid: fault.is_none(),
            set_aside: fault.is_none() && authority.replicas.own_config().as_ref() != Some(&applied_sha256),
            error: fault,
            applied_sha256,
        },
        cells: state
            .shared
            .cells
            .values()
            .map(|cell| of_cell(&state, &heartbeats, cell, owned.get(&cell.id).copied().unwrap_or(0)))
            .collect(),
        tenants: state.shared.tenants.values().map(|tenant| of_tenant(&state, &heartbeats, &usage, tenant)).collect(),
        ..Status::default()
    };
    status.cells.sort_by_key(|cell| cell.id);
    status.tenants.sort_by(|a, b| a.name.cmp(&b.name));
    status.routers.extend(heartbeats.live_routers(Instant::now()).map(|report| RouterStatus {
        listen: report.listen.clone(),
        region: report.region.clone(),
        version: report.software.clone(),
        current: report.applied.as_ref() == Some(&state.shared.version),
        queue_skew: report.queue_skew,
    }));
    for (caller, calls) in
        usage.iter().filter(|((tenant, _), _)| tenant == TenantName::DEFAULT).flat_map(|(_, usage)| &usage.callers)
    {
        *status.default_callers.entry(caller.clone()).or_default() += calls;
    }
    status
}

fn of_cell(state: &State, heartbeats: &Heartbeats, cell: &Cell, tenants: u64) -> CellStatus {
    let report = heartbeats.cells.get(&cell.id).map(|heartbeat| heartbeat.report.clone()).unwrap_or_default();
    let trouble = Some(report.trouble.clone()).filter(|trouble| cell.is_up() && !trouble.is_empty());
    CellStatus {
        id: cell.id,
        healthy: cell.is_up() && !cell.orphaned,
        state: health::state_of(cell),
        health: health::state_of(cell).words_with(trouble.as_deref()),
        trouble,
        address: cell.address_text(),
        region: cell.region.clone(),
        external: cell.external.is_some(),
        orphaned: cell.orphaned,
        version: report.software.clone(),
        tenants,
        stored_bytes: report.stored_bytes,
        capacity_bytes: if cell.capacity_bytes == 0 { report.capacity_bytes } else { cell.capacity_bytes },
        disk_free_bytes: report.disk_free_bytes,
        sequence_saturation: sequence::saturation(
            &cell.ranges,
            state.memos.get(&cell.id).map_or(&[], |memo| &memo.used_ids),
        ),
    }
}

fn of_tenant(state: &State, heartbeats: &Heartbeats, usage: &Usage, tenant: &Tenant) -> TenantStatus {
    let placed = tenant.placed();
    let mut cells: Vec<_> =
        placed.cells().filter(|id| state.shared.cells.get(id).is_some_and(|cell| cell.external.is_none())).collect();
    cells.sort_unstable();
    cells.dedup();
    let on = |cell: CellId| usage.get(&(tenant.name.clone(), cell));
    let sum = |figure: fn(&TenantUsage) -> u64| cells.iter().filter_map(|cell| on(*cell)).map(figure).sum();
    let holders = || placed.sources.iter().map(|source| source.cell).chain([placed.owner]).filter_map(on);
    let reports = heartbeats.cells.get(&placed.owner).map_or(&[][..], |heartbeat| &heartbeat.report.progress);
    let progress = reports.iter().find(|progress| {
        placed.is_moving() && (&progress.tenant, progress.generation) == (&tenant.name, placed.generation)
    });
    TenantStatus {
        name: tenant.name.clone(),
        cell: placed.owner,
        state: tenant.state_at(time::now()).name().into(),
        removed: tenant.removed_at != 0,
        moving: placed.is_moving(),
        moving_to: placed.is_moving().then_some(if placed.incoming == 0 { placed.owner } else { placed.incoming }),
        moving_from: placed
            .sources
            .iter()
            .map(|source| source.cell)
            .chain((placed.incoming != 0).then_some(placed.owner))
            .collect(),
        importing_until: placed
            .sources
            .iter()
            .map(|source| source.until)
            .max()
            .filter(|until| *until != 0)
            .map(time::rfc3339),
        copied_bytes: progress.map_or(0, |progress| progress.copied_bytes),
        to_copy_bytes: progress.map_or(0, |progress| progress.total_bytes),
        standby: placed.standby.map(|standby| standby.cell),
        standby_caught_up: placed.standby.is_some_and(|standby| standby.caught_up),
        replicas: placed.replicas.clone(),
        purging: cells
            .iter()
            .copied()
            .filter(|cell| on(*cell).map_or(0, |usage| usage.purge_mark) < tenant.purge_mark)
            .collect(),
        used_bytes: holders().map(|usage| usage.used_bytes).max().unwrap_or(0),
        total_bytes: sum(|usage| usage.used_bytes),
        budget_bytes: Some(tenant.budget_bytes).filter(|bytes| *bytes != 0),
        entries: holders().map(|usage| usage.entries).max().unwrap_or(0),
        calls: sum(|usage| usage.calls),
        hits: sum(|usage| usage.hits),
        misses: sum(|usage| usage.misses),
        evictions: on(placed.owner).map_or(0, |usage| usage.evictions),
        refusals: heartbeats.live_routers(Instant::now()).filter_map(|report| report.refusals.get(&tenant.name)).sum(),
    }
}
