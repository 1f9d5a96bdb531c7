//! A cell: the cache protocols over one tenant-scoped store.
//!
//! Start at `dispatch`. It has `sessions` turn a call's token into a session, and hands the `call` to `protocols`,
//! `assets`, `execution` or `replication`. They all reach data through the crate `cellgate-cache`. This file only wires
//! them together.

mod answers;
mod assets;
mod bucket;
mod budget;
mod call;
mod call_log;
mod dispatch;
mod execution;
mod ids;
mod membership;
mod node;
mod probe;
mod protocols;
mod replication;
mod requests;
mod sessions;

use std::{
    net::TcpListener,
    path::PathBuf,
    sync::{Arc, OnceLock},
    time::Duration,
};

use anyhow::{Context, ensure};
use cellgate_cache::{Caches, Harm};
use cellgate_model::{Address, Cell, CellId, ObjectStore, Role};
use cellgate_net::{
    backoff::Backoff,
    cluster::{TopologyClient, Watch, answer_audit_queries},
    git_ignore,
    ops::Observed,
    random,
    server::{self, LocalServer, Server},
    shutdown::Shutdown,
    tls::Identity,
    turns,
    windows::WindowBudget,
};
use cellgate_proto::v1::Phase;
use cellgate_store::{Folder, Store};
use cellgate_telemetry::audit::{self, Audit};
use tokio::{
    runtime::Handle,
    task::{JoinSet, spawn_blocking},
};

use self::{
    assets::{AssetIndex, Assets},
    budget::Budget,
    call_log::CallLog,
    dispatch::{Dispatch, Services},
    execution::Execution,
    ids::Ids,
    membership::{Heartbeats, Registration, UsageReporter},
    node::Node,
    probe::Probe,
    protocols::Protocols,
    replication::{Catalog, PeerApi, Replication, ReplicationTasks},
    sessions::Sessions,
};

const MAX_FRAME_BYTES: u32 = 512 * 1024;

/// How to run a cell.
pub struct Options {
    pub id: CellId,
    pub topology: Vec<Address>,
    pub identity: PathBuf,
    pub data_dir: PathBuf,
    /// Default: the cell's address in config.toml.
    pub listener: Option<TcpListener>,
    /// For a router in this process, whose threads then serve its calls.
    pub local: Option<LocalServer>,
    pub threads: usize,
    /// What its caches, buffers and windows come out of.
    pub memory_bytes: u64,
    /// Default: a file in the data folder.
    pub audit: Option<audit::Destination>,
}

/// What the operations port sees, from before the cell can serve.
#[derive(Default)]
pub struct Observer(OnceLock<Arc<Probe>>);

impl Observed for Observer {
    fn readiness(&self) -> Result<(), String> {
        match self.0.get() {
            Some(probe) => probe.readiness(),
            None => Err("starting".into()),
        }
    }
}

/// A cell that has joined its cluster and opened its store, and does not serve yet.
struct Started {
    node: Node,
    record: Arc<Cell>,
    identity: Identity,
    topology: TopologyClient,
    registration: Arc<Registration>,
    ids: Arc<Ids>,
    caches: Arc<Caches>,
    log: Arc<CallLog>,
    /// Where downloads wait to be unpacked. The store empties it when it opens.
    scratch_dir: PathBuf,
    tasks: JoinSet<()>,
}

/// Serves until `shutdown`, or until another process takes the cell over.
pub async fn run(mut options: Options, observer: Arc<Observer>, shutdown: Shutdown) -> anyhow::Result<()> {
    // A router in this process has as many threads again.
    let serving_threads = if options.local.is_some() { 2 * options.threads } else { options.threads };
    let budget = Budget::new(options.memory_bytes, serving_threads);
    let Some(started) = shutdown.run_until_cancelled(start(&mut options, &budget)).await else { return Ok(()) };
    let Started { node, record, identity, topology, registration, ids, caches, log, scratch_dir, mut tasks } = started?;
    let server = listen(&mut options, &record, &identity)?;

    let progress = Arc::default();
    let replication = Arc::new(Replication::new(&node, identity, &progress, budget.confirmations));
    let asset_index = Arc::<AssetIndex>::default();
    let catalog = Catalog::new(node.id, asset_index.clone(), log.clone());
    let services = Services {
        protocols: Arc::default(),
        assets: Arc::new(Assets::new(node.clone(), asset_index, scratch_dir, budget.unpackings)),
        execution: Arc::new(Execution::new(
            node.clone(),
            ids.clone(),
            &options.data_dir,
            options.identity,
            budget.finished_operations,
        )),
        peer_api: Arc::new(PeerApi::new(node.clone(), replication.clone(), catalog)),
        replication: replication.clone(),
    };
    let heartbeats = Heartbeats::new(registration.clone(), caches.clone(), progress.clone());

    let probe = Arc::new(Probe::new(node.clone(), caches.clone(), replication.clone()));
    probe.run_once().await;
    tasks.spawn(probe.clone().keep_running());
    tasks.spawn(ReplicationTasks::new(node.clone(), caches.clone(), replication.clone(), progress).run());
    tasks.spawn(UsageReporter::new(node.clone(), topology, caches.clone(), log.clone(), ids.clone()).run());
    tasks.spawn(Protocols::keep_tidy(services.protocols.clone(), node.snapshots.clone(), caches.clone()));
    tasks.spawn(services.execution.clone().keep_tidy());
    tasks.spawn(turns::keep_watch());
    observer.0.get_or_init(|| probe);

    let for_each_thread = {
        let caches = caches.clone();
        let log = log.clone();
        move || {
            let sessions = Sessions::new(caches.clone(), replication.clone(), log.clone(), budget.sessions);
            Dispatch::new(sessions, services.clone(), log.clone())
        }
    };
    let serving = server.serve(for_each_thread, node.stopping.clone());
    let beating = async {
        // Heartbeats that fail for good end the cell as a signal does.
        let outcome = shutdown.run_until_cancelled(heartbeats.keep_beating()).await.unwrap_or(Ok(()));
        heartbeats.announce(Phase::Draining).await;
        node.stopping.cancel();
        Ok(outcome)
    };
    let outcome = tokio::try_join!(serving, beating);
    tasks.shutdown().await;

    spawn_blocking(move || {
        log.close();
        ids.close();
        caches.close();
        registration.seal(&caches.holdings(), caches.harm());
    })
    .await?;
    heartbeats.announce(Phase::Left).await;
    let ((), beaten) = outcome?;
    beaten
}

async fn start(options: &mut Options, budget: &Budget) -> anyhow::Result<Started> {
    let (id, data_dir) = (options.id, &options.data_dir);
    let identity = Identity::load(&options.identity, Some(data_dir))?;
    let role = identity.role();
    ensure!(role == Role::Cell(id), "{} is the identity of {role}, not of cell-{id}", options.identity.display());
    git_ignore::create_dir(data_dir)?;
    let folder = Arc::new(Folder::claim(data_dir, id, &random::id())?);
    let topology = TopologyClient::new(&options.topology, &identity);
    let mut tasks = JoinSet::new();
    tasks.spawn(topology.clone().keep_identity_fresh());

    let watch = Watch::start(topology.clone(), data_dir).await?;
    let node = Node {
        id,
        snapshots: watch.snapshots.clone(),
        generations: Arc::default(),
        stopping: Shutdown::new(),
        runtime: Handle::current(),
    };
    let record = node.snapshots.load().cells.get(&id).cloned();
    let record = record.with_context(|| format!("there is no cell {id} in config.toml"))?;
    let ids = Arc::new(Ids::load(data_dir, id, node.snapshots.clone())?);
    if options.listener.is_none() {
        // A process that cannot serve must not claim the id. The port is taken for good later, or calls would queue on it.
        drop(bind_own_address(&record)?);
    }
    let registration = Arc::new(Registration::join(node.clone(), topology.clone(), watch, &folder, ids.clone()).await?);

    let scratch_dir = folder.path().join("tmp");
    let store = open_store(folder, record.object_store.as_ref(), &identity, budget.store).await?;
    registration.give_inventory(&store.holdings(), Harm::of(&store)).await?;
    let caches = Arc::new(Caches::new(id, node.snapshots.clone(), store, &budget.cache));

    let default_destination = || audit::Destination::File(data_dir.join(audit::FILE_NAME));
    let destination = options.audit.take().unwrap_or_else(default_destination);
    let audit_ids = ids.clone();
    let audit = Audit::open(&destination, Box::new(move || audit_ids.for_audit_record()), options.memory_bytes)?;
    tasks.spawn(answer_audit_queries(topology.clone(), destination, None));
    let log = Arc::new(CallLog::new(node.clone(), audit));
    Ok(Started { node, record, identity, topology, registration, ids, caches, log, scratch_dir, tasks })
}

/// Waits for a bucket that does not answer: serving without its index would report misses that are none.
async fn open_store(
    folder: Arc<Folder>,
    object_store: Option<&ObjectStore>,
    identity: &Identity,
    memory_bytes: u64,
) -> anyhow::Result<Store> {
    let mut backoff = Backoff::new(Duration::from_millis(500), Duration::from_secs(4));
    loop {
        let folder = folder.clone();
        let bucket = object_store.map(|settings| bucket::connect(settings, folder.cell(), identity)).transpose()?;
        match spawn_blocking(move || Store::open(folder, bucket, memory_bytes)).await? {
            Err(error @ cellgate_store::Error::Bucket(_)) => tracing::warn!("waiting to start: {error}"),
            opened => return Ok(opened?),
        }
        backoff.pause().await;
    }
}

fn bind_own_address(record: &Cell) -> anyhow::Result<TcpListener> {
    let id = record.id;
    server::bind(&record.address.to_string()).with_context(|| {
        format!(
            "if cell {id} is running already, stop that first; if that address is not this machine's own, pass --listen"
        )
    })
}

fn listen(options: &mut Options, record: &Cell, identity: &Identity) -> anyhow::Result<Server> {
    let listener = match options.listener.take() {
        Some(listener) => listener,
        None => bind_own_address(record)?,
    };
    tracing::info!(cell = record.id.get(), address = %listener.local_addr()?, "cell is listening");
    let mut server = Server::new("cell", listener);
    server.tls = (!record.address.plaintext).then(|| identity.server_config());
    server.threads = options.threads;
    server.local = options.local.take();
    server.max_frame_bytes = MAX_FRAME_BYTES;
    server.windows = WindowBudget::within(options.memory_bytes);
    Ok(server)
}
