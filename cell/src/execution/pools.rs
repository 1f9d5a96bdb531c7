//! The cell's pools. Each is started when a tenant of the cell may use it, and follows edits to its settings.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant},
};

use cellgate_exec::{Queue, Sandbox, Staging, platform, precondition};
use cellgate_model::TenantName;
use cellgate_net::cluster::Snapshot;
use cellgate_proto::{
    Refusal,
    v1::{self, pool::Kind},
};
use foldhash::{HashMap, HashSet};
use metrics::Label;
use parking_lot::Mutex;
use tokio::{sync::OnceCell, task::spawn_blocking};

use super::{built_in::BuiltIn, executor::Executor};
use crate::Cell;

/// A pool that refused to start is tried again, since what it lacked may have been installed.
const RETRY_AFTER: Duration = Duration::from_secs(10);
const SKEW_WINDOW: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub enum Runner {
    BuiltIn(Arc<BuiltIn>),
    Executor(Arc<Executor>),
}

pub struct Pool {
    settings: v1::Pool,
    /// Its name in results and audit records.
    pub worker: String,
    pub queue: Arc<Queue>,
    labels: Vec<Label>,
    started: tokio::sync::Mutex<Option<(Instant, Result<Runner, Refusal>)>>,
    skew_taken_at: Mutex<Option<Instant>>,
}

pub struct Pools {
    by_name: Mutex<HashMap<String, Arc<Pool>>>,
    staging: OnceCell<Arc<Staging>>,
    staging_folder: PathBuf,
    /// What no action may see.
    private: [PathBuf; 2],
    /// The stores that inputs were staged from, to learn of a purge or a move.
    owners: Mutex<HashMap<u32, cellgate_store::TenantStore>>,
}

impl Pools {
    pub fn new(data_dir: &Path, identity: PathBuf) -> Self {
        Self {
            by_name: Mutex::default(),
            staging: OnceCell::new(),
            staging_folder: data_dir.join("staged-inputs"),
            private: [data_dir.into(), identity],
            owners: Mutex::default(),
        }
    }

    /// Changed settings make a new pool around the same queue. Actions that were accepted keep the old ones.
    pub fn open(&self, cell: &Cell, settings: &v1::Pool) -> Arc<Pool> {
        let mut by_name = self.by_name.lock();
        let known = by_name.get(&settings.name);
        if let Some(pool) = known.filter(|pool| pool.settings == *settings) {
            return pool.clone();
        }
        let processors = || std::thread::available_parallelism().map_or(1, |count| count.get() as u32);
        let (slots, max_waiting) =
            (if settings.slots == 0 { processors() } else { settings.slots }, settings.queue as usize);
        let queue = known.map_or_else(|| Queue::new(slots, max_waiting), |pool| pool.queue.clone());
        queue.resize(slots, max_waiting);
        let pool = Arc::new(Pool {
            settings: settings.clone(),
            worker: format!("cell-{}/{}", cell.id, settings.name),
            queue,
            labels: vec![Label::new("cell", cell.id.to_string()), Label::new("pool", settings.name.clone())],
            started: None.into(),
            skew_taken_at: None.into(),
        });
        by_name.insert(settings.name.clone(), pool.clone());
        pool
    }

    pub fn note_owner(&self, store: &cellgate_store::TenantStore) {
        self.owners.lock().entry(store.space_number()).or_insert_with(|| store.clone());
    }

    async fn staging(&self) -> Result<Arc<Staging>, String> {
        let folder = self.staging_folder.clone();
        let open = async || spawn_blocking(move || Staging::open(&folder).map(Arc::new)).await?;
        let opened: std::io::Result<_> = self.staging.get_or_try_init(open).await;
        opened.cloned().map_err(|error| format!("cannot make a folder for inputs: {error}"))
    }

    pub async fn tidy(&self, cell: &Cell, snapshot: &Snapshot) {
        let executes_here = |record: &&Arc<v1::Tenant>| record.execute && record.placed().involves(cell.id);
        let tenants: Vec<_> = snapshot.tenants.values().filter(executes_here).collect();
        let mut readiness = HashMap::default();
        for settings in &snapshot.settings.pools {
            if tenants.iter().any(|record| platform::is_open_to(settings, &record.name)) {
                readiness.insert(&settings.name, self.open(cell, settings).runner(cell).await.is_ok());
            }
        }
        for (name, pool) in self.by_name.lock().iter() {
            // A gauge cannot be withdrawn, and a pool that has gone must not keep an alert firing.
            let is_ready = readiness.get(name).is_none_or(|is_ready| *is_ready);
            metrics::gauge!("cellgate_execution_pool_ready", pool.labels.clone()).set(u8::from(is_ready));
            pool.export();
        }

        // Opening it also clears what an earlier process left.
        if (self.staging.initialized() || self.staging_folder.exists())
            && let Ok(staging) = self.staging().await
        {
            metrics::gauge!("cellgate_execution_staged_bytes", "cell" => cell.id.to_string())
                .set(staging.bytes() as f64);
            let live: HashSet<u32> = {
                let mut owners = self.owners.lock();
                owners.retain(|_, store| !store.is_dropped());
                owners.keys().copied().collect()
            };
            let _ = spawn_blocking(move || staging.sweep(|owner| !live.contains(&owner))).await;
        }
    }
}

impl Pool {
    pub async fn runner(&self, cell: &Cell) -> Result<Runner, Refusal> {
        let mut started = self.started.lock().await;
        if let Some((_, outcome)) = started.as_ref().filter(|(at, made)| made.is_ok() || at.elapsed() < RETRY_AFTER) {
            return outcome.clone();
        }
        let refuse = |why| precondition(format!("the pool {:?} refuses to start: {why}", self.settings.name));
        let outcome = self.start(cell).await.map_err(refuse);
        match (&outcome, &*started) {
            (Ok(_), _) => tracing::info!(pool = self.settings.name, "pool is ready"),
            (Err(refusal), None) => tracing::error!("{refusal}"),
            (Err(_), Some(_)) => {}
        }
        *started = Some((Instant::now(), outcome.clone()));
        outcome
    }

    async fn start(&self, cell: &Cell) -> Result<Runner, String> {
        let pools = &cell.execution.pools;
        match self.settings.kind.as_ref().ok_or("it is of a kind that this cell does not know")? {
            Kind::Sandbox(settings) => {
                let staging = pools.staging().await?;
                let sandbox = Sandbox::start(settings, &staging, &pools.private).await?;
                Ok(Runner::BuiltIn(Arc::new(BuiltIn { sandbox, staging })))
            }
            Kind::Executor(settings) => {
                // The channel's tasks must outlive the thread that happened to need it first.
                let _runtime = cell.runtime.enter();
                let executor = Executor::new(&self.settings, settings).map_err(|error| format!("{error:#}"))?;
                Ok(Runner::Executor(Arc::new(executor)))
            }
        }
    }

    pub fn labels_for(&self, tenant: &TenantName) -> Vec<Label> {
        self.labels.iter().cloned().chain([Label::new("tenant", tenant.to_string())]).collect()
    }

    fn export(&self) {
        let (waiting, running) = self.queue.load();
        metrics::gauge!("cellgate_execution_queued", self.labels.clone()).set(waiting as f64);
        metrics::gauge!("cellgate_execution_running", self.labels.clone()).set(running);
        let mut taken_at = self.skew_taken_at.lock();
        if taken_at.is_none_or(|at| at.elapsed() >= SKEW_WINDOW) {
            *taken_at = Some(Instant::now());
            metrics::gauge!("cellgate_execution_queue_skew", self.labels.clone()).set(self.queue.take_skew());
        }
    }
}
