//! What a router keeps in memory for each tenant, across snapshots and threads.

use std::sync::{Arc, LazyLock, atomic::AtomicU64};

use cellgate_fair::Pool;
use cellgate_model::{Snapshot, Tenant, TenantName};
use cellgate_telemetry::metrics::CallCounters;
use foldhash::HashMap;
use metrics::Label;
use parking_lot::Mutex;

use crate::admission::Share;

/// One tenant's counters and limits at this router.
pub struct TenantState {
    pub counters: CallCounters,
    pub refusals: AtomicU64,
    pub share: Arc<Share>,
    /// For what the router keeps of its requests.
    pub request_memory: cellgate_fair::Share,
}

impl TenantState {
    fn new(label: &str, request_memory: &Pool) -> Arc<Self> {
        let counters = CallCounters::new("cellgate_router_calls_total", vec![Label::new("tenant", label.to_owned())]);
        Arc::new(Self {
            counters,
            refusals: 0.into(),
            share: Arc::default(),
            request_memory: request_memory.share(label),
        })
    }

    /// For every name that is no tenant's, so that callers cannot add labels.
    pub fn unknown() -> &'static Arc<Self> {
        static UNKNOWN: LazyLock<Arc<TenantState>> = LazyLock::new(|| TenantState::new("unknown", &Pool::new(1)));
        &UNKNOWN
    }
}

/// The state of each tenant that has had a call.
pub struct Tenants {
    states: Mutex<HashMap<TenantName, Arc<TenantState>>>,
    request_memory: Pool,
}

impl Tenants {
    pub fn new(request_memory: Pool) -> Self {
        Self { states: Mutex::default(), request_memory }
    }

    /// `default` is counted by name even while it is off: operators want to see who still lands there.
    pub fn open(&self, name: &TenantName, record: Option<&Tenant>) -> Arc<TenantState> {
        if record.is_none() && !name.is_default() {
            return TenantState::unknown().clone();
        }
        let new = || {
            let state = TenantState::new(name.as_str(), &self.request_memory);
            state.share.configure(&record.map(|record| record.quota).unwrap_or_default());
            state
        };
        self.states.lock().entry(name.clone()).or_insert_with(new).clone()
    }

    pub fn configure(&self, snapshot: &Snapshot) {
        self.states.lock().retain(|name, state| match snapshot.tenants.get(name) {
            Some(record) => {
                state.share.configure(&record.quota);
                true
            }
            None => name.is_default(),
        });
    }

    pub fn all(&self) -> Vec<(TenantName, Arc<TenantState>)> {
        self.states.lock().iter().map(|(name, state)| (name.clone(), state.clone())).collect()
    }
}
