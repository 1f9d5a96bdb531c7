//! The cell's dealings with topology: registering, heartbeats, ids and usage.

mod ids;
mod usage;

use std::time::{Duration, Instant};

use anyhow::bail;
use cellgate_net::{
    cluster::{REPORT_EVERY, TopologyClient, Watch},
    random,
};
use cellgate_proto::v1::{
    CellReport, GetCellSequenceInfoRequest, Phase, RegisterRequest, cluster_service_client::ClusterServiceClient,
    sequence_service_client::SequenceServiceClient,
};
use cellgate_store::Folder;
use cellgate_telemetry::SOFTWARE;
use tonic::{Code, Status};

pub use self::{ids::Ids, usage::publish_usage};
use crate::Cell;

const PATIENCE: Duration = Duration::from_secs(1);
/// A process that was just killed counts as live for a few seconds more.
const WAIT_FOR_PREDECESSOR: Duration = Duration::from_secs(4);

pub struct Membership {
    pub topology: TopologyClient,
    watch: Watch,
    registration: RegisterRequest,
}

impl Membership {
    /// Fails if topology turns the cell away. If topology is down, the cell registers later.
    pub async fn join(topology: TopologyClient, watch: Watch, folder: &Folder, ids: &Ids) -> anyhow::Result<Self> {
        let registration = RegisterRequest {
            cell: folder.cell(),
            process: random::id(),
            data_folder: folder.id().into(),
            started_at: cellgate_model::time::now(),
        };
        let membership = Self { topology, watch, registration };
        let began = Instant::now();
        loop {
            match membership.register(ids).await {
                Ok(()) => return Ok(membership),
                // A folder that has never registered does not know which ids are spent.
                Err(status) if status.code() == Code::Unavailable && ids.has_history() => return Ok(membership),
                Err(status) if status.code() == Code::Unavailable => {}
                Err(status) if status.code() == Code::AlreadyExists && began.elapsed() < WAIT_FOR_PREDECESSOR => {}
                Err(status) => bail!("{}", status.message()),
            }
            tokio::time::sleep(REPORT_EVERY / 2).await;
        }
    }

    async fn register(&self, ids: &Ids) -> Result<(), Status> {
        let register =
            |channel| async move { ClusterServiceClient::new(channel).register(self.registration.clone()).await };
        ids.exclude(self.topology.call(3 * PATIENCE, register).await?.used_ids)
            .map_err(|error| Status::internal(format!("{error:#}")))?;
        let ask = |channel| async move {
            SequenceServiceClient::new(channel).get_cell_sequence_info(GetCellSequenceInfoRequest::default()).await
        };
        let info = self.topology.call(PATIENCE, ask).await?;
        let ranges: Vec<_> = info.ranges.iter().map(ToString::to_string).collect();
        tracing::info!(cell = info.cell, ids = ranges.join(", "), "registered");
        Ok(())
    }

    async fn beat(&self, cell: &Cell, phase: Phase) -> Result<(), Status> {
        let disk = cell.store.disk();
        let report = &CellReport {
            cell: cell.id,
            process: self.registration.process.clone(),
            software: SOFTWARE.into(),
            applied: Some(self.watch.saved.borrow().clone()),
            stored_bytes: disk.stored_bytes,
            capacity_bytes: disk.capacity_bytes,
            disk_free_bytes: disk.free_bytes,
            used_ids: cell.ids.used(),
            phase: phase.into(),
            progress: cell.federation.progress(),
            trouble: disk.trouble.unwrap_or_default(),
        };
        self.topology
            .call(PATIENCE, |channel| async move { ClusterServiceClient::new(channel).heartbeat(report.clone()).await })
            .await
            .map(drop)
    }

    /// Returns only if another process has taken the cell over.
    pub async fn keep_beating(&self, cell: &Cell) -> anyhow::Result<()> {
        let mut saved = self.watch.saved.clone();
        loop {
            let outcome = match self.beat(cell, Phase::Serving).await {
                Err(status) if status.code() == Code::NotFound => self.register(&cell.ids).await,
                outcome => outcome,
            };
            if let Some(status) = outcome.err().filter(|status| status.code() == Code::AlreadyExists) {
                bail!("{}", status.message());
            }
            // News goes out at once, since a move or a rotation is waiting for it.
            tokio::select! {
                () = tokio::time::sleep(REPORT_EVERY) => {}
                () = cell.federation.progressed() => {}
                Ok(()) = saved.changed() => {}
            }
        }
    }

    /// Routers learn of a stop from the connection too, so this may fail.
    pub async fn announce(&self, cell: &Cell, phase: Phase) {
        let _ = tokio::time::timeout(PATIENCE, self.beat(cell, phase)).await;
    }
}
