//! One replica's copy of the state, kept level with the database.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use arc_swap::ArcSwap;
use cellgate_model::{Cell, Record, Tenant, Timestamp, Version, status::CellState, token::Secret};
use cellgate_net::{random, shutdown::Shutdown, tls::Identity};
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
const PROPAGATION_TIMEOUT: Duration = Duration::from_secs(3);

/// Processes call several times a second, so after this long none of another history is left.
const FOREIGN_REMEMBERED: Duration = Duration::from_secs(3);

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
    pub wake_reconciler: Notify,
    pub stopping: Shutdown,
    /// When a process with the snapshot of a lost database was last turned away.
    foreign_history_at: Mutex<Option<Instant>>,
    state: ArcSwap<State>,
    /// One change or catch-up runs at a time, so that deltas leave in order.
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
            foreign_history_at: None.into(),
            state: ArcSwap::default(),
            turn: ().into(),
            deltas: broadcast::Sender::new(BACKLOG),
        });
        let salt = random::bytes();
        let found = |draft: &mut Draft| {
            let is_new = reconcile::secrets::ensure_epoch(draft, salt, Timestamp::now());
            if is_new {
                reconcile::history::found(draft);
            }
            Ok(is_new)
        };
        let is_new = authority.change(found).await;
        if is_new.map_err(|status| anyhow::anyhow!("{}", status.message()))? {
            authority.tracker.expect_nobody();
        }
        Ok(authority)
    }

    pub fn state(&self) -> Arc<State> {
        self.state.load_full()
    }

    /// Says whether that is news.
    pub fn note_foreign_history(&self) -> bool {
        let is_news = !self.meets_foreign_history();
        *self.foreign_history_at.lock() = Some(Instant::now());
        is_news
    }

    /// Whether routers or cells are being turned away, since they hold the snapshot of a lost database.
    pub fn meets_foreign_history(&self) -> bool {
        self.foreign_history_at.lock().is_some_and(|at| at.elapsed() < FOREIGN_REMEMBERED)
    }

    /// Subscribe first and read the state then, so that no change falls between.
    pub fn subscribe(&self) -> broadcast::Receiver<Arc<Delta>> {
        self.deltas.subscribe()
    }

    fn publish(&self, state: State, delta: Delta) {
        metrics::gauge!("cellgate_topology_version").set(state.snapshot.version.number as f64);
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
        let Some(update) = self.database.records_since(&known.snapshot.version).await? else { return Ok(()) };
        let mut state = State::clone(&known);
        let delta = state.apply(update);
        self.publish(state, delta);
        Ok(())
    }

    /// Runs `decide` on the latest state and commits the result, again if another replica was quicker.
    pub async fn change<T>(&self, mut decide: impl FnMut(&mut Draft) -> Result<T, Status>) -> Result<T, Status> {
        let _turn = self.turn.lock().await;
        loop {
            self.catch_up().await?;
            let mut draft = Draft::of(&self.state());
            let answer = decide(&mut draft)?;
            let (mut state, changes) = draft.finish();
            if changes.is_empty() {
                return Ok(answer);
            }
            state.snapshot.version.number += 1;
            let version = state.snapshot.version.clone();
            if self.database.commit(&version, &changes).await? {
                changes.iter().for_each(announce);
                self.publish(state, Delta::Changes { version, changes });
                return Ok(answer);
            }
        }
    }

    /// Waits until every live router holds the present state.
    pub async fn await_routers(&self) {
        self.await_propagation(|version| self.tracker.routers_hold(version)).await;
    }

    /// Waits until every live router and every live cell holds the present state.
    pub async fn await_routers_and_cells(&self) {
        self.await_propagation(|version| self.tracker.routers_hold(version) && self.tracker.cells_hold(version)).await;
    }

    async fn await_propagation(&self, is_held: impl Fn(&Version) -> bool) {
        let version = self.state().snapshot.version.clone();
        let deadline = Instant::now() + PROPAGATION_TIMEOUT;
        while !(self.tracker.is_settled() && is_held(&version)) && Instant::now() < deadline {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }

    /// Lets the other replicas know at once that this one no longer stands for its config.toml.
    pub async fn leave(&self) {
        let _ = self.database.forget_replica(self.replicas.own_id()).await;
        self.database.close().await;
    }
}

/// Logs and counts a change that this replica has committed, if operators care about it.
fn announce(change: &Change) {
    match (&change.old, &change.new) {
        (Some(Record::Cell(old)), Some(Record::Cell(new))) => announce_health(old, new),
        (Some(Record::Tenant(old)), Some(Record::Tenant(new))) => {
            announce_takeover(old, new);
            announce_copies(old, new);
        }
        _ => {}
    }
}

fn announce_health(old: &Cell, new: &Cell) {
    if old.health != new.health {
        tracing::info!(cell = new.id.get(), "the cell is {}", CellState::of(new).words());
    }
}

fn announce_copies(old: &Tenant, new: &Tenant) {
    let tenant = new.name.as_str();
    for cell in new.placement.away.iter().filter(|cell| !old.placement.away.contains(cell)) {
        tracing::warn!(tenant, "builds do without the copy on cell {cell}, until that can be merged");
        metrics::counter!("cellgate_topology_copies_away_total", "cell" => cell.to_string()).increment(1);
    }
    let spares = new.placement.sources.iter().filter(|source| source.is_spare);
    for source in spares.filter(|source| old.placement.source(source.cell).is_none()) {
        tracing::info!(tenant, "the owner merges the copy on cell {}", source.cell);
    }
}

fn announce_takeover(old: &Tenant, new: &Tenant) {
    let (Some(from), Some(to)) = (old.placement.owner, new.placement.owner) else { return };
    if from != to && new.placement.failed_owner == Some(from) {
        tracing::warn!(tenant = new.name.as_str(), "cell {to} takes over from cell {from}");
        let mode = if new.has_sync_standby() { "sync" } else { "async" };
        metrics::counter!("cellgate_topology_takeovers_total", "mode" => mode).increment(1);
    }
}
