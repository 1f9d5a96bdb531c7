//! The snapshot that a process works under, and the news of each later one.

use std::{sync::Arc, time::Duration};

use arc_swap::ArcSwap;
use cellgate_model::Snapshot;
use tokio::sync::watch;

/// The latest snapshot, readable from any thread without a lock.
#[derive(Clone)]
pub struct Snapshots(Arc<Inner>);

struct Inner {
    latest: ArcSwap<Snapshot>,
    changed: watch::Sender<()>,
}

impl Snapshots {
    pub fn new(first: Snapshot) -> Self {
        Self(Arc::new(Inner { latest: ArcSwap::from_pointee(first), changed: watch::Sender::new(()) }))
    }

    pub fn load(&self) -> Arc<Snapshot> {
        self.0.latest.load_full()
    }

    /// Cheaper than `load`.
    pub fn is_current(&self, snapshot: &Arc<Snapshot>) -> bool {
        Arc::ptr_eq(&self.0.latest.load(), snapshot)
    }

    /// The first snapshot that `is_awaited`, or the latest one after `timeout`.
    pub async fn wait_for(&self, timeout: Duration, is_awaited: impl Fn(&Snapshot) -> bool) -> Arc<Snapshot> {
        let mut changes = self.changes();
        let _ = tokio::time::timeout(timeout, changes.wait_for(|()| is_awaited(&self.load()))).await;
        self.load()
    }

    /// Marked as changed by each snapshot after this call.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.0.changed.subscribe()
    }

    pub fn publish(&self, snapshot: Arc<Snapshot>) {
        self.0.latest.store(snapshot);
        self.0.changed.send_replace(());
    }
}
