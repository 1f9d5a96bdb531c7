//! The loop in which topology acts on heartbeats.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use cellgate_model::{CellId, Timestamp};
use tonic::Status;

use crate::{
    authority::Authority,
    reconcile::{self, downtime::Downtimes, health::Outages, placement::recovery},
    state::{Draft, State},
};

/// How long the reconciler rests if nothing wakes it.
const INTERVAL: Duration = Duration::from_millis(200);
/// It always rests this long, so that news from many cells shares a round.
const MIN_PAUSE: Duration = Duration::from_millis(10);

pub async fn run(authority: Arc<Authority>) {
    let mut outages = Outages::default();
    let mut downtimes = Downtimes::default();
    let mut is_database_up = true;
    let mut exported_cells = Vec::new();
    loop {
        let began = Instant::now();
        let outcome = round(&authority, &mut outages, &mut downtimes).await;
        authority.tracker.compare_clocks();
        match &outcome {
            Err(status) if is_database_up => {
                tracing::error!("topology can change nothing, and builds go on: {}", status.message());
            }
            Ok(()) if !is_database_up => tracing::info!("the database answers again"),
            _ => {}
        }
        is_database_up = outcome.is_ok();
        metrics::gauge!("cellgate_topology_database_up").set(u8::from(is_database_up));
        export(&authority.state(), &mut exported_cells);
        // In a very large cluster a round takes a while, and must leave time for calls.
        tokio::time::sleep(began.elapsed().clamp(MIN_PAUSE, INTERVAL)).await;
        let _ = tokio::time::timeout(INTERVAL, authority.wake_reconciler.notified()).await;
    }
}

async fn round(authority: &Authority, outages: &mut Outages, downtimes: &mut Downtimes) -> Result<(), Status> {
    if authority.database.is_shared {
        authority.replicas.exchange(&authority.database, &authority.tracker).await?;
    }
    let decide = |draft: &mut Draft| {
        let heartbeats = authority.tracker.latest();
        let gone_down = reconcile::health::judge(draft, &heartbeats, outages, Instant::now());
        let dead = downtimes.dead_cells(draft, Instant::now());
        let reassigned = recovery::reassign(draft, &dead, &heartbeats, Timestamp::now());
        reconcile::reconcile(draft, &heartbeats, Timestamp::now());
        Ok((gone_down, reassigned))
    };
    let (gone_down, reassigned) = authority.change(decide).await?;
    metrics::counter!("cellgate_topology_reassignments_total").increment(reassigned.len() as u64);
    for tenant in reassigned {
        tracing::warn!(%tenant, "its cell has been down for limits.reassign_after_secs, so another takes the tenant");
    }
    for cell in gone_down {
        outages.record(cell, Instant::now());
    }
    Ok(())
}

fn export(state: &State, exported_cells: &mut Vec<CellId>) {
    // A series cannot be withdrawn, and the last value of a removed cell would keep its alerts firing.
    for removed in exported_cells.drain(..).filter(|id| state.cell(*id).is_none()) {
        export_cell(removed, f64::NAN, f64::NAN);
    }
    for cell in state.snapshot.cells.values() {
        // An orphaned cell is down on purpose, which is no cause for an alert.
        let counts_as_up = cell.is_up() || cell.orphaned;
        export_cell(cell.id, counts_as_up.into(), state.saturation(cell));
        exported_cells.push(cell.id);
    }
    let tenants = &state.snapshot.tenants;
    let moving = tenants.values().filter(|tenant| tenant.placement.is_moving()).count();
    metrics::gauge!("cellgate_topology_tenants").set(tenants.len() as f64);
    metrics::gauge!("cellgate_topology_tenants_moving").set(moving as f64);
}

fn export_cell(cell: CellId, up: f64, saturation: f64) {
    let label = [("cell", cell.to_string())];
    metrics::gauge!("cellgate_topology_cell_up", &label).set(up);
    metrics::gauge!("cellgate_topology_sequence_saturation_ratio", &label).set(saturation);
}
