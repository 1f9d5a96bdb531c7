//! Tells topology that the cell lives, how full it is, and how far its replication tasks are.

use std::{sync::Arc, time::Duration};

use anyhow::bail;
use cellgate_cache::Caches;
use cellgate_model::time::clock::machine_now;
use cellgate_net::cluster::{REPORT_EVERY, clock};
use cellgate_proto::v1::{CellReport, Holding, Holdings, Phase, cluster_service_client::ClusterServiceClient};
use cellgate_telemetry::SOFTWARE;
use tonic::{Code, Status};

use super::Registration;
use crate::replication::ProgressTable;

const TIMEOUT: Duration = Duration::from_secs(1);
/// In one heartbeat. The others follow once topology has taken these in.
const MAX_HOLDINGS: usize = 10_000;

/// Sends a registered cell's heartbeats.
pub struct Heartbeats {
    registration: Arc<Registration>,
    caches: Arc<Caches>,
    progress: Arc<ProgressTable>,
}

impl Heartbeats {
    pub fn new(registration: Arc<Registration>, caches: Arc<Caches>, progress: Arc<ProgressTable>) -> Self {
        Self { registration, caches, progress }
    }

    /// Returns only if another process has taken the cell over.
    pub async fn keep_beating(&self) -> anyhow::Result<()> {
        tokio::select! {
            outcome = self.beat_regularly() => outcome,
            outcome = self.give_inventories() => outcome,
        }
    }

    /// An inventory waits for topology's database, which must not hold up the heartbeats.
    async fn give_inventories(&self) -> anyhow::Result<()> {
        loop {
            tokio::time::sleep(REPORT_EVERY).await;
            if self.registration.owes_inventory(self.caches.harm()) {
                // The heartbeats show why this failed, if that matters.
                let _ = self.registration.send().await;
            }
        }
    }

    async fn beat_regularly(&self) -> anyhow::Result<()> {
        let mut saved = self.registration.watch.saved.clone();
        loop {
            let outcome = match self.beat(Phase::Serving).await {
                Err(status) if status.code() == Code::NotFound => self.registration.register().await,
                outcome => outcome,
            };
            if let Err(status) = outcome
                && status.code() == Code::AlreadyExists
            {
                bail!("{}", status.message());
            }
            clock::watch_skew();
            // News goes out at once, since a move or a rotation is waiting for it.
            tokio::select! {
                () = tokio::time::sleep(REPORT_EVERY) => {}
                () = self.progress.has_news() => {}
                Ok(()) = saved.changed() => {}
            }
        }
    }

    /// Routers learn of a stop from the connection too, so this may fail.
    pub async fn announce(&self, phase: Phase) {
        let _ = tokio::time::timeout(TIMEOUT, self.beat(phase)).await;
    }

    async fn beat(&self, phase: Phase) -> Result<(), Status> {
        let report = &self.report(phase);
        let send = |channel| async move { ClusterServiceClient::new(channel).heartbeat(report.clone()).await };
        self.registration.topology.call(TIMEOUT, send).await?;
        Ok(())
    }

    /// The copies that topology does not seem to know of as they are.
    fn unexplained_holdings(&self) -> Holdings {
        let snapshot = self.registration.node.snapshots.load();
        let mut holdings = self.caches.holdings();
        holdings.retain(|holding| match snapshot.tenants.get(&holding.tenant) {
            Some(record) => holding.purge_mark > record.purge_mark,
            None => holding.entries > 0,
        });
        let copies = holdings.iter().take(MAX_HOLDINGS);
        let copies = copies.map(|copy| Holding { tenant: copy.tenant.to_string(), purge_mark: copy.purge_mark.0 });
        Holdings { copies: copies.collect() }
    }

    fn report(&self, phase: Phase) -> CellReport {
        let Registration { node, process, watch, ids, .. } = &*self.registration;
        let disk = self.caches.disk();
        CellReport {
            cell: node.id.get(),
            process: process.clone(),
            software: SOFTWARE.into(),
            applied: Some((&*watch.saved.borrow()).into()),
            stored_bytes: disk.stored_bytes,
            capacity_bytes: disk.capacity_bytes,
            disk_free_bytes: disk.free_bytes,
            used_ids: ids.used().iter().map(Into::into).collect(),
            holdings: Some(self.unexplained_holdings()),
            phase: phase.into(),
            progress: self.progress.report().iter().map(Into::into).collect(),
            machine_time: machine_now().millis(),
            trouble: disk.trouble.unwrap_or_default(),
        }
    }
}
