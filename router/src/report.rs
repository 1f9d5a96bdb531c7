//! What a router tells topology: which cells fail it, which keys are in use, and which snapshot it holds.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    net::SocketAddr,
    sync::{
        Arc, LazyLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use cellgate_model::CellId;
use cellgate_net::{cluster::REPORT_EVERY, random};
use cellgate_proto::v1::{CellCalls, RouterReport, Version, cluster_service_client::ClusterServiceClient};
use cellgate_telemetry::SOFTWARE;
use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::{Router, admission, relay};

/// The span over which failures are reported.
const WINDOW: Duration = Duration::from_secs(5);
const SKEW_EVERY: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct CallCounts {
    total: AtomicU64,
    failed: AtomicU64,
}

impl CallCounts {
    pub fn add(&self, has_failed: bool) {
        self.total.fetch_add(1, Relaxed);
        if has_failed {
            self.failed.fetch_add(1, Relaxed);
        }
    }
}

#[derive(Default)]
pub struct Sightings {
    cells: Mutex<HashMap<CellId, Arc<CallCounts>>>,
    keys: Mutex<HashSet<Arc<str>>>,
}

impl Sightings {
    pub fn of_cell(&self, cell: CellId) -> Arc<CallCounts> {
        self.cells.lock().entry(cell).or_default().clone()
    }

    pub fn saw_key(&self, id: &Arc<str>) {
        self.keys.lock().insert(id.clone());
    }
}

pub struct Reporter {
    router: Arc<Router>,
    saved: watch::Receiver<Version>,
    report: RouterReport,
    recent: VecDeque<(Instant, CellCalls)>,
    skew_at: Instant,
}

impl Reporter {
    pub fn new(router: Arc<Router>, listen: SocketAddr, saved: watch::Receiver<Version>) -> Self {
        let report = RouterReport {
            process: random::id(),
            software: SOFTWARE.into(),
            listen: listen.to_string(),
            region: router.region.clone().unwrap_or_default(),
            queue_skew: 1.0,
            ..RouterReport::default()
        };
        Self { router, saved, report, recent: VecDeque::new(), skew_at: Instant::now() }
    }

    fn recent_calls(&mut self) -> Vec<CellCalls> {
        for (cell, counts) in self.router.sightings.cells.lock().iter() {
            let calls =
                CellCalls { cell: *cell, failed: counts.failed.swap(0, Relaxed), total: counts.total.swap(0, Relaxed) };
            if calls.total > 0 {
                metrics::counter!("cellgate_router_cell_failures_total", "cell" => cell.to_string())
                    .increment(calls.failed);
                self.recent.push_back((Instant::now(), calls));
            }
        }
        self.recent.retain(|(at, _)| at.elapsed() < WINDOW);
        let mut sums: BTreeMap<CellId, CellCalls> = BTreeMap::new();
        for (_, calls) in &self.recent {
            let sum = sums.entry(calls.cell).or_default();
            *sum = CellCalls { cell: calls.cell, total: sum.total + calls.total, failed: sum.failed + calls.failed };
        }
        sums.into_values().collect()
    }

    pub async fn report(&mut self) {
        let (router, tenants) = (self.router.clone(), self.router.tenants.all());
        router.gates.export();
        if self.skew_at.elapsed() >= SKEW_EVERY {
            self.skew_at = Instant::now();
            let waits = tenants.iter().filter_map(|(name, state)| {
                let wait = state.share.waits.take_p95();
                metrics::gauge!("cellgate_router_queue_wait_p95_seconds", "tenant" => name.to_string())
                    .set(wait.unwrap_or(0.0));
                wait
            });
            self.report.queue_skew = admission::skew(waits.collect());
        }
        metrics::gauge!("cellgate_router_queue_skew").set(self.report.queue_skew);
        let refusals =
            tenants.iter().map(|(name, state)| (name, state.refusals.load(Relaxed))).filter(|(_, count)| *count > 0);
        self.report.refusals = refusals.map(|(name, count)| (name.to_string(), count)).collect();
        self.report.calls = self.recent_calls();
        self.report.applied = Some(self.saved.borrow_and_update().clone());
        let keys = std::mem::take(&mut *router.sightings.keys.lock());
        self.report.used_keys = keys.iter().map(|id| id.to_string()).collect();

        let report = &self.report;
        let send = |channel| async move { ClusterServiceClient::new(channel).report(report.clone()).await };
        if router.topology.call(Duration::from_secs(1), send).await.is_err() {
            router.sightings.keys.lock().extend(keys);
        }
    }

    pub async fn keep_reporting(mut self) {
        loop {
            // A new snapshot is reported at once, since `key create` is waiting for it.
            let _ = tokio::time::timeout(REPORT_EVERY, self.saved.changed()).await;
            self.report().await;
        }
    }
}

/// A router without calls for a suspect cell would have no say on it, and a failing cell could never recover.
/// Nor would anybody notice the death of an external cell that is only imported from.
pub async fn keep_probing(router: Arc<Router>) {
    loop {
        tokio::time::sleep(REPORT_EVERY).await;
        let snapshot = router.snapshots.load();
        let sources = snapshot.tenants.values().flat_map(|tenant| &tenant.placed().sources);
        let imported = LazyLock::new(|| sources.map(|source| source.cell).collect::<BTreeSet<_>>());
        let is_unwatched = |cell: &&Arc<cellgate_proto::v1::Cell>| {
            cell.suspect || (cell.external.is_some() && imported.contains(&cell.id))
        };
        let failing: Vec<_> = snapshot.cells.values().filter(is_unwatched).cloned().collect();
        let router = &router;
        let probes = failing.into_iter().map(|cell| async move {
            if let Ok(dialer) = relay::dialer(router, &cell) {
                router.sightings.of_cell(cell.id).add(dialer.connect().await.is_err());
            }
        });
        futures_util::future::join_all(probes.collect::<Vec<_>>()).await;
    }
}
