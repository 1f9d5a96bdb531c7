//! The cell's check of itself: a write to the tenant `system`, and the time until it is a hit.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use cellgate_cache::{Caches, Writer};
use cellgate_model::{Tenant, TenantName};
use cellgate_proto::{DigestFunction, Refusal};
use cellgate_store::{Key, Kind, Origin, Touch};
use parking_lot::Mutex;
use tonic::Code;

use crate::{node::Node, replication::Replication};

const EVERY: Duration = Duration::from_secs(5);
const TIMEOUT: Duration = Duration::from_secs(20);
const CONTENT: Bytes = Bytes::from_static(b"cellgate probe");

/// Says whether the cell is ready for calls.
pub struct Probe {
    node: Node,
    caches: Arc<Caches>,
    replication: Arc<Replication>,
    /// Of the latest run.
    fault: Mutex<Option<Refusal>>,
}

impl Probe {
    pub fn new(node: Node, caches: Arc<Caches>, replication: Arc<Replication>) -> Self {
        Self { node, caches, replication, fault: Mutex::default() }
    }

    pub fn readiness(&self) -> Result<(), String> {
        if self.node.stopping.is_cancelled() {
            return Err("draining".into());
        }
        match &*self.fault.lock() {
            // A full disk leaves the cell ready, since reads go on.
            Some(fault) if fault.code != Code::ResourceExhausted => Err(format!("the probe failed: {fault}")),
            _ => Ok(()),
        }
    }

    pub async fn keep_running(self: Arc<Self>) {
        loop {
            tokio::time::sleep(EVERY).await;
            self.run_once().await;
        }
    }

    pub async fn run_once(&self) {
        let started = Instant::now();
        let fault = match tokio::time::timeout(TIMEOUT, self.write_and_hit()).await {
            Ok(outcome) => outcome.err(),
            Err(_) => Some(Refusal::deadline("the store does not answer")),
        };
        let labels = [("cell", self.node.id.to_string())];
        metrics::gauge!("cellgate_cell_probe_success", &labels).set(u8::from(fault.is_none()));
        metrics::gauge!("cellgate_cell_probe_duration_seconds", &labels).set(started.elapsed());
        *self.fault.lock() = fault;
    }

    async fn write_and_hit(&self) -> Result<(), Refusal> {
        let snapshot = self.node.snapshots.load();
        let record = Arc::new(Tenant::new(TenantName::system()));
        let hooks = self.replication.hooks(&snapshot, &record);
        let writer = Writer::begin(&self.caches.open_own(snapshot, record, hooks)?)?;

        let key = Key { kind: Kind::Value, hash: DigestFunction::Sha256.digest(&CONTENT).hash };
        let earlier = writer.find_one(key.into(), Touch::None).await?.and_then(|found| found.value);
        writer.put_value(key, CONTENT, Origin::default()).await?;
        match writer.find_one(key.into(), Touch::None).await? {
            Some(found)
                if found.value != earlier
                    && writer.read_value(&found).await?.is_some_and(|value| value.bytes == CONTENT) =>
            {
                Ok(())
            }
            _ => Err(Refusal::internal("what it wrote did not read back")),
        }
    }
}
