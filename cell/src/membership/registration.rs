//! Claims a cell's id for this process, and tells topology whether the store still holds all that it did.

use std::{
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::bail;
use cellgate_cache::Harm;
use cellgate_model::{Generation, Snapshot, Timestamp, sequence::Range};
use cellgate_net::{
    backoff::Backoff,
    cluster::{REPORT_EVERY, TopologyClient, Watch},
    random,
};
use cellgate_proto::v1::{
    GetCellSequenceInfoRequest, RegisterRequest, cluster_service_client::ClusterServiceClient,
    sequence_service_client::SequenceServiceClient,
};
use cellgate_store::{Folder, Holding};
use parking_lot::Mutex;
use tonic::{Code, Status};

use super::{folder_id, inventory::Inventories};
use crate::{ids::Ids, node::Node};

const REGISTER_TIMEOUT: Duration = Duration::from_secs(3);
const RANGES_TIMEOUT: Duration = Duration::from_secs(1);
/// A process that was just killed counts as live for a few seconds more.
const WAIT_FOR_PREDECESSOR: Duration = Duration::from_secs(4);
/// How long a start waits for each of these: that topology takes its inventory, and that the snapshot follows from it.
const WAIT_FOR_PLACEMENTS: Duration = Duration::from_secs(4);

/// This process, as topology knows it.
pub struct Registration {
    pub(super) node: Node,
    /// Random for each start.
    pub(super) process: String,
    pub(super) topology: TopologyClient,
    pub(super) watch: Watch,
    pub(super) ids: Arc<Ids>,
    data_dir: PathBuf,
    data_folder: String,
    started_at: Timestamp,
    /// Whether topology answered when the process started.
    has_joined: bool,
    /// `None` until the store is open.
    inventories: Mutex<Option<Inventories>>,
}

impl Registration {
    /// Fails if topology turns the cell away. If topology is down, the cell registers later.
    pub async fn join(
        node: Node,
        topology: TopologyClient,
        watch: Watch,
        folder: &Folder,
        ids: Arc<Ids>,
    ) -> anyhow::Result<Self> {
        let mut this = Self {
            node,
            process: random::id(),
            topology,
            watch,
            ids,
            data_dir: folder.path().into(),
            data_folder: folder_id::of(folder)?,
            started_at: Timestamp::now(),
            has_joined: false,
            inventories: None.into(),
        };
        let began = Instant::now();
        let mut backoff = Backoff::new(REPORT_EVERY / 4, REPORT_EVERY);
        while let Err(status) = this.register().await {
            match status.code() {
                Code::Unavailable if this.ids.has_history() => return Ok(this),
                // A folder that has never registered does not know which ids are spent.
                Code::Unavailable => {}
                Code::AlreadyExists if began.elapsed() < WAIT_FOR_PREDECESSOR => {}
                _ => bail!("{}", status.message()),
            }
            backoff.pause().await;
        }
        this.has_joined = true;
        Ok(this)
    }

    /// Says what the store held when it opened. Returns once the snapshot says where to get what it may lack.
    pub async fn give_inventory(&self, holdings: &[Holding], harm: Harm) -> anyhow::Result<()> {
        *self.inventories.lock() = Some(Inventories::begin(&self.data_dir, &self.process, holdings, harm));
        if !self.has_joined {
            return Ok(());
        }
        let began = Instant::now();
        let mut backoff = Backoff::new(REPORT_EVERY / 4, REPORT_EVERY);
        while let Err(status) = self.send().await {
            match status.code() {
                Code::Unavailable if began.elapsed() >= WAIT_FOR_PLACEMENTS => return Ok(()),
                Code::Unavailable => backoff.pause().await,
                _ => bail!("{}", status.message()),
            }
        }
        let is_up_to_date = |snapshot: &Snapshot| {
            let mut tenants = self.node.generations.get().into_iter().flat_map(|generations| generations.keys());
            tenants.all(|tenant| snapshot.tenants.get(tenant).is_some_and(|record| self.node.is_confirmed(record)))
        };
        self.node.snapshots.wait_for(WAIT_FOR_PLACEMENTS, is_up_to_date).await;
        Ok(())
    }

    pub(super) fn owes_inventory(&self, harm: Harm) -> bool {
        self.inventories.lock().as_mut().is_some_and(|inventories| inventories.is_due(harm, Instant::now()))
    }

    /// Once the store is closed. Blocks.
    pub fn seal(&self, holdings: &[Holding], harm: Harm) {
        if let Some(inventories) = &*self.inventories.lock() {
            inventories.seal(holdings, harm);
        }
    }

    pub(super) async fn register(&self) -> Result<(), Status> {
        self.send().await?;
        let ask = |channel| async move {
            SequenceServiceClient::new(channel).get_cell_sequence_info(GetCellSequenceInfoRequest::default()).await
        };
        let info = self.topology.call(RANGES_TIMEOUT, ask).await?;
        let ranges: Vec<_> = info.ranges.into_iter().map(|range| Range::from(range).to_string()).collect();
        tracing::info!(cell = info.cell, ids = ranges.join(", "), "registered");
        Ok(())
    }

    /// Makes one registration, with the latest inventory if there is one yet.
    pub(super) async fn send(&self) -> Result<(), Status> {
        let request = &RegisterRequest {
            cell: self.node.id.get(),
            process: self.process.clone(),
            data_folder: self.data_folder.clone(),
            started_at: self.started_at.millis(),
            inventory: self.inventories.lock().as_ref().map(|inventories| inventories.latest().clone()),
        };
        let register = |channel| async move { ClusterServiceClient::new(channel).register(request.clone()).await };
        let answer = self.topology.call(REGISTER_TIMEOUT, register).await?;
        let spent = answer.used_ids.into_iter().map(Range::from).collect();
        self.ids.exclude(spent).map_err(|error| Status::internal(format!("{error:#}")))?;

        let Some(sent) = &request.inventory else { return Ok(()) };
        if let Some(inventories) = &mut *self.inventories.lock() {
            inventories.note_taken(sent);
        }
        let named = |(tenant, generation): (String, u64)| Some((tenant.parse().ok()?, Generation(generation)));
        self.node.generations.get_or_init(|| answer.generations.into_iter().filter_map(named).collect());
        Ok(())
    }
}
