//! The cell's check of itself: a write to the tenant `system`, and the time until it is a hit.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use cellgate_model::TenantName;
use cellgate_proto::{DigestFunction, Refusal, v1::Tenant};
use cellgate_store::{Key, Kind, Origin, Touch};
use parking_lot::Mutex;
use tonic::Code;

use crate::{Cell, cache::Cache, session::Session};

const EVERY: Duration = Duration::from_secs(5);
const PATIENCE: Duration = Duration::from_secs(20);
const CONTENT: Bytes = Bytes::from_static(b"cellgate probe");

#[derive(Default)]
pub struct Probe(Mutex<Option<Refusal>>);

impl Probe {
    /// A full disk leaves the cell ready, since reads go on.
    pub fn readiness(&self) -> Result<(), String> {
        let fault = self.0.lock().clone().filter(|fault| fault.code != Code::ResourceExhausted);
        fault.map_or(Ok(()), |fault| Err(format!("the probe failed: {fault}")))
    }
}

async fn write_and_hit(cell: &Arc<Cell>) -> Result<(), Refusal> {
    let record = Arc::new(Tenant { name: TenantName::SYSTEM.into(), ..Tenant::default() });
    let cache = Cache::new(&Session::own(cell, cell.snapshots.load(), record)?, TenantName::SYSTEM);
    let key = Key { kind: Kind::Value, hash: DigestFunction::Sha256.digest(&CONTENT).hash };
    let earlier = cache.find_one(key.into(), Touch::None).await?.and_then(|found| found.value);
    cache.session.store.put_value(key, cache.stage(DigestFunction::Sha256, CONTENT).await?, Origin::default()).await?;
    match cache.find_one(key.into(), Touch::None).await? {
        Some(found) if found.value != earlier && cache.read_value(&found).await? == Some(CONTENT) => Ok(()),
        _ => Err(Refusal::internal("what it wrote did not read back")),
    }
}

pub async fn run_once(cell: &Arc<Cell>) {
    let started = Instant::now();
    let outcome = tokio::time::timeout(PATIENCE, write_and_hit(cell)).await;
    let fault = outcome.unwrap_or_else(|_| Err(Refusal::deadline("the store does not answer"))).err();
    let id = cell.id.to_string();
    metrics::gauge!("cellgate_cell_probe_success", "cell" => id.clone()).set(u8::from(fault.is_none()));
    metrics::gauge!("cellgate_cell_probe_duration_seconds", "cell" => id).set(started.elapsed());
    *cell.probe.0.lock() = fault;
}

pub async fn keep_running(cell: Arc<Cell>) {
    loop {
        tokio::time::sleep(EVERY).await;
        run_once(&cell).await;
    }
}
