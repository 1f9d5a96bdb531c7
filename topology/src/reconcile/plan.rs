//! Says in words what the step from one state to another does.

mod diff;
mod keys;

use std::collections::BTreeSet;

use cellgate_model::{Cell, CellId, Tenant, Timestamp, access::REMOVED_TAIL, status::bytes_in_words, wire::cell_field};

use self::diff::Risk;
pub use self::diff::of_files as describe_files;
use crate::{reports::UsageTable, state::State};

/// One sentence for each change.
pub fn describe(before: &State, after: &State, usage: &UsageTable, now: Timestamp) -> Vec<String> {
    let mut lines = diff::of_settings(&before.snapshot.settings, &after.snapshot.settings);
    let ids: BTreeSet<CellId> = before.snapshot.cells.keys().chain(after.snapshot.cells.keys()).copied().collect();
    for id in ids {
        lines.extend(cell_changes(&format!("cell {id}"), before.cell(id), after.cell(id)));
    }
    let mut tenants: Vec<_> = after.snapshot.tenants.iter().collect();
    tenants.sort_by_key(|(name, _)| *name);
    for (name, new) in tenants {
        let Some(old) = before.snapshot.tenants.get(name) else {
            lines.push(format!("{name} is added on cell {}", cell_field(new.placement.home)));
            lines.extend(tenant_keys(&Tenant::new(name.clone()), new));
            continue;
        };
        if old != new {
            let on_owner = old.placement.owner.and_then(|owner| usage.get(&(name.clone(), owner)));
            let used_bytes = on_owner.map_or(0, |usage| usage.used_bytes);
            lines.extend(tenant_keys(old, new));
            lines.extend(tenant_changes(after, old, new, used_bytes, now));
        }
    }
    lines
}

fn cell_changes(cell: &str, old: Option<&Cell>, new: Option<&Cell>) -> Vec<String> {
    let Some(new) = new else { return vec![format!("{cell} is removed")] };
    let Some(old) = old else { return vec![format!("{cell} is added at {}", new.address)] };
    let mut lines = diff::of_table(cell, &keys::of_cell(old), &keys::of_cell(new));
    lines.extend((new.orphaned && !old.orphaned).then(|| format!("{cell} is orphaned")));
    lines
}

fn tenant_keys(old: &Tenant, new: &Tenant) -> Vec<String> {
    diff::of_table(new.name.as_str(), &keys::of_tenant(old), &keys::of_tenant(new))
}

/// What follows from the keys.
fn tenant_changes(after: &State, old: &Tenant, new: &Tenant, used_bytes: u64, now: Timestamp) -> Vec<String> {
    let name = &new.name;
    let size = format!("{} ({used_bytes} bytes)", bytes_in_words(used_bytes));
    let mut changes = Vec::new();
    let home = new.placement.home;
    if home != old.placement.home && home != old.placement.owner {
        changes.push(describe_move(after, old, home, &size));
    }
    if new.removed_at.is_some() && old.removed_at.is_none() {
        let end = (now + REMOVED_TAIL).date();
        changes.push(format!(
            "{name} is retired: read-only until {end}, then disabled; its {size} stay until it is purged"
        ));
    } else if new.removed_at.is_none() && old.removed_at.is_some() {
        changes.push(Risk::WidensAccess.mark(&format!("{name} comes back, with its data and its old keys")));
    } else if new.state_at(now) != old.state_at(now) {
        changes.push(format!("{name} becomes {}", new.state_at(now).name()));
    }
    if let Some(budget) = new.budget_bytes
        && budget < used_bytes
        && new.budget_bytes != old.budget_bytes
    {
        let excess = bytes_in_words(used_bytes - budget);
        changes.push(Risk::DropsData.mark(&format!("{name} evicts {excess} to fit its new budget")));
    }
    if let Some(standby) = new.placement.standby_cell()
        && old.placement.standby_cell() != Some(standby)
    {
        changes.push(format!("{name} gets cell {standby} as its standby, copying {size}"));
    }
    changes
}

fn describe_move(after: &State, tenant: &Tenant, to: Option<CellId>, size: &str) -> String {
    let source = tenant.placement.owner.and_then(|from| after.cell(from));
    let is_to_external = to.is_some_and(|to| after.is_external(to));
    let (name, from, to) = (&tenant.name, cell_field(tenant.placement.owner), cell_field(to));
    match source {
        None => Risk::DropsData.mark(&format!(
            "{name} moves from cell {from} to cell {to} COLD, and loses {size} until cell {from} is back: drain cell {from} before removing it"
        )),
        Some(_) if is_to_external => {
            Risk::DropsData.mark(&format!("{name} moves from cell {from} to the external cell {to} COLD, and loses {size}"))
        }
        Some(source) if source.external.is_some() => {
            format!("{name} moves from the external cell {from} to cell {to}, which imports what builds ask for")
        }
        Some(_) => format!("{name} moves from cell {from} to cell {to}, copying {size}"),
    }
}
