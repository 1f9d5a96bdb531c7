//! Follows topology's snapshot, and never makes a call wait for it.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use anyhow::bail;
use cellgate_model::{Snapshot, Update, Version};
use cellgate_proto::v1::{WatchRequest, cluster_service_client::ClusterServiceClient};
use tokio::sync::watch;
use tonic::{Code, Status};

use super::{TopologyClient, revocations, saved};
use crate::{backoff::Backoff, snapshots::Snapshots};

const FIRST_PAUSE: Duration = Duration::from_millis(100);
/// Short, since a takeover reaches this process only once it follows topology again.
const LONGEST_PAUSE: Duration = Duration::from_millis(500);
/// How long a start waits for a fresh snapshot before it serves from the saved one.
const PREFER_FRESH: Duration = Duration::from_secs(1);

/// Keeps `snapshots` up to date for as long as it lives.
pub struct Watch {
    pub snapshots: Snapshots,
    /// The latest version that was saved, or failed to be: a full disk must not hold up a rollout.
    pub saved: watch::Receiver<Version>,
    _task: tokio_util::task::AbortOnDropHandle<()>,
}

struct Follower {
    topology: TopologyClient,
    path: PathBuf,
    snapshots: Snapshots,
    saved: watch::Sender<Version>,
    /// `Ok` once topology has answered; otherwise its last refusal.
    contact: watch::Sender<Option<Result<(), Status>>>,
}

impl Watch {
    /// Returns once there is a snapshot. Fails if topology turns this process away.
    pub async fn start(topology: TopologyClient, state_dir: &Path) -> anyhow::Result<Self> {
        let path = state_dir.join("snapshot");
        let from_disk = saved::read(&path).unwrap_or_else(|error| {
            tracing::warn!("ignoring {}: {error:#}", path.display());
            None
        });
        let has_saved = from_disk.is_some();
        let snapshots = Snapshots::new(from_disk.unwrap_or_default());
        let (saved_sender, saved) = watch::channel(snapshots.load().version.clone());
        let (contact_sender, mut contact) = watch::channel(None);
        let follower =
            Follower { topology, path, snapshots: snapshots.clone(), saved: saved_sender, contact: contact_sender };
        let task = tokio_util::task::AbortOnDropHandle::new(tokio::spawn(follower.run()));

        let is_final = |status: &Status| matches!(status.code(), Code::PermissionDenied | Code::NotFound);
        let settled = contact.wait_for(|contact| match contact {
            Some(Err(status)) => has_saved || is_final(status),
            other => other.is_some(),
        });
        let _ = tokio::time::timeout(if has_saved { PREFER_FRESH } else { Duration::MAX }, settled).await;
        match &*contact.borrow() {
            Some(Ok(())) => {}
            Some(Err(status)) if is_final(status) => bail!("{}", status.message()),
            _ => tracing::warn!("serving from the saved snapshot until topology answers"),
        }
        Ok(Self { snapshots, saved, _task: task })
    }
}

impl Follower {
    async fn run(self) {
        let connected = metrics::gauge!("cellgate_topology_connected");
        let mut backoff = Backoff::new(FIRST_PAUSE, LONGEST_PAUSE);
        loop {
            let status =
                self.follow(&connected).await.err().unwrap_or_else(|| Status::unavailable("topology is stopping"));
            connected.set(0);
            let is_news = !matches!(&*self.contact.borrow(), Some(Err(last)) if last.message() == status.message());
            if is_news {
                tracing::warn!("not following topology, and will keep trying: {}", status.message());
            }
            if let Some(Ok(())) = self.contact.send_replace(Some(Err(status))) {
                backoff.reset();
            }
            backoff.pause().await;
        }
    }

    async fn follow(&self, connected: &metrics::Gauge) -> Result<(), Status> {
        let request = &WatchRequest { have: Some((&self.snapshots.load().version).into()) };
        let open = |channel| async move {
            ClusterServiceClient::new(channel).max_decoding_message_size(usize::MAX).watch(request.clone()).await
        };
        let mut updates = self.topology.call(Duration::from_secs(5), open).await?;
        let mut partial: Option<Snapshot> = None;
        while let Some(update) = updates.message().await? {
            let mut next = partial.take().unwrap_or_else(|| Snapshot::clone(&self.snapshots.load()));
            let more = update.more;
            next.apply(Update::try_from(update).map_err(|error| Status::internal(error.to_string()))?);
            if more || revocations::hand_back(&self.topology, &self.snapshots.load(), &next).await? {
                partial = Some(next);
                continue;
            }
            let next = Arc::new(next);
            self.snapshots.publish(next.clone());
            connected.set(1);
            metrics::gauge!("cellgate_snapshot_version").set(next.version.number as f64);
            let (path, version) = (self.path.clone(), next.version.clone());
            if let Ok(Err(error)) = tokio::task::spawn_blocking(move || saved::write(&path, &next)).await {
                tracing::warn!("cannot save the snapshot: {error:#}");
            }
            self.saved.send_replace(version);
            if let Some(Err(_)) = self.contact.send_replace(Some(Ok(()))) {
                tracing::info!("following topology");
            }
        }
        Ok(())
    }
}
