//! What a cell does toward topology and nothing else: it registers, watches and sends heartbeats.

use std::time::Duration;

use cellgate_load::{for_each, on_own_thread};
use cellgate_model::time;
use cellgate_net::{
    cluster::{REPORT_EVERY, TopologyClient},
    random,
    shutdown::Shutdown,
    tls::Identity,
};
use cellgate_proto::{
    GIB,
    v1::{CellReport, RegisterRequest, Version, WatchRequest, cluster_service_client::ClusterServiceClient},
};
use cellgate_telemetry::SOFTWARE;
use tokio::sync::{oneshot, watch};
use tokio_util::sync::DropGuard;

use crate::{cluster::Cluster, process::until};

const TIMEOUT: Duration = Duration::from_secs(5);

/// Returns once every cell holds a snapshot and has been heard. They run until the guard is dropped.
pub async fn start(cluster: &Cluster, cells: u32) -> anyhow::Result<DropGuard> {
    let identity = |id| Identity::load(&cluster.folder.identity(&format!("cell-{id}")), None);
    let identities = (1..=cells).map(identity).collect::<anyhow::Result<Vec<_>>>()?;
    let (addresses, shutdown) = ([cluster.address.clone()], Shutdown::new());
    let (guard, (joined, outcome)) = (shutdown.clone().drop_guard(), oneshot::channel());
    tokio::spawn(on_own_thread(async move || {
        let join = async |(id, identity)| join(id, TopologyClient::new(&addresses, &identity)).await;
        let _ = joined.send(for_each((1..).zip(identities), 16, join).await);
        shutdown.cancelled().await;
        Ok(())
    }));
    outcome.await?.map(|()| guard)
}

async fn join(cell: u32, topology: TopologyClient) -> anyhow::Result<()> {
    let request = &RegisterRequest {
        cell,
        process: random::id(),
        data_folder: random::id(),
        started_at: time::now(),
        inventory: None,
    };
    let register = |channel| async move { ClusterServiceClient::new(channel).register(request.clone()).await };
    until("a cell is registered", async || Ok(topology.call(TIMEOUT, register).await?)).await?;
    let (held, mut applied) = watch::channel(Version::default());
    tokio::task::spawn_local(keep_watching(topology.clone(), held));
    applied.changed().await?;
    let process = request.process.clone();
    let beat = async move || {
        let report = &CellReport {
            cell,
            process: process.clone(),
            software: SOFTWARE.into(),
            applied: Some(applied.borrow().clone()),
            capacity_bytes: 500 * GIB,
            disk_free_bytes: 500 * GIB,
            ..CellReport::default()
        };
        let send = |channel| async move { ClusterServiceClient::new(channel).heartbeat(report.clone()).await };
        let _ = topology.call(TIMEOUT, send).await;
    };
    beat().await;
    tokio::task::spawn_local(async move {
        loop {
            tokio::time::sleep(REPORT_EVERY).await;
            beat().await;
        }
    });
    Ok(())
}

async fn keep_watching(topology: TopologyClient, held: watch::Sender<Version>) {
    loop {
        let request = &WatchRequest { have: Some(held.borrow().clone()) };
        let watch = |channel| async move { ClusterServiceClient::new(channel).watch(request.clone()).await };
        if let Ok(mut updates) = topology.call(TIMEOUT, watch).await {
            while let Ok(Some(update)) = updates.message().await {
                if !update.more {
                    held.send_replace(update.version.unwrap_or_default());
                }
            }
        }
        tokio::time::sleep(REPORT_EVERY).await;
    }
}
