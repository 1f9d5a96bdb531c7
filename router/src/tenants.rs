//! What a router keeps in memory for each tenant, across snapshots and threads.

use std::sync::{Arc, LazyLock, atomic::AtomicU64};

use cellgate_model::TenantName;
use cellgate_net::cluster::Snapshot;
use cellgate_proto::v1::Tenant;
use cellgate_telemetry::metrics::CallCounters;
use foldhash::HashMap;
use metrics::Label;
use parking_lot::Mutex;

use crate::admission::Share;

pub struct TenantState {
    pub counters: CallCounters,
    pub refusals: AtomicU64,
    pub share: Arc<Share>,
}

impl TenantState {
    fn new(label: String) -> Arc<Self> {
        let counters = CallCounters::new("cellgate_router_calls_total", vec![Label::new("tenant", label)]);
        Arc::new(Self { counters, refusals: 0.into(), share: Arc::default() })
    }

    /// For every name that is no tenant's, so that callers cannot add labels.
    pub fn unknown() -> Arc<Self> {
        static UNKNOWN: LazyLock<Arc<TenantState>> = LazyLock::new(|| TenantState::new("unknown".into()));
        UNKNOWN.clone()
    }
}

#[derive(Default)]
pub struct Tenants(Mutex<HashMap<TenantName, Arc<TenantState>>>);

impl Tenants {
    /// `default` is counted by name even while it is off: operators want to see who still lands there.
    pub fn open(&self, name: &TenantName, record: Option<&Tenant>) -> Arc<TenantState> {
        if record.is_none() && !name.is_default() {
            return TenantState::unknown();
        }
        let new = || {
            let state = TenantState::new(name.to_string());
            state.share.configure(&record.and_then(|record| record.quota).unwrap_or_default());
            state
        };
        self.0.lock().entry(name.clone()).or_insert_with(new).clone()
    }

    pub fn configure(&self, snapshot: &Snapshot) {
        self.0.lock().retain(|name, state| match snapshot.tenants.get(name) {
            Some(record) => {
                state.share.configure(&record.quota.unwrap_or_default());
                true
            }
            None => name.is_default(),
        });
    }

    pub fn all(&self) -> Vec<(TenantName, Arc<TenantState>)> {
        self.0.lock().iter().map(|(name, state)| (name.clone(), state.clone())).collect()
    }
}
