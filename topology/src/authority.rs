//! One replica's copy of the state, kept level with the database.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use arc_swap::ArcSwap;
use cellgate_model::token::Secret;
use cellgate_net::{shutdown::Shutdown, tls::Identity};
use cellgate_proto::v1::{Version, record::Kind};
use parking_lot::Mutex;
use tokio::sync::{Notify, broadcast};
use tonic::Status;

use crate::{
    database::Database,
    pki::Ca,
    reconcile,
    replicas::Replicas,
    state::{Change, Delta, Draft, State},
    tracker::HeartbeatTracker,
};

/// Deltas that a watcher may be behind before it is sent everything again.
const BACKLOG: usize = 1024;
/// How long a change waits to be confirmed. A process that takes longer is cut off, and gets it when it is back.
const PROPAGATION: Duration = Duration::from_secs(3);

/// Holds the state, and is the one way to change it.
pub struct Authority {
    pub database: Database,
    pub secret: Secret,
    pub ca: Arc<Ca>,
    pub identity: Identity,
    pub tracker: HeartbeatTracker,
    pub replicas: Replicas,
    /// Why this replica's config.toml is not in force, if it is not.
    pub config_error: Mutex<Option<String>>,
    /// Wakes the reconciler.
    pub wake_reconciler: Notify,
    pub stopping: Shutdown,
    state: ArcSwap<State>,
    turn: tokio::sync::Mutex<()>,
    deltas: broadcast::Sender<Arc<Delta>>,
}

impl Authority {
    pub async fn start(
        database: Database,
        secret: Secret,
        ca: Arc<Ca>,
        identity: Identity,
        stopping: Shutdown,
    ) -> anyhow::Result<Arc<Self>> {
        let authority = Arc::new(Self {
            database,
            secret,
            ca,
            identity,
            tracker: HeartbeatTracker::default(),
            replicas: Replicas::default(),
            config_error: None.into(),
            wake_reconciler: Notify::new(),
            stopping,
            state: ArcSwap::default(),
            turn: ().into(),
            deltas: broadcast::Sender::new(BACKLOG),
        });
        let first = authority.change(|draft| Ok(reconcile::secrets::ensure_epoch(draft))).await;
        if first.map_err(|status| anyhow::anyhow!("{}", status.message()))? {
            authority.tracker.expect_nobody();
        }
        Ok(authority)
    }

    pub fn state(&self) -> Arc<State> {
        self.state.load_full()
    }

    /// Subscribe first and read the state then, so that no change falls between.
    pub fn subscribe(&self) -> broadcast::Receiver<Arc<Delta>> {
        self.deltas.subscribe()
    }

    fn publish(&self, mut state: State, delta: Delta) {
        state.shared.version = delta.version.clone();
        metrics::gauge!("cellgate_topology_version").set(delta.version.number as f64);
        self.state.store(Arc::new(state));
        let _ = self.deltas.send(Arc::new(delta));
        self.wake_reconciler.notify_one();
    }

    /// Takes in what other replicas have committed.
    pub async fn sync(&self) -> Result<(), Status> {
        let _turn = self.turn.lock().await;
        self.catch_up().await
    }

    async fn catch_up(&self) -> Result<(), Status> {
        let known = self.state();
        let Some(update) = self.database.records_since(&known.shared.version).await? else { return Ok(()) };
        let mut state = if update.is_everything { State::default() } else { State::clone(&known) };
        let changes: Vec<_> =
            update.records.into_iter().map(|(kind, is_removal)| state.apply(kind, is_removal)).collect();
        self.publish(state, Delta { version: update.version, changes: (!update.is_everything).then_some(changes) });
        Ok(())
    }

    /// Runs `decide` on the latest state and commits the result, again if another replica was quicker.
    pub async fn change<T>(&self, mut decide: impl FnMut(&mut Draft) -> Result<T, Status>) -> Result<T, Status> {
        let _turn = self.turn.lock().await;
        loop {
            self.catch_up().await?;
            let mut draft = Draft::of(&self.state());
            let answer = decide(&mut draft)?;
            let (state, changes) = draft.finish();
            if changes.is_empty() {
                return Ok(answer);
            }
            let version = Version { number: state.shared.version.number + 1, ..state.shared.version.clone() };
            if self.database.commit(&version, &changes).await? {
                changes.iter().for_each(count_takeover);
                self.publish(state, Delta { version, changes: Some(changes) });
                return Ok(answer);
            }
        }
    }

    /// Waits until every live router, and with `cells_too` every live cell, holds the present state.
    pub async fn await_propagation(&self, cells_too: bool) {
        let (version, began) = (self.state().shared.version.clone(), Instant::now());
        let all_hold = || {
            self.tracker.is_settled()
                && self.tracker.routers_hold(&version)
                && (!cells_too || self.tracker.cells_hold(&version))
        };
        while !all_hold() && began.elapsed() < PROPAGATION {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }

    /// Lets the other replicas know at once that this one no longer stands for its config.toml.
    pub async fn leave(&self) {
        let _ = self.database.forget_replica(self.replicas.own_id()).await;
        self.database.close().await;
    }
}

/// Of a change that this replica has committed.
fn count_takeover(change: &Change) {
    if let (Some(Kind::Tenant(old)), Some(Kind::Tenant(new))) = (&change.old, &change.new)
        && let (from, to) = (old.placed().owner, new.placed().owner)
        && from != to
        && from != 0
        && new.placed().failed_owner == from
    {
        tracing::warn!(tenant = new.name, "cell {to} takes over from cell {from}");
        metrics::counter!("cellgate_topology_takeovers_total", "mode" => if new.has_sync_standby() { "sync" } else { "async" }).increment(1);
    }
}
