//! The loop in which topology acts on what it hears.

use std::{sync::Arc, time::Duration};

use cellgate_model::{CellId, sequence, time};

use crate::{
    authority::Authority,
    reconcile::{self, health::Outages},
};

const EVERY: Duration = Duration::from_millis(200);
/// So that news from many cells shares a round.
const MIN_PAUSE: Duration = Duration::from_millis(10);

pub async fn run(authority: Arc<Authority>) {
    let (mut outages, mut was_up, mut exported) = (Outages::default(), true, Vec::new());
    loop {
        let began = std::time::Instant::now();
        let round = async {
            if authority.database.is_shared {
                authority.replicas.exchange(&authority.database, &authority.tracker).await?;
            }
            authority
                .change(|draft| {
                    let (heartbeats, now) = (authority.tracker.latest(), time::now());
                    reconcile::health::judge(draft, &heartbeats, &mut outages, std::time::Instant::now());
                    reconcile::reconcile(draft, &heartbeats, now);
                    Ok(())
                })
                .await
        };
        let outcome = round.await;
        match (&outcome, std::mem::replace(&mut was_up, outcome.is_ok())) {
            (Err(status), true) => {
                tracing::error!("topology can change nothing, and builds go on: {}", status.message())
            }
            (Ok(()), false) => tracing::info!("the database answers again"),
            _ => {}
        }
        metrics::gauge!("cellgate_topology_database_up").set(u8::from(was_up));
        export(&authority, &mut exported);
        // In a very large cluster a round takes a while, and must leave time for calls.
        tokio::time::sleep(MIN_PAUSE.max(began.elapsed()).min(EVERY)).await;
        let _ = tokio::time::timeout(EVERY, authority.wake_reconciler.notified()).await;
    }
}

fn export(authority: &Authority, exported: &mut Vec<CellId>) {
    let state = authority.state();
    // A series cannot be withdrawn, and the last value of a removed cell would keep its alerts firing.
    for gone in std::mem::replace(exported, state.shared.cells.keys().copied().collect())
        .iter()
        .filter(|id| !state.shared.cells.contains_key(id))
    {
        metrics::gauge!("cellgate_topology_cell_up", "cell" => gone.to_string()).set(f64::NAN);
        metrics::gauge!("cellgate_topology_sequence_saturation_ratio", "cell" => gone.to_string()).set(f64::NAN);
    }
    for cell in state.shared.cells.values() {
        let label = [("cell", cell.id.to_string())];
        // An orphaned cell is down on purpose, which is no cause for an alert.
        metrics::gauge!("cellgate_topology_cell_up", &label).set(u8::from(cell.is_up() || cell.orphaned));
        let used = state.memos.get(&cell.id).map_or(&[][..], |memo| &memo.used_ids);
        metrics::gauge!("cellgate_topology_sequence_saturation_ratio", &label)
            .set(sequence::saturation(&cell.ranges, used));
    }
    metrics::gauge!("cellgate_topology_tenants").set(state.shared.tenants.len() as f64);
    let moving = state.shared.tenants.values().filter(|tenant| tenant.placed().is_moving()).count();
    metrics::gauge!("cellgate_topology_tenants_moving").set(moving as f64);
}
