//! Lets routers and cells in: whether they are of this history, which process is a cell, and what it holds.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Instant,
};

use cellgate_model::{CellId, Role, Timestamp, Version, wire::messages};
use cellgate_proto::v1::{self, RegisterResponse};
use tonic::Status;

use crate::{
    authority::Authority,
    reconcile::{
        history::{self, Standing},
        holdings::{self, Losses},
        placement::recovery,
        registration::{self, Incumbent},
    },
    reports::{Phase, Registration, UsageTable},
    state::{Draft, State},
};

const MAX_ID_BYTES: usize = 64;

/// Refuses a process whose snapshot this history must not replace. It then goes on serving from that snapshot.
pub fn check_history(authority: &Authority, role: Role, held: &Version) -> Result<(), Status> {
    if history::standing(&authority.state(), held) != Standing::Foreign {
        return Ok(());
    }
    let message = format!(
        "topology's database began empty, and {role} holds the snapshot of an earlier one, which it keeps. Stop \
         topology and run `cellgate restore FILE --force`; without a backup, run `cellgate restore --from-scratch`"
    );
    if authority.note_foreign_history() {
        tracing::error!("{message}");
    }
    Err(Status::failed_precondition(message))
}

/// Sees to it that a watcher is sent no records that are older than what it holds, unless they are safe to act on.
pub async fn admit_watcher(authority: &Authority, role: Role, held: &Version) -> Result<(), Status> {
    let own = authority.state().snapshot.version.clone();
    let may_lag = own.lineage != held.lineage || own.number < held.number;
    if !may_lag || *held == Version::default() {
        return Ok(());
    }
    // This also catches up with the other replicas.
    if authority.change(|draft| Ok(history::after_rewind(draft, held, Timestamp::now()))).await? {
        tracing::warn!(
            "the database is older than what {role} has seen: changes since version {} may be lost, keys and their \
             revocations among them. Each tenant's copies are merged",
            own.number
        );
    }
    check_history(authority, role, held)
}

pub async fn register(authority: &Authority, registration: Registration) -> Result<RegisterResponse, Status> {
    let Registration { cell, process, data_folder, inventory, .. } = &registration;
    let mut ids = [process, data_folder].into_iter().chain(inventory.as_ref().map(|inventory| &inventory.id));
    if ids.any(|id| id.len() > MAX_ID_BYTES) {
        return Err(Status::invalid_argument(format!("process and data_folder may have {MAX_ID_BYTES} bytes at most")));
    }
    let usage = match inventory {
        Some(inventory) if holdings::is_in_doubt(&authority.state(), *cell, inventory) => {
            authority.database.usage().await?
        }
        _ => UsageTable::default(),
    };
    let tracker = &authority.tracker;
    let decide = |draft: &mut Draft| {
        let heartbeats = tracker.latest();
        let now = Timestamp::now();
        // A cell of the first release gives no inventory, so this is all that shows of its loss.
        let has_new_folder = registration::has_new_folder(draft, &registration);
        let incumbent = Incumbent { heartbeat: tracker.of_cell(*cell), would_have_called: tracker.is_settled() };
        let used_ids = registration::register(draft, &registration, &incumbent, Instant::now())?;
        if has_new_folder {
            recovery::refill(draft, *cell, &BTreeSet::new(), &heartbeats, now);
        }
        let take = |inventory| holdings::take_inventory(draft, *cell, inventory, &usage, &heartbeats, now);
        Ok((used_ids, inventory.as_ref().map(take).unwrap_or_default()))
    };
    let (used_ids, losses) = authority.change(decide).await?;
    announce_losses(*cell, &losses);
    defend_id(authority, &registration)?;
    let generations = if inventory.is_some() { generations_on(&authority.state(), *cell) } else { BTreeMap::new() };
    Ok(RegisterResponse { used_ids: messages(&used_ids), generations })
}

/// A registration counts as a first heartbeat, which keeps other processes out. A restart that was announced goes on.
fn defend_id(authority: &Authority, registration: &Registration) -> Result<(), Status> {
    let earlier = authority.tracker.of_cell(registration.cell).map(|heartbeat| heartbeat.report);
    let phase = match earlier {
        Some(report) if report.process == registration.process && report.details.is_some() => return Ok(()),
        Some(report) if report.phase != Phase::Serving => v1::Phase::Draining,
        _ => v1::Phase::Serving,
    };
    let cell = registration.cell.get();
    let process = registration.process.clone();
    authority.tracker.record_cell(v1::CellReport { cell, process, phase: phase.into(), ..Default::default() })?;
    Ok(())
}

fn announce_losses(cell: CellId, losses: &Losses) {
    let entries = losses.values().sum();
    metrics::counter!("cellgate_topology_lost_entries_total", "cell" => cell.to_string()).increment(entries);
    for (tenant, entries) in losses {
        tracing::warn!(%tenant, "cell {cell} is back with {entries} entries fewer; other copies fill it, if there are any");
    }
}

fn generations_on(state: &State, cell: CellId) -> BTreeMap<String, u64> {
    let tenants = state.snapshot.tenants.values().filter(|tenant| tenant.placement.involves(cell));
    tenants.map(|tenant| (tenant.name.to_string(), tenant.placement.generation.0)).collect()
}
