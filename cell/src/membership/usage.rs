//! Publishes what each tenant uses, as metrics and through topology's metadata service.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use cellgate_cache::Caches;
use cellgate_model::{Snapshot, Tenant, TenantName, sequence};
use cellgate_net::{
    cluster::{REPORT_EVERY, TopologyClient},
    random,
};
use cellgate_proto::v1::{
    CreateMetadataRequest, MetadataEntry, TenantUsage, metadata_service_client::MetadataServiceClient,
};
use cellgate_store::Usage;
use foldhash::HashMap;
use futures_util::{StreamExt, stream};
use prost::Message;

use crate::{call_log::CallLog, ids::Ids, node::Node};

/// Reports in one round, so that a thousand busy tenants do not crowd topology's database.
const PER_ROUND: usize = 100;
const PARALLEL: usize = 4;
const TIMEOUT: Duration = Duration::from_secs(2);
/// With thousands of tenants a round takes a while. The pause after it is this many times as long.
const PAUSE_FACTOR: u32 = 50;

/// Measures the cell's tenants, round after round.
pub struct UsageReporter {
    node: Node,
    topology: TopologyClient,
    caches: Arc<Caches>,
    log: Arc<CallLog>,
    ids: Arc<Ids>,
    /// Tells topology that the counts have begun anew.
    run: u64,
}

struct Report {
    tenant: TenantName,
    usage: TenantUsage,
}

/// The last report of a tenant that topology took.
struct Sent {
    usage: TenantUsage,
    at: Instant,
}

impl UsageReporter {
    pub fn new(node: Node, topology: TopologyClient, caches: Arc<Caches>, log: Arc<CallLog>, ids: Arc<Ids>) -> Self {
        Self { node, topology, caches, log, ids, run: u64::from_le_bytes(random::bytes()) }
    }

    pub async fn run(self) {
        let mut sent: HashMap<TenantName, Sent> = HashMap::default();
        let mut lineage = String::new();
        loop {
            let snapshot = self.node.snapshots.load();
            if lineage != snapshot.version.lineage {
                // A restored database holds old figures.
                lineage.clone_from(&snapshot.version.lineage);
                sent.clear();
            }
            sent.retain(|tenant, _| snapshot.tenants.contains_key(tenant));

            let began = Instant::now();
            self.export_cell(&snapshot);
            let due = self.due_reports(&snapshot, &sent);
            let pause = (began.elapsed() * PAUSE_FACTOR).clamp(REPORT_EVERY, 10 * REPORT_EVERY);

            let sends: Vec<_> = due.into_iter().map(|report| self.send(report)).collect();
            let mut sends = stream::iter(sends).buffer_unordered(PARALLEL);
            // The first failure ends the round.
            while let Some(Some(Report { tenant, usage })) = sends.next().await {
                sent.insert(tenant, Sent { usage, at: Instant::now() });
            }
            drop(sends);
            tokio::time::sleep(pause).await;
        }
    }

    /// The figures that have changed. The longest unsent go first, and those of tenants that were never here last.
    fn due_reports(&self, snapshot: &Snapshot, sent: &HashMap<TenantName, Sent>) -> Vec<Report> {
        let waits = self.caches.take_memory_waits();
        let wait_of = |record: &Tenant| waits.get(record.name.as_str()).copied().unwrap_or_default();
        let reports = snapshot.tenants.values().map(|record| self.measure(record, wait_of(record)));
        let has_changed = |report: &Report| sent.get(&report.tenant).is_none_or(|last| last.usage != report.usage);
        let mut due: Vec<Report> = reports.filter(has_changed).collect();
        due.sort_by_key(|report| {
            let sent_at = sent.get(&report.tenant).map(|last| last.at);
            let was_never_here = sent_at.is_none() && report.usage == TenantUsage::default();
            (was_never_here, sent_at)
        });
        due.truncate(PER_ROUND);
        due
    }

    fn measure(&self, record: &Tenant, memory_wait: Duration) -> Report {
        let stored = self.caches.usage(&record.name);
        let mut usage = TenantUsage {
            used_bytes: stored.used_bytes,
            entries: stored.entries,
            evictions: stored.evictions,
            eviction_age_millis: stored.eviction_age.map(cellgate_model::time::millis_of),
            ..TenantUsage::default()
        };
        let is_purged = !stored.clearing && stored.purge_mark.is_none_or(|mark| mark >= record.purge_mark);
        if is_purged {
            usage.purge_mark = record.purge_mark.0;
        }
        let stats = self.log.existing_stats(&record.name);
        if let Some(stats) = &stats {
            usage.calls = stats.calls.load(Relaxed);
            usage.hits = stats.hits.load(Relaxed);
            usage.misses = stats.misses.load(Relaxed);
            usage.read_bytes = stats.read_bytes.total();
            usage.written_bytes = stats.written_bytes.total();
            usage.latencies = stats.latencies.counts();
            usage.callers = stats.callers.lock().clone();
        }
        usage.run = (stats.is_some() || stored.evictions > 0).then_some(self.run);
        // A tenant that has never been here adds no series.
        if stats.is_some() || stored.entries > 0 {
            self.export_tenant(record, &stored);
            metrics::gauge!("cellgate_cell_memory_wait_seconds", self.node.labels(&record.name)).set(memory_wait);
        }
        Report { tenant: record.name.clone(), usage }
    }

    fn export_tenant(&self, record: &Tenant, stored: &Usage) {
        let labels = || self.node.labels(&record.name);
        metrics::gauge!("cellgate_cell_used_bytes", labels()).set(stored.used_bytes as f64);
        metrics::gauge!("cellgate_cell_budget_bytes", labels()).set(record.budget_bytes.unwrap_or_default() as f64);
        metrics::gauge!("cellgate_cell_entries", labels()).set(stored.entries as f64);
        metrics::counter!("cellgate_cell_evictions_total", labels()).absolute(stored.evictions);
        // A series cannot be taken back, so NaN stands for "nothing has left lately".
        let eviction_age = stored.eviction_age.map_or(f64::NAN, |age| age.as_secs_f64());
        metrics::gauge!("cellgate_cell_eviction_age_seconds", labels()).set(eviction_age);
        let by_eviction = self.node.labels_with(&record.name, "cause", "eviction");
        metrics::counter!("cellgate_cell_broken_promises_total", by_eviction).absolute(stored.broken_promises);
    }

    fn export_cell(&self, snapshot: &Snapshot) {
        let disk = self.caches.disk();
        let labels = [("cell", self.node.id.to_string())];
        metrics::gauge!("cellgate_cell_stored_bytes", &labels).set(disk.stored_bytes as f64);
        metrics::gauge!("cellgate_cell_capacity_bytes", &labels).set(disk.capacity_bytes as f64);
        metrics::gauge!("cellgate_cell_disk_free_bytes", &labels).set(disk.free_bytes as f64);
        for (stage, bytes) in self.caches.call_memory().named() {
            let labels = [("cell", self.node.id.to_string()), ("stage", stage.into())];
            metrics::gauge!("cellgate_cell_call_memory_bytes", &labels).set(*bytes as f64);
        }
        if let Some(record) = snapshot.cells.get(&self.node.id) {
            metrics::gauge!("cellgate_cell_sequence_saturation_ratio", &labels)
                .set(sequence::saturation(&record.ranges, &self.ids.used()));
        }
    }

    /// Gives the report back if topology took it.
    async fn send(&self, report: Report) -> Option<Report> {
        let request = &CreateMetadataRequest {
            resource_id: format!("{}{}", TenantUsage::PREFIX, report.tenant),
            entry: Some(MetadataEntry { cell: self.node.id.get(), value: report.usage.encode_to_vec().into() }),
        };
        let create =
            |channel| async move { MetadataServiceClient::new(channel).create_metadata(request.clone()).await };
        self.topology.call(TIMEOUT, create).await.ok()?;
        Some(report)
    }
}
