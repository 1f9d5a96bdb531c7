//! What a router tells topology: which cells fail it, which keys are in use, and which snapshot it holds.

use std::{
    collections::{BTreeMap, VecDeque},
    net::SocketAddr,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use cellgate_model::{CellId, Version, time::clock::machine_now, wire::time_field};
use cellgate_net::{
    cluster::{REPORT_EVERY, TopologyClient, clock},
    random,
    tls::PublicTls,
};
use cellgate_proto::v1::{CellCalls, RouterReport, cluster_service_client::ClusterServiceClient};
use cellgate_telemetry::SOFTWARE;
use tokio::sync::watch;

use crate::{
    admission::{self, Gates},
    statistics::{CallTally, Statistics},
    tenants::Tenants,
};

/// The span over which failures are reported.
const WINDOW: Duration = Duration::from_secs(5);
const SKEW_EVERY: Duration = Duration::from_secs(5);
const TIMEOUT: Duration = Duration::from_secs(1);

/// Where a report's figures come from.
pub struct Sources {
    pub gates: Gates,
    pub tenants: Arc<Tenants>,
    pub statistics: Arc<Statistics>,
    pub tls: Option<PublicTls>,
}

struct Sample {
    at: Instant,
    cell: CellId,
    calls: CallTally,
}

/// Sends the reports, and exports the same figures as metrics.
pub struct Reporter {
    topology: TopologyClient,
    sources: Sources,
    saved: watch::Receiver<Version>,
    report: RouterReport,
    recent: VecDeque<Sample>,
    skew_taken_at: Instant,
}

impl Reporter {
    pub fn new(
        topology: TopologyClient,
        sources: Sources,
        saved: watch::Receiver<Version>,
        listen: SocketAddr,
        region: Option<&str>,
    ) -> Self {
        let report = RouterReport {
            process: random::id(),
            software: SOFTWARE.into(),
            listen: listen.to_string(),
            region: region.unwrap_or_default().into(),
            queue_skew: 1.0,
            ..RouterReport::default()
        };
        Self { topology, sources, saved, report, recent: VecDeque::new(), skew_taken_at: Instant::now() }
    }

    /// What tells this start of the router from any other.
    pub fn process(&self) -> String {
        self.report.process.clone()
    }

    fn recent_calls(&mut self) -> Vec<CellCalls> {
        for (cell, calls) in self.sources.statistics.take_calls() {
            metrics::counter!("cellgate_router_cell_failures_total", "cell" => cell.to_string())
                .increment(calls.failed);
            self.recent.push_back(Sample { at: Instant::now(), cell, calls });
        }
        self.recent.retain(|sample| sample.at.elapsed() < WINDOW);
        let mut sums: BTreeMap<CellId, CallTally> = BTreeMap::new();
        for sample in &self.recent {
            let sum = sums.entry(sample.cell).or_default();
            sum.total += sample.calls.total;
            sum.failed += sample.calls.failed;
        }
        sums.into_iter()
            .map(|(cell, sum)| CellCalls { cell: cell.get(), total: sum.total, failed: sum.failed })
            .collect()
    }

    fn measure_waits(&mut self) {
        self.report.queue_waits.clear();
        for (name, state) in self.sources.tenants.all() {
            let wait = state.share.waits.take_p95();
            metrics::gauge!("cellgate_router_queue_wait_p95_seconds", "tenant" => name.to_string())
                .set(wait.unwrap_or(0.0));
            self.report.queue_waits.extend(wait.map(|wait| (name.to_string(), wait)));
        }
        self.report.queue_skew = admission::skew(self.report.queue_waits.values().copied().collect());
    }

    fn refusals(&self) -> BTreeMap<String, u64> {
        let counts = self.sources.tenants.all().into_iter().map(|(name, state)| (name, state.refusals.load(Relaxed)));
        counts.filter(|(_, count)| *count > 0).map(|(name, count)| (name.to_string(), count)).collect()
    }

    pub async fn report(&mut self) {
        self.sources.gates.export();
        if self.skew_taken_at.elapsed() >= SKEW_EVERY {
            self.skew_taken_at = Instant::now();
            self.measure_waits();
        }
        metrics::gauge!("cellgate_router_queue_skew").set(self.report.queue_skew);
        let used_keys = self.sources.statistics.take_used_keys();
        self.report.used_keys = used_keys.iter().map(ToString::to_string).collect();
        self.report.refusals = self.refusals();
        self.report.calls = self.recent_calls();
        self.report.certificate_expires_at = time_field(self.sources.tls.as_ref().and_then(PublicTls::expires_at));
        self.report.applied = Some((&*self.saved.borrow_and_update()).into());
        self.report.machine_time = machine_now().millis();

        let report = &self.report;
        let send = |channel| async move { ClusterServiceClient::new(channel).report(report.clone()).await };
        if self.topology.call(TIMEOUT, send).await.is_err() {
            used_keys.iter().for_each(|key| self.sources.statistics.note_key_use(key));
        }
        clock::watch_skew();
    }

    pub async fn keep_reporting(mut self) {
        loop {
            // A new snapshot is reported at once, since `key create` is waiting for it.
            let _ = tokio::time::timeout(REPORT_EVERY, self.saved.changed()).await;
            self.report().await;
        }
    }
}
