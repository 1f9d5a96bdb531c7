//! Says in words what the step from one state to another does.

use cellgate_model::{
    CellId,
    status::bytes_in_words,
    time::{self, Millis},
};
use cellgate_proto::v1::{Cell, Tenant};

use crate::state::State;

/// `used` gives the bytes that a tenant has on a cell.
pub fn describe(before: &State, after: &State, used: impl Fn(&str, CellId) -> u64, now: Millis) -> Vec<String> {
    let mut lines = Vec::new();
    if before.shared.settings != after.shared.settings {
        lines.push("cluster-wide settings change".into());
    }
    let mut ids: Vec<_> = before.shared.cells.keys().chain(after.shared.cells.keys()).collect();
    ids.sort();
    ids.dedup();
    for id in ids {
        let settings = |cell: &Cell| Cell { health: 0, suspect: false, ..cell.clone() };
        lines.extend(match (before.shared.cells.get(id), after.shared.cells.get(id)) {
            (None, Some(new)) => Some(format!("cell {id} is added at {}", new.address_text())),
            (Some(_), None) => Some(format!("cell {id} is removed")),
            (Some(old), Some(new)) if new.orphaned && !old.orphaned => Some(format!("cell {id} is orphaned")),
            (Some(old), Some(new)) if settings(old) != settings(new) => Some(format!("cell {id} changes its settings")),
            _ => None,
        });
    }
    let mut tenants: Vec<_> = after.shared.tenants.iter().collect();
    tenants.sort_by_key(|(name, _)| *name);
    for (name, new) in tenants {
        match before.shared.tenants.get(name) {
            None => lines.push(format!("{name} is added on cell {}", new.placed().home)),
            Some(old) if old != new => {
                let bytes = used(name.as_str(), old.placed().owner);
                lines.extend(
                    tenant_changes(after, old, new, bytes, now).into_iter().map(|change| format!("{name} {change}")),
                );
            }
            Some(_) => {}
        }
    }
    lines
}

fn tenant_changes(after: &State, old: &Tenant, new: &Tenant, bytes: u64, now: Millis) -> Vec<String> {
    let (mut changes, size) = (Vec::new(), format!("{} ({bytes} bytes)", bytes_in_words(bytes)));
    let (from, to) = (old.placed().owner, new.placed().home);
    let is_external = |id| after.shared.cells.get(&id).map(|cell| cell.external.is_some());
    if to != old.placed().home && to != from {
        changes.push(match (is_external(from), is_external(to)) {
            (None, _) => format!(
                "moves from cell {from} to cell {to} COLD, and loses {size}: drain cell {from} before removing it"
            ),
            (_, Some(true)) => format!("moves from cell {from} to the external cell {to} COLD, and loses {size}"),
            (Some(true), _) => {
                format!("moves from the external cell {from} to cell {to}, which imports what builds ask for")
            }
            _ => format!("moves from cell {from} to cell {to}, copying {size}"),
        });
    }
    if new.removed_at != 0 && old.removed_at == 0 {
        let end = time::date(now + cellgate_model::access::REMOVED_TAIL);
        changes.push(format!("is retired: read-only until {end}, then disabled; its {size} stay until it is purged"));
    } else if new.state_at(now) != old.state_at(now) {
        changes.push(format!("becomes {}", new.state_at(now).name()));
    }
    if new.budget_bytes != 0 && new.budget_bytes < bytes && new.budget_bytes != old.budget_bytes {
        changes.push(format!("evicts {} to fit its new budget", bytes_in_words(bytes - new.budget_bytes)));
    }
    if new.placed().standby_cell() != old.placed().standby_cell() && new.placed().standby.is_some() {
        changes.push(format!("gets cell {} as its standby, copying {size}", new.placed().standby_cell()));
    }
    if changes.is_empty() && (Tenant { ownership: old.ownership.clone(), ..new.clone() }) != *old {
        changes.push("changes its settings".into());
    }
    changes
}
