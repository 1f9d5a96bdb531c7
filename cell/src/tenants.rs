//! What a cell keeps in memory for each tenant, across snapshots.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
};

use cellgate_model::{CellId, TenantName};
use cellgate_telemetry::metrics::CallCounters;
use foldhash::HashMap;
use metrics::{Counter, Label};
use parking_lot::Mutex;

use crate::federation::{Renewals, StandbyLink};

/// Callers of `default` that are told apart.
const MAX_CALLERS: usize = 200;

pub struct TenantState {
    pub counters: CallCounters,
    pub read_bytes: Counter,
    pub written_bytes: Counter,
    pub calls: AtomicU64,
    pub hits: AtomicU64,
    pub misses: AtomicU64,
    pub callers: Mutex<BTreeMap<String, u64>>,
    /// Work that may still write. A move is not complete while the old cell has any.
    open_writes: AtomicU64,
    pub standby: StandbyLink,
    pub renewals: Renewals,
}

/// Counts as an open write while it lives.
pub struct OpenWrite(Arc<TenantState>);

impl Drop for OpenWrite {
    fn drop(&mut self) {
        self.0.open_writes.fetch_sub(1, SeqCst);
    }
}

impl TenantState {
    pub fn open_write(self: &Arc<Self>) -> OpenWrite {
        self.open_writes.fetch_add(1, SeqCst);
        OpenWrite(self.clone())
    }

    pub fn has_open_writes(&self) -> bool {
        self.open_writes.load(SeqCst) > 0
    }

    pub fn count_caller(&self, caller: String) {
        let mut callers = self.callers.lock();
        let caller =
            if callers.len() < MAX_CALLERS || callers.contains_key(&caller) { caller } else { "others".into() };
        *callers.entry(caller).or_default() += 1;
    }
}

pub fn labels(cell: CellId, tenant: &TenantName) -> Vec<Label> {
    vec![Label::new("cell", cell.to_string()), Label::new("tenant", tenant.to_string())]
}

#[derive(Default)]
pub struct Tenants(Mutex<HashMap<TenantName, Arc<TenantState>>>);

impl Tenants {
    pub fn get(&self, tenant: &TenantName) -> Option<Arc<TenantState>> {
        self.0.lock().get(tenant).cloned()
    }

    pub fn open(&self, cell: CellId, tenant: &TenantName) -> Arc<TenantState> {
        let new = || TenantState {
            counters: CallCounters::new("cellgate_cell_calls_total", labels(cell, tenant)),
            read_bytes: metrics::counter!("cellgate_cell_read_bytes_total", labels(cell, tenant)),
            written_bytes: metrics::counter!("cellgate_cell_written_bytes_total", labels(cell, tenant)),
            calls: 0.into(),
            hits: 0.into(),
            misses: 0.into(),
            callers: Mutex::default(),
            open_writes: 0.into(),
            standby: StandbyLink::default(),
            renewals: Renewals::default(),
        };
        self.0.lock().entry(tenant.clone()).or_insert_with(|| new().into()).clone()
    }
}
