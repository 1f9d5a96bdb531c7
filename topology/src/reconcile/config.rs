//! Turns config.toml into records, and keeps in them what topology has decided.

use cellgate_config::{Config, Position};
use cellgate_model::{Cell, Health, Ledger, Record, RecordKey, Tenant, TenantState, Timestamp};
use foldhash::HashSet;

use super::{placement::recovery, ranges};
use crate::state::{Draft, State};

/// How many files are remembered as once applied.
const MAX_APPLIED_CONFIGS: usize = 32;

/// What is wrong with a config.toml, each with its place in the file if it has one.
pub type Faults = Vec<(Option<Position>, String)>;

pub fn apply(draft: &mut Draft, config: &Config, now: Timestamp) {
    draft.put(Record::Settings(config.settings.clone()));
    remove_unlisted_cells(draft, config, now);
    for listed in config.cells.values() {
        apply_cell(draft, listed);
    }
    for listed in &config.tenants {
        apply_tenant(draft, listed);
    }
    retire_unlisted_tenants(draft, config, now);
}

/// Notes which file is in force.
pub fn record_applied(draft: &mut Draft, hash: &str) {
    let mut ledger = Ledger::clone(&draft.ledger);
    ledger.applied_configs.retain(|earlier| earlier != hash);
    ledger.applied_configs.push(hash.into());
    let excess = ledger.applied_configs.len().saturating_sub(MAX_APPLIED_CONFIGS);
    ledger.applied_configs.drain(..excess);
    draft.put(Record::Ledger(ledger));
}

fn remove_unlisted_cells(draft: &mut Draft, config: &Config, now: Timestamp) {
    let cells = draft.snapshot.cells.clone();
    for cell in cells.values().filter(|cell| !config.cells.contains_key(&cell.id)) {
        ranges::retire(draft, cell, &[]);
        recovery::note_departure(draft, cell, now);
        draft.remove(RecordKey::Cell(cell.id));
        draft.remove(RecordKey::CellMemo(cell.id));
    }
}

fn apply_cell(draft: &mut Draft, listed: &Cell) {
    let mut cell = listed.clone();
    cell.ranges_allotted = cell.ranges.is_empty() && cell.external.is_none();
    if cell.external.is_some() {
        // An external cell sends no heartbeats, so it counts as up until calls to it fail.
        cell.health = Health::Up;
    }
    if let Some(old) = draft.snapshot.cells.get(&cell.id).cloned() {
        if old.external.is_some() == cell.external.is_some() {
            cell.health = old.health;
            cell.suspect = old.suspect;
        }
        if cell.ranges_allotted {
            cell.ranges = old.ranges.clone();
        }
        ranges::retire(draft, &old, &cell.ranges);
    }
    if draft.cell(cell.id) != Some(&cell) {
        draft.put(Record::Cell(cell));
    }
}

fn apply_tenant(draft: &mut Draft, listed: &Tenant) {
    let mut tenant = listed.clone();
    if let Some(old) = draft.snapshot.tenants.get(&listed.name) {
        tenant.placement = old.placement.clone();
        tenant.purge_mark = old.purge_mark;
        tenant.removals = old.removals.clone();
        if must_change_region(draft, old, listed) {
            tenant.placement.home = None;
        }
        if tenant == **old {
            return;
        }
    }
    draft.put(Record::Tenant(tenant));
}

/// A tenant that topology has placed stays where it is, unless it is given a new region that its cell is not in.
fn must_change_region(state: &State, old: &Tenant, listed: &Tenant) -> bool {
    let Some(region) = &listed.spec.region else { return false };
    let home = old.placement.home.and_then(|home| state.cell(home));
    let is_new = old.spec.region.as_ref() != Some(region);
    let is_there = home.is_some_and(|home| home.region.as_ref() == Some(region));
    is_new && !is_there
}

/// A tenant that has left the file keeps its record, but yields the aliases that others now have.
fn retire_unlisted_tenants(draft: &mut Draft, config: &Config, now: Timestamp) {
    // Every listed tenant has a record by now, so equal counts mean that there is no other.
    if draft.snapshot.tenants.len() == config.tenants.len() {
        return;
    }
    let names: HashSet<&str> = config.tenants.iter().map(|tenant| tenant.name.as_str()).collect();
    let aliases: HashSet<_> = config.tenants.iter().flat_map(|tenant| &tenant.aliases).collect();
    let tenants = draft.snapshot.tenants.clone();
    for old in tenants.values().filter(|old| !names.contains(old.name.as_str())) {
        let mut tenant = Tenant::clone(old);
        tenant.removed_at.get_or_insert(now);
        tenant.aliases.retain(|alias| !aliases.contains(alias) && !names.contains(alias.as_str()));
        if tenant != **old {
            draft.put(Record::Tenant(tenant));
        }
    }
}

/// Configured ranges must keep clear of what topology has allotted, and of what other cells have spent.
pub fn check_ranges(state: &State, config: &Config) -> Result<(), Faults> {
    let allotted = state.snapshot.cells.values().filter(|cell| cell.ranges_allotted);
    let allotted = allotted.flat_map(|cell| cell.ranges.iter().map(|range| (cell.id, *range, "holds")));
    let spent = state.ledger.spent.iter().map(|spent| (spent.cell, spent.range, "may have used"));
    let taken: Vec<_> = allotted.chain(spent).collect();
    let mut faults = Faults::new();
    for Cell { id, ranges, .. } in config.cells.values() {
        for range in ranges {
            for (other, ids, verb) in &taken {
                if other != id && range.overlap(ids).is_some() {
                    let fault = format!("the range {range} of cell {id} overlaps {ids}, which cell {other} {verb}");
                    faults
                        .push((config.cell_positions.get(id).copied(), format!("{fault}: begin above {}", ids.maxval)));
                }
            }
        }
    }
    if faults.is_empty() { Ok(()) } else { Err(faults) }
}

/// The file alone does not show who still imports from an external cell, or was retired there.
pub fn check_shared_stores(state: &State, now: Timestamp) -> Result<(), Faults> {
    for Cell { id, external, .. } in state.snapshot.cells.values().map(|cell| &**cell) {
        if external.as_ref().is_none_or(|external| external.isolates_instances) {
            continue;
        }
        let there = state.snapshot.tenants.values().filter(|tenant| tenant.placement.involves(*id));
        let served = there.filter(|tenant| tenant.state_at(now) != TenantState::Disabled);
        let mut names: Vec<_> = served.map(|tenant| &tenant.name).collect();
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
