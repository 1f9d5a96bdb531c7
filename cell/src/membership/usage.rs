//! Publishes what each tenant uses, as metrics and through topology's metadata service.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use cellgate_model::{TenantName, sequence};
use cellgate_net::cluster::{REPORT_EVERY, TopologyClient};
use cellgate_proto::v1::{
    CreateMetadataRequest, MetadataEntry, Tenant, TenantUsage, metadata_service_client::MetadataServiceClient,
};
use foldhash::HashMap;
use futures_util::{StreamExt, stream};
use prost::Message;

use crate::{Cell, tenants};

/// Entries sent in one round, so that a thousand busy tenants do not crowd topology's database. The longest unsent go first.
const PER_ROUND: usize = 100;

fn measure(cell: &Cell, name: &TenantName, record: &Tenant) -> TenantUsage {
    let (stored, state) = (cell.store.usage(name), cell.tenants.get(name));
    let mut usage = TenantUsage {
        used_bytes: stored.used_bytes,
        entries: stored.entries,
        evictions: stored.evictions,
        purge_mark: if stored.clearing || stored.purge_mark < record.purge_mark { 0 } else { record.purge_mark },
        ..TenantUsage::default()
    };
    if let Some(state) = &state {
        (usage.calls, usage.hits, usage.misses) =
            (state.calls.load(Relaxed), state.hits.load(Relaxed), state.misses.load(Relaxed));
        usage.callers = state.callers.lock().clone();
    }
    // A tenant that has never been here adds no series.
    if state.is_some() || stored.entries > 0 {
        let labels = || tenants::labels(cell.id, name);
        metrics::gauge!("cellgate_cell_used_bytes", labels()).set(stored.used_bytes as f64);
        metrics::gauge!("cellgate_cell_budget_bytes", labels()).set(record.budget_bytes as f64);
        metrics::gauge!("cellgate_cell_entries", labels()).set(stored.entries as f64);
        metrics::counter!("cellgate_cell_evictions_total", labels()).absolute(stored.evictions);
        let mut labels = labels();
        labels.push(metrics::Label::new("cause", "eviction"));
        metrics::counter!("cellgate_cell_broken_promises_total", labels).absolute(stored.broken_promises);
    }
    usage
}

fn export_cell(cell: &Cell) {
    let (disk, label) = (cell.store.disk(), [("cell", cell.id.to_string())]);
    metrics::gauge!("cellgate_cell_stored_bytes", &label).set(disk.stored_bytes as f64);
    metrics::gauge!("cellgate_cell_capacity_bytes", &label).set(disk.capacity_bytes as f64);
    metrics::gauge!("cellgate_cell_disk_free_bytes", &label).set(disk.free_bytes as f64);
    if let Some(record) = cell.snapshots.load().cells.get(&cell.id) {
        metrics::gauge!("cellgate_cell_sequence_saturation_ratio", &label)
            .set(sequence::saturation(&record.ranges, &cell.ids.used()));
    }
}

pub async fn publish_usage(cell: Arc<Cell>, topology: TopologyClient) {
    let mut sent: HashMap<TenantName, (TenantUsage, Instant)> = HashMap::default();
    let mut lineage = String::new();
    loop {
        let snapshot = cell.snapshots.load();
        // A restored database holds old figures.
        let is_restored = std::mem::replace(&mut lineage, snapshot.version.lineage.clone()) != snapshot.version.lineage;
        sent.retain(|name, _| !is_restored && snapshot.tenants.contains_key(name));
        let began = Instant::now();
        export_cell(&cell);
        let measured = snapshot.tenants.iter().map(|(name, record)| (name.clone(), measure(&cell, name, record)));
        let mut changed: Vec<_> =
            measured.filter(|(name, usage)| sent.get(name).is_none_or(|(last, _)| last != usage)).collect();
        changed.sort_by_key(|(name, usage)| {
            (*usage == TenantUsage::default() && !sent.contains_key(name), sent.get(name).map(|(_, at)| *at))
        });
        changed.truncate(PER_ROUND);
        // With thousands of tenants a round takes a while, and should not take more than a fiftieth of a core.
        let pause = (began.elapsed() * 50).clamp(REPORT_EVERY, 10 * REPORT_EVERY);
        let sends: Vec<_> =
            changed.into_iter().map(|(name, usage)| send(topology.clone(), cell.id, name, usage)).collect();
        let mut sends = stream::iter(sends).buffer_unordered(4);
        while let Some(Some((name, usage))) = sends.next().await {
            sent.insert(name, (usage, Instant::now()));
        }
        drop(sends);
        tokio::time::sleep(pause).await;
    }
}

async fn send(
    topology: TopologyClient,
    cell: u32,
    name: TenantName,
    usage: TenantUsage,
) -> Option<(TenantName, TenantUsage)> {
    let entry = Some(MetadataEntry { cell, value: usage.encode_to_vec().into() });
    let request = &CreateMetadataRequest { resource_id: format!("{}{name}", TenantUsage::PREFIX), entry };
    let create = |channel| async move { MetadataServiceClient::new(channel).create_metadata(request.clone()).await };
    topology.call(Duration::from_secs(2), create).await.ok().map(|_| (name, usage))
}
