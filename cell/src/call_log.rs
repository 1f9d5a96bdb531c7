//! Where finished calls go: the audit log, the metrics, and each tenant's figures for topology.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use cellgate_cache::Session;
use cellgate_model::{Outcome, Rpc, TenantName};
use cellgate_proto::Hash;
use cellgate_telemetry::{
    CallName, CallRecord, Instance, Recorder, audit::Audit, latencies::LatencyCounter, metrics::CallCounters,
    trace::Span,
};
use foldhash::HashMap;
use metrics::Counter;
use parking_lot::Mutex;

use crate::node::Node;

/// Callers of `default` that are told apart.
const MAX_CALLERS: usize = 200;

/// A larger call takes as long as its client's network does, which says nothing of the cell.
const SMALL_CALL_BYTES: u64 = 64 << 10;

/// Records the cell's calls.
pub struct CallLog {
    node: Node,
    recorder: Recorder,
    tenants: Mutex<HashMap<TenantName, Arc<TenantStats>>>,
}

/// One tenant's calls since the cell started.
pub struct TenantStats {
    counters: CallCounters,
    pub read_bytes: Tally,
    pub written_bytes: Tally,
    /// Of small calls.
    pub latencies: LatencyCounter,
    pub calls: AtomicU64,
    pub hits: AtomicU64,
    pub misses: AtomicU64,
    /// Kept for the instance `default` only, to show who has yet to name their own.
    pub callers: Mutex<BTreeMap<String, u64>>,
}

/// A metric whose value can be read back.
pub struct Tally {
    metric: Counter,
    total: AtomicU64,
}

impl Tally {
    fn new(metric: Counter) -> Self {
        Self { metric, total: AtomicU64::new(0) }
    }

    pub fn increment(&self, count: u64) {
        self.metric.increment(count);
        self.total.fetch_add(count, Relaxed);
    }

    pub fn total(&self) -> u64 {
        self.total.load(Relaxed)
    }
}

impl CallLog {
    pub fn new(node: Node, audit: Audit) -> Self {
        Self { node, recorder: Recorder::new(audit, "cellgate_cell_call_duration_seconds"), tenants: Mutex::default() }
    }

    /// `None` for a tenant that has never called.
    pub fn existing_stats(&self, tenant: &TenantName) -> Option<Arc<TenantStats>> {
        self.tenants.lock().get(tenant).cloned()
    }

    pub fn stats(&self, tenant: &TenantName) -> Arc<TenantStats> {
        let labels = || self.node.labels(tenant);
        let new = || TenantStats {
            counters: CallCounters::new("cellgate_cell_calls_total", labels()),
            read_bytes: Tally::new(metrics::counter!("cellgate_cell_read_bytes_total", labels())),
            written_bytes: Tally::new(metrics::counter!("cellgate_cell_written_bytes_total", labels())),
            latencies: LatencyCounter::default(),
            calls: AtomicU64::new(0),
            hits: AtomicU64::new(0),
            misses: AtomicU64::new(0),
            callers: Mutex::default(),
        };
        self.tenants.lock().entry(tenant.clone()).or_insert_with(|| Arc::new(new())).clone()
    }

    /// Records a client's call.
    pub fn call(&self, mut record: CallRecord, stats: &TenantStats, span: Option<&Span>) {
        stats.count(&record);
        self.recorder.measure(&record, &stats.counters, span);
        // A miss needs no reason, and misses are many.
        if record.outcome == Outcome::NotFound {
            record.reason = None;
        }
        self.recorder.audit(record);
    }

    /// Records a call that was turned away before it reached a service.
    pub fn turned_away(&self, record: CallRecord) {
        self.recorder.audit(record);
    }

    /// Records what `invalidate` or `transfer` has done to some entries.
    pub fn catalog_change(&self, session: &Session, name: &'static str, digests: Vec<Hash>, bytes: u64) {
        self.recorder.audit(CallRecord {
            account: Some(session.token.account()),
            digests,
            bytes,
            ..CallRecord::new(CallName::Other(name), Instance::Tenant(session.tenant()), Outcome::Ok)
        });
    }

    /// Blocks until the audit log is written.
    pub fn close(&self) {
        self.recorder.close();
    }
}

impl TenantStats {
    fn count(&self, record: &CallRecord) {
        let CallName::Rpc(rpc) = record.name else { return };
        self.calls.fetch_add(1, Relaxed);
        if record.bytes <= SMALL_CALL_BYTES && !rpc.may_stay_silent() {
            self.latencies.record(record.duration);
        }
        if record.reason.is_none() && record.bytes > 0 {
            let counter = if rpc.is_write() { &self.written_bytes } else { &self.read_bytes };
            counter.increment(record.bytes);
        }
        if matches!(rpc, Rpc::GetActionResult | Rpc::HttpGetResult | Rpc::HttpGetValue) {
            match record.outcome {
                Outcome::Ok => drop(self.hits.fetch_add(1, Relaxed)),
                Outcome::NotFound => drop(self.misses.fetch_add(1, Relaxed)),
                Outcome::Denied | Outcome::Error => {}
            }
        }
        if let (Instance::Tenant(tenant), Some(account)) = (record.instance, record.account)
            && tenant.is_default()
        {
            self.count_caller(match record.peer {
                Some(peer) => format!("{account} at {peer}"),
                None => account.to_string(),
            });
        }
    }

    fn count_caller(&self, caller: String) {
        let mut callers = self.callers.lock();
        let has_place = callers.len() < MAX_CALLERS || callers.contains_key(&caller);
        let name = if has_place { caller } else { "others".into() };
        *callers.entry(name).or_default() += 1;
    }
}
