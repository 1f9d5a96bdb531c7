//! Says in words what the step from one state to another does.

use std::collections::BTreeSet;

use cellgate_model::{Cell, CellId, Tenant, Timestamp, access::REMOVED_TAIL, status::bytes_in_words, wire::cell_field};

use crate::{reports::UsageTable, state::State};

/// One sentence for each change.
pub fn describe(before: &State, after: &State, usage: &UsageTable, now: Timestamp) -> Vec<String> {
    let mut lines = Vec::new();
    if before.snapshot.settings != after.snapshot.settings {
        lines.push("cluster-wide settings change".into());
    }
    let ids: BTreeSet<CellId> = before.snapshot.cells.keys().chain(after.snapshot.cells.keys()).copied().collect();
    for id in ids {
        lines.extend(cell_change(before.cell(id), after.cell(id)).map(|change| format!("cell {id} {change}")));
    }
    let mut tenants: Vec<_> = after.snapshot.tenants.iter().collect();
    tenants.sort_by_key(|(name, _)| *name);
    for (name, new) in tenants {
        let Some(old) = before.snapshot.tenants.get(name) else {
            lines.push(format!("{name} is added on cell {}", cell_field(new.placement.home)));
            continue;
        };
        if old != new {
            let on_owner = old.placement.owner.and_then(|owner| usage.get(&(name.clone(), owner)));
            let used_bytes = on_owner.map_or(0, |usage| usage.used_bytes);
            let changes = tenant_changes(after, old, new, used_bytes, now);
            lines.extend(changes.iter().map(|change| format!("{name} {change}")));
        }
    }
    lines
}

fn cell_change(old: Option<&Cell>, new: Option<&Cell>) -> Option<String> {
    let Some(new) = new else { return Some("is removed".into()) };
    let Some(old) = old else { return Some(format!("is added at {}", new.address)) };
    if new.orphaned && !old.orphaned {
        return Some("is orphaned".into());
    }
    let with_old_verdict = Cell { health: old.health, suspect: old.suspect, ..new.clone() };
    (with_old_verdict != *old).then(|| "changes its settings".into())
}

fn tenant_changes(after: &State, old: &Tenant, new: &Tenant, used_bytes: u64, now: Timestamp) -> Vec<String> {
    let size = format!("{} ({used_bytes} bytes)", bytes_in_words(used_bytes));
    let mut changes = Vec::new();
    let home = new.placement.home;
    if home != old.placement.home && home != old.placement.owner {
        changes.push(describe_move(after, old.placement.owner, home, &size));
    }
    if new.removed_at.is_some() && old.removed_at.is_none() {
        let end = (now + REMOVED_TAIL).date();
        changes.push(format!("is retired: read-only until {end}, then disabled; its {size} stay until it is purged"));
    } else if new.state_at(now) != old.state_at(now) {
        changes.push(format!("becomes {}", new.state_at(now).name()));
    }
    if let Some(budget) = new.budget_bytes
        && budget < used_bytes
        && new.budget_bytes != old.budget_bytes
    {
        changes.push(format!("evicts {} to fit its new budget", bytes_in_words(used_bytes - budget)));
    }
    if let Some(standby) = new.placement.standby_cell()
        && old.placement.standby_cell() != Some(standby)
    {
        changes.push(format!("gets cell {standby} as its standby, copying {size}"));
    }
    let with_old_placement = Tenant { placement: old.placement.clone(), ..new.clone() };
    if changes.is_empty() && with_old_placement != *old {
        changes.push("changes its settings".into());
    }
    changes
}

fn describe_move(after: &State, from: Option<CellId>, to: Option<CellId>, size: &str) -> String {
    let source = from.and_then(|from| after.cell(from));
    let is_to_external = to.is_some_and(|to| after.is_external(to));
    let (from, to) = (cell_field(from), cell_field(to));
    match source {
        None => {
            format!(
                "moves from cell {from} to cell {to} COLD, and loses {size} until cell {from} is back: drain cell {from} before removing it"
            )
        }
        Some(_) if is_to_external => format!("moves from cell {from} to the external cell {to} COLD, and loses {size}"),
        Some(source) if source.external.is_some() => {
            format!("moves from the external cell {from} to cell {to}, which imports what builds ask for")
        }
        Some(_) => format!("moves from cell {from} to cell {to}, copying {size}"),
    }
}
