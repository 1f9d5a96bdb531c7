//! Brings the records in line with what cells say that they hold.

use std::collections::{BTreeMap, BTreeSet};

use cellgate_model::{Cell, CellId, CellMemo, Record, Tenant, TenantName, Timestamp};

use super::placement::{self, recovery};
use crate::{
    heartbeats::Heartbeats,
    reports::{Inventory, UsageTable},
    state::{Draft, State},
};

/// How many entries of each tenant a cell no longer has.
pub type Losses = BTreeMap<TenantName, u64>;

/// Takes in the copies and the purges that cells know of, and the records do not.
pub fn adopt(draft: &mut Draft, heartbeats: &Heartbeats, now: Timestamp) {
    for (cell, heartbeat) in &heartbeats.cells {
        if !draft.cell(*cell).is_some_and(Cell::is_up) {
            continue;
        }
        for holding in heartbeat.report.holdings() {
            // The copy of an unknown tenant stays where it is, until config.toml names that tenant again.
            let Some(tenant) = draft.snapshot.tenants.get(&holding.tenant) else { continue };
            let mut tenant = Tenant::clone(tenant);
            if !tenant.placement.involves(*cell) && !tenant.placement.away.contains(cell) {
                placement::note_away(&mut tenant.placement, *cell);
                draft.put(Record::Tenant(tenant.clone()));
            }
            // The records were restored from before that purge, and other copies may be from before it too.
            if holding.purge_mark > tenant.purge_mark {
                placement::purge_up_to(draft, &tenant, holding.purge_mark, now);
            }
        }
    }
}

/// Whether a cell may hold less than topology last knew it to.
pub fn is_in_doubt(state: &State, cell: CellId, inventory: &Inventory) -> bool {
    let Some(memo) = state.memos.get(&cell) else { return false };
    let is_known = |id: &String| memo.inventory.as_ref() == Some(id);
    !is_known(&inventory.id) && !inventory.continues.as_ref().is_some_and(is_known)
}

/// Holds a cell's inventory against the `usage` that it last published, and has it refilled if it is in doubt.
pub fn take_inventory(
    draft: &mut Draft,
    cell: CellId,
    inventory: &Inventory,
    usage: &UsageTable,
    heartbeats: &Heartbeats,
    now: Timestamp,
) -> Losses {
    let Some(memo) = draft.memos.get(&cell).cloned() else { return Losses::new() };
    let mut losses = Losses::new();
    if is_in_doubt(draft, cell, inventory) {
        losses = count_losses(draft, cell, inventory, usage);
        let short: BTreeSet<_> = losses.keys().cloned().collect();
        recovery::refill(draft, cell, &short, heartbeats, now);
    }
    draft.put(Record::CellMemo(CellMemo { inventory: Some(inventory.id.clone()), ..memo }));
    losses
}

fn count_losses(state: &State, cell: CellId, inventory: &Inventory, usage: &UsageTable) -> Losses {
    let Some(entries) = &inventory.entries else { return Losses::new() };
    let loss = |tenant: &Tenant| {
        let is_needed =
            tenant.placement.keepers().any(|keeper| keeper == cell) || tenant.placement.away.contains(&cell);
        let before = usage.get(&(tenant.name.clone(), cell)).filter(|usage| usage.purge_mark >= tenant.purge_mark)?;
        let lost = before.entries.saturating_sub(entries.get(&tenant.name).copied().unwrap_or(0));
        (is_needed && lost > 0).then(|| (tenant.name.clone(), lost))
    };
    state.snapshot.tenants.values().filter_map(|tenant| loss(tenant)).collect()
}
