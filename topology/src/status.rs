//! Adds up what is known of the cluster.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use cellgate_model::{
    Cell, CellId, Progress, Tenant, Timestamp,
    status::{CellState, CellStatus, ConfigStatus, RouterStatus, Status, TenantStatus},
    wire::cell_field,
};
use foldhash::HashMap;

use crate::{
    authority::Authority,
    heartbeats::Heartbeats,
    reports::{RouterReport, Usage, UsageTable},
    state::State,
    timekeeper::Skews,
};

/// All that a status is made from.
struct Sources<'a> {
    state: &'a State,
    heartbeats: &'a Heartbeats,
    live_routers: Vec<&'a RouterReport>,
    usage: &'a UsageTable,
    now: Timestamp,
    skews: Skews,
}

/// While the database is down, usage shows as zero.
pub async fn gather(authority: &Authority) -> Status {
    let usage = authority.database.usage().await.unwrap_or_default();
    let state = authority.state();
    let heartbeats = authority.tracker.latest();
    let live_routers = heartbeats.live_routers(Instant::now()).collect();
    let skews = Skews::measure(&heartbeats);
    let sources =
        Sources { state: &state, heartbeats: &heartbeats, live_routers, usage: &usage, now: Timestamp::now(), skews };
    Status {
        env: state.snapshot.settings.env.clone().unwrap_or_default(),
        config: config(authority, &state),
        database_lost: authority.meets_foreign_history(),
        cells: sources.cells(),
        tenants: sources.tenants(),
        routers: sources.live_routers.iter().map(|report| sources.router(report)).collect(),
        default_callers: default_callers(&usage),
        clock_skew_seconds: Some(sources.skews.own.seconds()),
    }
}

fn config(authority: &Authority, state: &State) -> ConfigStatus {
    let error = authority.config_error.lock().clone();
    let in_force = state.config_in_force();
    ConfigStatus {
        valid: error.is_none(),
        set_aside: error.is_none() && authority.replicas.own_config().as_deref() != in_force,
        error,
        applied_sha256: in_force.unwrap_or_default().into(),
        warnings: state.snapshot.settings.warnings(),
    }
}

fn default_callers(usage: &UsageTable) -> BTreeMap<String, u64> {
    let mut callers = BTreeMap::new();
    let of_default = usage.iter().filter(|((tenant, _), _)| tenant.is_default());
    for (account, calls) in of_default.flat_map(|(_, usage)| &usage.callers) {
        *callers.entry(account.clone()).or_default() += calls;
    }
    callers
}

fn numbers(cells: impl IntoIterator<Item = CellId>) -> Vec<u32> {
    cells.into_iter().map(CellId::get).collect()
}

impl Sources<'_> {
    fn router(&self, report: &RouterReport) -> RouterStatus {
        RouterStatus {
            listen: report.listen.clone(),
            region: report.region.clone().unwrap_or_default(),
            version: report.software.clone(),
            current: report.applied.as_ref() == Some(&self.state.snapshot.version),
            queue_skew: report.queue_skew,
            certificate_expires_at: report.certificate_expires_at.map(|end| end.to_string()),
            certificate_seconds_left: report.certificate_expires_at.map(|end| end.since(self.now).as_secs()),
            clock_skew_seconds: self.skews.routers.get(&report.process).map(|skew| skew.seconds()),
        }
    }

    fn cells(&self) -> Vec<CellStatus> {
        let mut owned: HashMap<CellId, u64> = HashMap::default();
        for owner in self.state.snapshot.tenants.values().filter_map(|tenant| tenant.placement.owner) {
            *owned.entry(owner).or_default() += 1;
        }
        let cells = self.state.snapshot.cells.values();
        let mut cells: Vec<_> = cells.map(|cell| self.cell(cell, owned.get(&cell.id).copied().unwrap_or(0))).collect();
        cells.sort_by_key(|cell| cell.id);
        cells
    }

    fn cell(&self, cell: &Cell, tenants: u64) -> CellStatus {
        let state = CellState::of(cell);
        let details = self.heartbeats.details_of(cell.id);
        let trouble = details.filter(|_| cell.is_up()).and_then(|details| details.trouble.clone());
        let reported_capacity = details.and_then(|details| details.capacity_bytes);
        CellStatus {
            id: cell.id.get(),
            healthy: state == CellState::Up,
            state,
            health: state.words_with(trouble.as_deref()),
            trouble,
            address: cell.address.to_string(),
            region: cell.region.clone().unwrap_or_default(),
            external: cell.external.is_some(),
            orphaned: cell.orphaned,
            version: details.map(|details| details.software.clone()).unwrap_or_default(),
            tenants,
            stored_bytes: details.map_or(0, |details| details.stored_bytes),
            capacity_bytes: cell.capacity_bytes.or(reported_capacity).unwrap_or(0),
            disk_free_bytes: details.map_or(0, |details| details.disk_free_bytes),
            sequence_saturation: self.state.saturation(cell),
            clock_skew_seconds: self.skews.cells.get(&cell.id).map(|skew| skew.seconds()),
        }
    }

    fn tenants(&self) -> Vec<TenantStatus> {
        let mut tenants: Vec<_> = self.state.snapshot.tenants.values().map(|tenant| self.tenant(tenant)).collect();
        tenants.sort_by(|a, b| a.name.cmp(&b.name));
        tenants
    }

    fn tenant(&self, tenant: &Tenant) -> TenantStatus {
        let placement = &tenant.placement;
        let sources = || placement.sources.iter().map(|source| source.cell);
        let leaving_owner = placement.owner.filter(|_| placement.incoming.is_some());
        let import_ends_at = placement.sources.iter().filter_map(|source| source.until).max();
        let progress = self.move_progress(tenant);

        let is_cellgate = |id: &CellId| self.state.cell(*id).is_some_and(|cell| cell.external.is_none());
        let cells: BTreeSet<CellId> = placement.cells().filter(is_cellgate).collect();
        let holders: BTreeSet<CellId> = cells.iter().chain(&placement.away).copied().collect();
        let usage_on = |cell: CellId| self.usage.get(&(tenant.name.clone(), cell));
        let sum = |figure: fn(&Usage) -> u64| cells.iter().copied().filter_map(usage_on).map(figure).sum();
        let max = |figure: fn(&Usage) -> u64| sources().chain(placement.owner).filter_map(usage_on).map(figure).max();
        let is_purging =
            |cell: &CellId| usage_on(*cell).map(|usage| usage.purge_mark).unwrap_or_default() < tenant.purge_mark;
        let on_owner = placement.owner.and_then(usage_on);
        let waits = self.live_routers.iter().filter_map(|report| report.waits.get(tenant.name.as_str()));
        TenantStatus {
            name: tenant.name.to_string(),
            cell: cell_field(placement.owner),
            state: tenant.state_at(self.now),
            removed: tenant.removed_at.is_some(),
            moving: placement.is_moving(),
            moving_to: placement.is_moving().then(|| cell_field(placement.incoming.or(placement.owner))),
            moving_from: numbers(sources().chain(leaving_owner)),
            importing_until: import_ends_at.map(|end| end.to_string()),
            copied_bytes: progress.map_or(0, |progress| progress.copied_bytes),
            to_copy_bytes: progress.map_or(0, |progress| progress.total_bytes),
            standby: placement.standby_cell().map(CellId::get),
            standby_caught_up: placement.standby.is_some_and(|standby| standby.caught_up),
            replicas: numbers(placement.replicas.iter().copied()),
            away: numbers(placement.away.iter().copied()),
            purging: numbers(holders.into_iter().filter(is_purging)),
            used_bytes: max(|usage| usage.used_bytes).unwrap_or(0),
            total_bytes: sum(|usage| usage.used_bytes),
            budget_bytes: tenant.budget_bytes,
            entries: max(|usage| usage.entries).unwrap_or(0),
            calls: sum(|usage| usage.calls),
            hits: sum(|usage| usage.hits),
            misses: sum(|usage| usage.misses),
            evictions: on_owner.map_or(0, |usage| usage.evictions),
            eviction_age_seconds: on_owner.and_then(|usage| usage.eviction_age).map(|age| age.as_secs()),
            wait_seconds: waits.max().map(Duration::as_secs_f64),
            refusals: self.live_routers.iter().filter_map(|report| report.refusals.get(tenant.name.as_str())).sum(),
        }
    }

    /// What the owner has reported of a move that is under way.
    fn move_progress(&self, tenant: &Tenant) -> Option<&Progress> {
        let placement = &tenant.placement;
        let owner = placement.owner.filter(|_| placement.is_moving())?;
        let mut reports = self.heartbeats.details_of(owner)?.progress.iter();
        reports.find(|progress| progress.tenant == tenant.name && progress.generation == placement.generation)
    }
}
