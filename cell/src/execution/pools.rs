//! The cell's pools. Each is started when a tenant of the cell may use it, and follows edits to its settings.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant},
};

use cellgate_exec::{Queue, Sandbox, platform, precondition};
use cellgate_model::{Pool as Settings, PoolKind, Snapshot, TenantName};
use cellgate_proto::Refusal;
use foldhash::HashMap;
use metrics::Label;
use parking_lot::Mutex;

use super::{built_in::BuiltIn, executor::Executor, staged_inputs::StagedInputs};
use crate::node::Node;

/// A pool that refused to start is tried again, since what it lacked may have been installed.
const RETRY_AFTER: Duration = Duration::from_secs(10);
const SKEW_WINDOW: Duration = Duration::from_secs(10);

/// What runs a pool's actions.
#[derive(Clone)]
pub enum Runner {
    BuiltIn(Arc<BuiltIn>),
    Executor(Arc<Executor>),
}

/// One pool, under one version of its settings.
pub struct Pool {
    settings: Settings,
    /// Its name in results and audit records.
    pub worker: String,
    pub queue: Arc<Queue>,
    labels: Vec<Label>,
    last_start: tokio::sync::Mutex<Option<Start>>,
    skew_taken_at: Mutex<Option<Instant>>,
}

/// An attempt to start a pool.
struct Start {
    at: Instant,
    outcome: Result<Runner, Refusal>,
}

/// The cell's pools, by name.
pub struct Pools {
    node: Node,
    by_name: Mutex<HashMap<String, Arc<Pool>>>,
    inputs: Arc<StagedInputs>,
    /// What no action may see.
    private: [PathBuf; 2],
}

impl Pools {
    pub fn new(node: Node, data_dir: &Path, identity: PathBuf) -> Self {
        Self {
            node,
            by_name: Mutex::default(),
            inputs: Arc::new(StagedInputs::new(data_dir.join("staged-inputs"))),
            private: [data_dir.into(), identity],
        }
    }

    /// Changed settings make a new pool around the same queue. Actions that were accepted keep the old ones.
    pub fn open(&self, settings: &Settings) -> Arc<Pool> {
        let mut by_name = self.by_name.lock();
        let known = by_name.get(&settings.name);
        if let Some(pool) = known.filter(|pool| pool.settings == *settings) {
            return pool.clone();
        }
        let processors = || std::thread::available_parallelism().map_or(1, |count| count.get() as u32);
        let slots = settings.slots.unwrap_or_else(processors);
        let max_waiting = settings.queue as usize;
        let queue = known.map_or_else(|| Queue::new(slots, max_waiting), |pool| pool.queue.clone());
        queue.resize(slots, max_waiting);
        let pool = Arc::new(Pool {
            settings: settings.clone(),
            worker: format!("cell-{}/{}", self.node.id, settings.name),
            queue,
            labels: vec![Label::new("cell", self.node.id.to_string()), Label::new("pool", settings.name.clone())],
            last_start: None.into(),
            skew_taken_at: None.into(),
        });
        by_name.insert(settings.name.clone(), pool.clone());
        pool
    }

    /// Starts the pool if need be.
    pub async fn runner(&self, pool: &Pool) -> Result<Runner, Refusal> {
        let mut last_start = pool.last_start.lock().await;
        if let Some(start) = &*last_start
            && (start.outcome.is_ok() || start.at.elapsed() < RETRY_AFTER)
        {
            return start.outcome.clone();
        }
        let name = &pool.settings.name;
        let refuse = |why| precondition(format!("the pool {name:?} refuses to start: {why}"));
        let outcome = self.start(&pool.settings).await.map_err(refuse);
        match &outcome {
            Ok(_) => tracing::info!(pool = name, "pool is ready"),
            Err(refusal) if last_start.is_none() => tracing::error!("{refusal}"),
            Err(_) => {}
        }
        *last_start = Some(Start { at: Instant::now(), outcome: outcome.clone() });
        outcome
    }

    async fn start(&self, pool: &Settings) -> Result<Runner, String> {
        match &pool.kind {
            PoolKind::Sandbox(settings) => {
                let staging = self.inputs.open().await?;
                let sandbox = Sandbox::start(settings, &staging, &self.private).await?;
                Ok(Runner::BuiltIn(Arc::new(BuiltIn { sandbox, staging, inputs: self.inputs.clone() })))
            }
            PoolKind::Executor(settings) => {
                // The channel's tasks must outlive the thread that happened to need it first.
                let _runtime = self.node.runtime.enter();
                let executor = Executor::new(pool, settings).map_err(|error| format!("{error:#}"))?;
                Ok(Runner::Executor(Arc::new(executor)))
            }
            PoolKind::Unknown => Err("it is of a kind that this cell does not know".into()),
        }
    }

    /// Starts the pools that this cell's tenants may use, exports their figures, and clears up staged inputs.
    pub async fn tidy(&self, snapshot: &Snapshot) {
        let executing = snapshot.tenants.values().filter(|record| record.execute);
        let tenants: Vec<_> = executing.filter(|record| record.placement.involves(self.node.id)).collect();
        let mut readiness = HashMap::default();
        for settings in &snapshot.settings.pools {
            if tenants.iter().any(|record| platform::is_open_to(settings, &record.name)) {
                readiness.insert(&settings.name, self.runner(&self.open(settings)).await.is_ok());
            }
        }
        for (name, pool) in self.by_name.lock().iter() {
            // A gauge cannot be withdrawn, and a pool that has gone must not keep an alert firing.
            pool.export(readiness.get(name).copied().unwrap_or(true));
        }
        if let Some(bytes) = self.inputs.sweep().await {
            metrics::gauge!("cellgate_execution_staged_bytes", "cell" => self.node.id.to_string()).set(bytes as f64);
        }
    }
}

impl Pool {
    pub fn labels_for(&self, tenant: &TenantName) -> Vec<Label> {
        self.labels.iter().cloned().chain([Label::new("tenant", tenant.to_string())]).collect()
    }

    fn export(&self, is_ready: bool) {
        let (waiting, running) = self.queue.load();
        metrics::gauge!("cellgate_execution_pool_ready", self.labels.clone()).set(u8::from(is_ready));
        metrics::gauge!("cellgate_execution_queued", self.labels.clone()).set(waiting as f64);
        metrics::gauge!("cellgate_execution_running", self.labels.clone()).set(running);
        let mut taken_at = self.skew_taken_at.lock();
        if taken_at.is_none_or(|at| at.elapsed() >= SKEW_WINDOW) {
            *taken_at = Some(Instant::now());
            metrics::gauge!("cellgate_execution_queue_skew", self.labels.clone()).set(self.queue.take_skew());
        }
    }
}
