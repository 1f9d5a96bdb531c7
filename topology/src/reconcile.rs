//! Every decision of topology, as a function of a draft, what was heard, and the time. Nothing here does I/O.

pub mod grants;
pub mod health;
pub mod placement;
pub mod plan;
mod ranges;
mod scheduler;
pub mod secrets;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use cellgate_config::{Config, Position};
use cellgate_model::time::Millis;
use cellgate_proto::v1::{Cell, Health, Ledger, Tenant, TenantState, record::Kind};
use foldhash::HashSet;

use crate::{heartbeats::Heartbeats, state::Draft};

/// Files that are remembered as once applied.
const CONFIG_HISTORY: usize = 32;

/// What is wrong with a config.toml, each with its place in the file if it has one.
pub type Faults = Vec<(Option<Position>, String)>;

/// What follows from the records and the cells' reports, whatever changed them.
pub fn reconcile(draft: &mut Draft, heartbeats: &Heartbeats, now: Millis) {
    ranges::record_used_ids(draft, heartbeats);
    ranges::allot(draft);
    placement::advance_all(draft, heartbeats, now);
    secrets::forget_expired(draft, now);
}

/// Fails for what is wrong with a file only in the light of the cluster's history.
pub fn apply_config(
    draft: &mut Draft,
    config: &Config,
    hash: &str,
    heartbeats: &Heartbeats,
    now: Millis,
) -> Result<(), Faults> {
    ranges::record_used_ids(draft, heartbeats);
    draft.put(Kind::Settings(config.settings.clone()));
    apply_cells(draft, config)?;
    apply_tenants(draft, config, now);
    let mut applied_configs: Vec<_> =
        draft.ledger.applied_configs.iter().filter(|old| *old != hash).cloned().chain([hash.into()]).collect();
    applied_configs.drain(..applied_configs.len().saturating_sub(CONFIG_HISTORY));
    draft.put(Kind::Ledger(Ledger { applied_configs, ..Ledger::clone(&draft.ledger) }));
    reconcile(draft, heartbeats, now);
    check_shared_stores(draft, now)
}

/// The file alone does not show who still imports from an external cell, or was retired there.
fn check_shared_stores(draft: &Draft, now: Millis) -> Result<(), Faults> {
    let is_shared = |cell: &&Arc<Cell>| cell.external.as_ref().is_some_and(|external| !external.isolates_instances);
    for id in draft.shared.cells.values().filter(is_shared).map(|cell| cell.id) {
        let is_there =
            |tenant: &&Arc<Tenant>| tenant.placed().involves(id) && tenant.state_at(now) != TenantState::Disabled;
        let mut names: Vec<_> = draft.shared.tenants.values().filter(is_there).map(|tenant| &tenant.name).collect();
        names.sort();
        if let [first, second, ..] = names[..] {
            let fault = format!(
                "external cell {id} would serve both {first} and {second}, one of which still imports from it or is \
                 retired there, and most caches share one store among instance names: wait until that has ended, \
                 or set isolates_instances = true on the cell if this one does not"
            );
            return Err(vec![(None, fault)]);
        }
    }
    Ok(())
}

fn apply_cells(draft: &mut Draft, config: &Config) -> Result<(), Faults> {
    let before = draft.shared.cells.clone();
    for old in before.values().filter(|old| !config.cells.contains_key(&old.id)) {
        ranges::retire(draft, old, &[]);
        draft.remove(Kind::Cell(Cell::clone(old)));
        if let Some(memo) = draft.memos.get(&old.id).cloned() {
            draft.remove(Kind::CellMemo(memo));
        }
    }
    for wished in config.cells.values() {
        let mut cell = wished.clone();
        cell.ranges_allotted = cell.ranges.is_empty() && cell.external.is_none();
        // An external cell counts as healthy until calls to it fail.
        cell.set_health(if cell.external.is_some() { Health::Up } else { Health::Unknown });
        if let Some(old) = before.get(&cell.id) {
            if old.external.is_some() == cell.external.is_some() {
                (cell.health, cell.suspect) = (old.health, old.suspect);
            }
            if cell.ranges_allotted {
                cell.ranges = old.ranges.clone();
            }
            ranges::retire(draft, old, &cell.ranges);
        }
        if before.get(&cell.id).is_none_or(|old| **old != cell) {
            draft.put(Kind::Cell(cell));
        }
    }
    ranges::check(draft, config)
}

fn apply_tenants(draft: &mut Draft, config: &Config, now: Millis) {
    let before = draft.shared.tenants.clone();
    let mut known = 0;
    for wished in &config.tenants {
        let (mut tenant, old) = (wished.clone(), before.get(wished.name.as_str()));
        if let Some(old) = old {
            known += 1;
            (tenant.ownership, tenant.purge_mark) = (old.ownership.clone(), old.purge_mark);
            // A placed tenant stays, unless it is given another region.
            let region = |tenant: &Tenant| tenant.wish.as_ref().map_or("", |wish| &wish.region).to_owned();
            let home_region = draft.shared.cells.get(&old.placed().home).map(|home| &home.region);
            if old.wish != tenant.wish
                && ![region(old), String::new()].contains(&region(&tenant))
                && home_region != Some(&region(&tenant))
            {
                tenant.ownership.get_or_insert_default().home = 0;
            }
        }
        if old.is_none_or(|old| **old != tenant) {
            draft.put(Kind::Tenant(tenant));
        }
    }
    if known == before.len() {
        return;
    }
    let names: HashSet<&str> = config
        .tenants
        .iter()
        .flat_map(|tenant| tenant.aliases.iter().chain([&tenant.name]))
        .map(String::as_str)
        .collect();
    let listed: HashSet<&str> = config.tenants.iter().map(|tenant| tenant.name.as_str()).collect();
    for old in before.values().filter(|old| !listed.contains(old.name.as_str())) {
        let mut tenant =
            Tenant { removed_at: if old.removed_at == 0 { now } else { old.removed_at }, ..Tenant::clone(old) };
        tenant.aliases.retain(|alias| !names.contains(alias.as_str()));
        if tenant != **old {
            draft.put(Kind::Tenant(tenant));
        }
    }
}
