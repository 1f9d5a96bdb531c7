//! A cell: the cache protocols over one tenant-scoped store.
//!
//! A call passes `dispatch`, which turns its token into a `Session`, then one of the `protocols`, which reach data only
//! through that session's `Cache`.

mod assets;
mod bucket;
mod cache;
mod call;
mod dispatch;
mod execution;
mod federation;
mod membership;
mod outputs;
mod outsider;
mod probe;
mod protocols;
mod session;
mod tenants;

use std::{
    net::TcpListener,
    path::PathBuf,
    sync::{Arc, OnceLock},
    time::Duration,
};

use anyhow::{Context, ensure};
use cellgate_model::{CellId, Role};
use cellgate_net::{
    cluster::{Snapshots, TopologyClient, Watch},
    ops::Observed,
    random,
    server::{self, Server},
    shutdown::Shutdown,
    tls::Identity,
};
use cellgate_proto::v1;
use cellgate_store::{Folder, Store};
use cellgate_telemetry::{
    Recorder,
    audit::{self, Audit},
};
use tokio::task::{JoinSet, spawn_blocking};

use self::{
    dispatch::Dispatch,
    federation::Federation,
    membership::{Ids, Membership},
};

pub struct Options {
    pub id: CellId,
    pub topology: Vec<v1::Address>,
    pub identity: PathBuf,
    pub data_dir: PathBuf,
    /// Default: the cell's address in config.toml.
    pub listener: Option<TcpListener>,
    pub threads: usize,
    /// Default: a file in the data folder.
    pub audit: Option<audit::Destination>,
}

pub(crate) struct Cell {
    id: CellId,
    identity: Identity,
    snapshots: Snapshots,
    store: Store,
    recorder: Recorder,
    ids: Arc<Ids>,
    tenants: tenants::Tenants,
    federation: Federation,
    assets: assets::State,
    execution: execution::State,
    parked: protocols::Parked,
    outputs: outputs::Known,
    probe: probe::Probe,
    /// Cancelled when the cell begins to drain. Streams that would never end by themselves end then.
    stopping: Shutdown,
    /// For work that outlives a call.
    runtime: tokio::runtime::Handle,
}

/// What the operations port sees, from before the cell can serve.
#[derive(Default)]
pub struct Observer(OnceLock<Arc<Cell>>);

impl Observed for Observer {
    fn readiness(&self) -> Result<(), String> {
        match self.0.get() {
            None => Err("starting".into()),
            Some(cell) if cell.stopping.is_cancelled() => Err("draining".into()),
            Some(cell) => cell.probe.readiness(),
        }
    }
}

/// Serves until `shutdown`, or until another process takes the cell over.
pub async fn run(options: Options, observer: Arc<Observer>, shutdown: Shutdown) -> anyhow::Result<()> {
    let (listener, threads) = (options.listener.as_ref().map(TcpListener::try_clone).transpose()?, options.threads);
    let Some(started) = shutdown.run_until_cancelled(start(options)).await else { return Ok(()) };
    let (cell, membership, record, mut tasks) = started?;

    let address = record.address.unwrap_or_default();
    let configured =
        || server::bind(&address.to_string()).context("if that address is not this machine's own, pass --listen");
    let listener = listener.map_or_else(configured, Ok)?;
    tracing::info!(cell = cell.id, address = %listener.local_addr()?, "cell is listening");
    let mut server = Server::new("cell", listener);
    server.tls = (!address.plaintext).then(|| cell.identity.server_config());
    (server.threads, server.max_frame_bytes) = (threads, 512 * 1024);

    probe::run_once(&cell).await;
    tasks.spawn(probe::keep_running(cell.clone()));
    tasks.spawn(federation::do_duties(cell.clone()));
    tasks.spawn(membership::publish_usage(cell.clone(), membership.topology.clone()));
    tasks.spawn(protocols::expire_parked(cell.clone()));
    tasks.spawn(execution::keep_tidy(cell.clone()));
    observer.0.get_or_init(|| cell.clone());

    let for_threads = cell.clone();
    let serving = server.serve(move || Dispatch::new(&for_threads), cell.stopping.clone());
    let stopping = async {
        // Heartbeats that fail for good end the cell as a signal does.
        let outcome = shutdown.run_until_cancelled(membership.keep_beating(&cell)).await.unwrap_or(Ok(()));
        membership.announce(&cell, v1::Phase::Draining).await;
        cell.stopping.cancel();
        outcome
    };
    let outcome = tokio::try_join!(serving, async { Ok(stopping.await) });
    tasks.shutdown().await;

    let closing = cell.clone();
    spawn_blocking(move || {
        closing.recorder.close();
        closing.ids.close();
        closing.store.close();
    })
    .await?;
    membership.announce(&cell, v1::Phase::Left).await;
    outcome?.1
}

async fn start(options: Options) -> anyhow::Result<(Arc<Cell>, Membership, v1::Cell, JoinSet<()>)> {
    let (id, data_dir) = (&options.id, &options.data_dir);
    let identity = Identity::load(&options.identity, Some(data_dir))?;
    let (file, role) = (options.identity.display(), identity.role());
    ensure!(role == Role::Cell(*id), "{file} is the identity of {role}, not of cell-{id}");
    let folder = Arc::new(Folder::claim(data_dir, *id, &random::id())?);
    let topology = TopologyClient::new(&options.topology, &identity);
    let mut tasks = JoinSet::new();
    tasks.spawn(topology.clone().keep_identity_fresh());

    let watch = Watch::start(topology.clone(), data_dir).await?;
    let snapshots = watch.snapshots.clone();
    let record = snapshots.load().cells.get(id).map(|record| v1::Cell::clone(record));
    let record = record.with_context(|| format!("there is no cell {id} in config.toml"))?;
    let ids = Arc::new(Ids::load(data_dir, *id, snapshots.clone())?);
    let membership = Membership::join(topology, watch, &folder, &ids).await?;

    let store = open_store(folder, record.object_store.as_ref()).await?;
    let for_audit = ids.clone();
    let destination = options.audit.unwrap_or_else(|| audit::Destination::File(data_dir.join(audit::FILE_NAME)));
    let audit = Audit::open(&destination, Box::new(move || for_audit.next()))?;
    let cell = Cell {
        id: *id,
        identity,
        snapshots,
        store,
        recorder: Recorder::new(audit, "cellgate_cell_call_duration_seconds"),
        ids,
        tenants: Default::default(),
        federation: Federation::default(),
        assets: Default::default(),
        execution: execution::State::new(data_dir, options.identity),
        parked: Default::default(),
        outputs: Default::default(),
        probe: Default::default(),
        stopping: Shutdown::new(),
        runtime: tokio::runtime::Handle::current(),
    };
    cell.configure_store(&cell.snapshots.load());
    Ok((Arc::new(cell), membership, record, tasks))
}

/// What the store may keep in memory.
const STORE_MEMORY_BYTES: u64 = 1 << 30;

/// Waits for a bucket that does not answer: serving without its index would report misses that are none.
async fn open_store(folder: Arc<Folder>, object_store: Option<&v1::ObjectStore>) -> anyhow::Result<Store> {
    loop {
        let (folder, bucket) = (folder.clone(), object_store.map(bucket::connect).transpose()?);
        match spawn_blocking(move || Store::open(folder, bucket, STORE_MEMORY_BYTES)).await? {
            Err(error @ cellgate_store::Error::Bucket(_)) => tracing::warn!("waiting to start: {error}"),
            opened => return Ok(opened?),
        }
        tokio::time::sleep(Duration::from_secs(2)).await;
    }
}

impl Cell {
    fn configure_store(&self, snapshot: &cellgate_net::cluster::Snapshot) {
        let capacity = snapshot.cells.get(&self.id).map_or(0, |record| record.capacity_bytes);
        self.store.configure(capacity, snapshot.tenants.values().map(|tenant| &**tenant));
    }
}
