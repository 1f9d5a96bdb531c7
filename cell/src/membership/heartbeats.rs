//! Tells topology that the cell lives, how full it is, and how far its replication tasks are.

use std::{sync::Arc, time::Duration};

use anyhow::bail;
use cellgate_cache::Caches;
use cellgate_model::time::clock::machine_now;
use cellgate_net::cluster::{REPORT_EVERY, clock};
use cellgate_proto::v1::{CellReport, Phase, cluster_service_client::ClusterServiceClient};
use cellgate_telemetry::SOFTWARE;
use tonic::{Code, Status};

use super::Registration;
use crate::replication::ProgressTable;

const TIMEOUT: Duration = Duration::from_secs(1);

/// Sends a registered cell's heartbeats.
pub struct Heartbeats {
    registration: Registration,
    caches: Arc<Caches>,
    progress: Arc<ProgressTable>,
}

impl Heartbeats {
    pub fn new(registration: Registration, caches: Arc<Caches>, progress: Arc<ProgressTable>) -> Self {
        Self { registration, caches, progress }
    }

    /// Returns only if another process has taken the cell over.
    pub async fn keep_beating(&self) -> anyhow::Result<()> {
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

    fn report(&self, phase: Phase) -> CellReport {
        let Registration { cell, process, watch, ids, .. } = &self.registration;
        let disk = self.caches.disk();
        CellReport {
            cell: cell.get(),
            process: process.clone(),
            software: SOFTWARE.into(),
            applied: Some((&*watch.saved.borrow()).into()),
            stored_bytes: disk.stored_bytes,
            capacity_bytes: disk.capacity_bytes,
            disk_free_bytes: disk.free_bytes,
            used_ids: ids.used().iter().map(Into::into).collect(),
            holdings: None,
            phase: phase.into(),
            progress: self.progress.report().iter().map(Into::into).collect(),
            machine_time: machine_now().millis(),
            trouble: disk.trouble.unwrap_or_default(),
        }
    }
}
