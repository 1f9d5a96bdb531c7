//! Runs topology, a router and cells in one process, for `serve` and `dev`.

use std::{
    fs::File,
    net::{Ipv4Addr, SocketAddr, TcpListener},
    path::Path,
    sync::Arc,
    time::Duration,
};

use anyhow::Context;
use cellgate_config::edit::edit;
use cellgate_model::{Address, Role};
use cellgate_net::{
    Body, files,
    ops::Observed,
    server::{Incoming, bind},
    shutdown::Shutdown,
};
use cellgate_topology::folder::ClusterFolder;
use http::{Request, Response};
use tokio::task::JoinSet;

use crate::server::{DataPath, Operations};

/// Topology's, since the status page is on it.
const OPS_PORT: u16 = 8971;
const LOOK_EVERY: Duration = Duration::from_millis(20);

/// Keeps a second such process out of the folder for as long as the result lives.
pub fn lock(folder: &ClusterFolder) -> anyhow::Result<File> {
    // Not the cluster folder itself, which every edit of config.toml locks.
    let lock = files::lock_dir(&folder.0.join("pki"), "another `cellgate dev` or `cellgate serve`")?;
    folder.check_topology_is_stopped()?;
    Ok(lock)
}

/// Binds the configured address of topology or a cell. If it is taken, this binds any port and writes that to `config`.
pub fn bind_or_move(address: &Address, role: Role, config: &Path) -> anyhow::Result<TcpListener> {
    let fault = match bind(&address.to_string()) {
        Ok(listener) => return Ok(listener),
        Err(fault) => fault,
    };
    let listener = bind("127.0.0.1:0")?;
    let scheme = if address.plaintext { "grpc://" } else { "" };
    let moved = format!("{scheme}{}", listener.local_addr()?);
    let edited = edit(config, |document| match role {
        Role::Cell(id) => document.set_cell(id, "address", moved.as_str().into()),
        _ => document.set_topology_address(&moved),
    });
    edited.with_context(|| format!("{role} needs another address ({fault:#})"))?;
    tracing::info!("{address} is taken, so {role} is now at {moved} in {}", config.display());
    Ok(listener)
}

/// What the one operations port sees.
#[derive(Default)]
struct Observers {
    topology: Arc<cellgate_topology::Observer>,
    router: Arc<cellgate_router::Observer>,
    cells: Vec<Arc<cellgate_cell::Observer>>,
}

impl Observed for Observers {
    fn readiness(&self) -> Result<(), String> {
        self.topology.readiness().map_err(|why| format!("topology: {why}"))?;
        self.router.readiness().map_err(|why| format!("router: {why}"))?;
        self.cells.iter().try_for_each(|cell| cell.readiness().map_err(|why| format!("cell: {why}")))
    }

    fn page(&self, request: &Request<Incoming>, peer: SocketAddr) -> Option<Response<Body>> {
        self.topology.page(request, peer)
    }
}

/// The running servers of one kind.
#[derive(Default)]
struct Stage {
    tasks: JoinSet<anyhow::Result<()>>,
    stop: Shutdown,
}

impl Stage {
    async fn stop(self) -> anyhow::Result<()> {
        self.stop.cancel();
        self.tasks.join_all().await.into_iter().collect()
    }
}

/// The servers of one process, before they start.
pub struct Servers {
    pub topology: cellgate_topology::Options,
    pub router: cellgate_router::Options,
    pub cells: Vec<cellgate_cell::Options>,
}

impl Servers {
    /// Serves until a signal, or until one of them fails. Once all are ready, `announce` gets the status page's address.
    pub async fn run(
        self,
        operations: &Operations,
        data_path: &DataPath,
        announce: impl AsyncFnOnce(SocketAddr) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let cell_observers = self.cells.iter().map(|_| Arc::default()).collect();
        let observers = Arc::new(Observers { cells: cell_observers, ..Observers::default() });
        let process = operations.start(OPS_PORT, observers.clone())?;
        let _traces = data_path.start_traces(Role::Router)?;

        let mut topology = Stage::default();
        topology.tasks.spawn(cellgate_topology::run(self.topology, observers.topology.clone(), topology.stop.clone()));
        let mut cells = Stage::default();
        for (options, observer) in self.cells.into_iter().zip(&observers.cells) {
            cells.tasks.spawn(cellgate_cell::run(options, observer.clone(), cells.stop.clone()));
        }
        let mut router = Stage::default();
        router.tasks.spawn(cellgate_router::run(self.router, observers.router.clone(), router.stop.clone()));

        let announcing = async {
            while observers.readiness().is_err() {
                tokio::time::sleep(LOOK_EVERY).await;
            }
            announce(as_seen_from_this_host(process.ops_address)).await
        };
        let mut outcome = tokio::select! {
            () = process.shutdown.cancelled() => Ok(()),
            Err(error) = announcing => Err(error),
            Some(ended) = router.tasks.join_next() => ended?,
            Some(ended) = cells.tasks.join_next() => ended?,
            Some(ended) = topology.tasks.join_next() => ended?,
        };
        // In this order, each can finish its calls to the next.
        for stage in [router, cells, topology] {
            outcome = outcome.and(stage.stop().await);
        }
        outcome
    }
}

/// Where a client on this host reaches a listener, which may be bound to every address.
pub fn as_seen_from_this_host(mut listen: SocketAddr) -> SocketAddr {
    if listen.ip().is_unspecified() {
        listen.set_ip(Ipv4Addr::LOCALHOST.into());
    }
    listen
}
