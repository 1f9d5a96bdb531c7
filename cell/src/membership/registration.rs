//! Claims a cell's id for this process.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::bail;
use cellgate_model::{CellId, Timestamp, sequence::Range};
use cellgate_net::{
    backoff::Backoff,
    cluster::{REPORT_EVERY, TopologyClient, Watch},
    random,
};
use cellgate_proto::v1::{
    GetCellSequenceInfoRequest, RegisterRequest, cluster_service_client::ClusterServiceClient,
    sequence_service_client::SequenceServiceClient,
};
use cellgate_store::Folder;
use tonic::{Code, Status};

use crate::ids::Ids;

const REGISTER_TIMEOUT: Duration = Duration::from_secs(3);
const RANGES_TIMEOUT: Duration = Duration::from_secs(1);
/// A process that was just killed counts as live for a few seconds more.
const WAIT_FOR_PREDECESSOR: Duration = Duration::from_secs(4);

/// This process, as topology knows it.
pub struct Registration {
    pub(super) cell: CellId,
    /// Random for each start.
    pub(super) process: String,
    pub(super) topology: TopologyClient,
    pub(super) watch: Watch,
    pub(super) ids: Arc<Ids>,
    data_folder: String,
    started_at: Timestamp,
}

impl Registration {
    /// Fails if topology turns the cell away. If topology is down, the cell registers later.
    pub async fn join(
        cell: CellId,
        topology: TopologyClient,
        watch: Watch,
        folder: &Folder,
        ids: Arc<Ids>,
    ) -> anyhow::Result<Self> {
        let data_folder = folder.id().into();
        let this =
            Self { cell, process: random::id(), topology, watch, ids, data_folder, started_at: Timestamp::now() };
        let began = Instant::now();
        let mut backoff = Backoff::new(REPORT_EVERY / 4, REPORT_EVERY);
        while let Err(status) = this.register().await {
            match status.code() {
                Code::Unavailable if this.ids.has_history() => break,
                // A folder that has never registered does not know which ids are spent.
                Code::Unavailable => {}
                Code::AlreadyExists if began.elapsed() < WAIT_FOR_PREDECESSOR => {}
                _ => bail!("{}", status.message()),
            }
            backoff.pause().await;
        }
        Ok(this)
    }

    pub(super) async fn register(&self) -> Result<(), Status> {
        let request = &RegisterRequest {
            cell: self.cell.get(),
            process: self.process.clone(),
            data_folder: self.data_folder.clone(),
            started_at: self.started_at.millis(),
            inventory: None,
        };
        let register = |channel| async move { ClusterServiceClient::new(channel).register(request.clone()).await };
        let spent = self.topology.call(REGISTER_TIMEOUT, register).await?.used_ids;
        let spent = spent.into_iter().map(Range::from).collect();
        self.ids.exclude(spent).map_err(|error| Status::internal(format!("{error:#}")))?;

        let ask = |channel| async move {
            SequenceServiceClient::new(channel).get_cell_sequence_info(GetCellSequenceInfoRequest::default()).await
        };
        let info = self.topology.call(RANGES_TIMEOUT, ask).await?;
        let ranges: Vec<_> = info.ranges.into_iter().map(|range| Range::from(range).to_string()).collect();
        tracing::info!(cell = info.cell, ids = ranges.join(", "), "registered");
        Ok(())
    }
}
