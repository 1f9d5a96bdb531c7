//! The router: it authenticates a call, finds its tenant, admits it, and relays it to the tenant's cell.
//!
//! `worker` holds those steps in order. Nothing on that path waits for topology or decodes a payload.

mod admission;
mod auth;
mod first_message;
mod flight;
mod relay;
mod report;
mod route;
mod routes;
mod tenants;
mod worker;

use std::{
    net::TcpListener,
    path::PathBuf,
    sync::{Arc, OnceLock},
};

use anyhow::ensure;
use cellgate_model::Role;
use cellgate_net::{
    cluster::{Snapshots, TopologyClient, Watch},
    files,
    ops::Observed,
    server::Server,
    shutdown::Shutdown,
    tls::{Identity, PublicTls},
};
use cellgate_proto::v1;
use cellgate_telemetry::{
    Recorder,
    audit::{self, Audit},
};
use tokio::task::JoinSet;

pub struct Options {
    pub topology: Vec<v1::Address>,
    pub identity: PathBuf,
    pub state_dir: PathBuf,
    pub listener: TcpListener,
    pub tls: Option<PublicTls>,
    /// Reads go to a tenant's replica in this region.
    pub region: Option<String>,
    pub threads: usize,
    /// Default: a file in the state folder.
    pub audit: Option<audit::Destination>,
}

/// What all threads share.
pub(crate) struct Router {
    topology: TopologyClient,
    snapshots: Snapshots,
    region: Option<String>,
    recorder: Recorder,
    issuers: auth::Issuers,
    gates: admission::Gates,
    tenants: tenants::Tenants,
    sightings: report::Sightings,
    held: first_message::Held,
    external_capabilities: routes::ExternalCapabilities,
    stopping: Shutdown,
    /// For work that no one thread owns.
    runtime: tokio::runtime::Handle,
}

/// What the operations port sees, from before the router has a snapshot.
#[derive(Default)]
pub struct Observer(OnceLock<Shutdown>);

impl Observed for Observer {
    fn readiness(&self) -> Result<(), String> {
        match self.0.get() {
            None => Err("waiting for the first snapshot from topology".into()),
            Some(stopping) if stopping.is_cancelled() => Err("draining".into()),
            Some(_) => Ok(()),
        }
    }
}

/// Serves until `shutdown`.
pub async fn run(options: Options, observer: Arc<Observer>, shutdown: Shutdown) -> anyhow::Result<()> {
    let identity = Identity::load(&options.identity, Some(&options.state_dir))?;
    let (file, role) = (options.identity.display(), identity.role());
    ensure!(role == Role::Router, "{file} is the identity of {role}, not of a router");
    files::create_private_dir(&options.state_dir)?;
    let destination =
        options.audit.unwrap_or_else(|| audit::Destination::File(options.state_dir.join(audit::FILE_NAME)));
    let audit = Audit::open(&destination, Box::new(|| None))?;
    let topology = TopologyClient::new(&options.topology, &identity);
    let mut tasks = JoinSet::new();
    tasks.spawn(topology.clone().keep_identity_fresh());
    let Some(watch) = shutdown.run_until_cancelled(Watch::start(topology.clone(), &options.state_dir)).await else {
        return Ok(());
    };
    let watch = watch?;

    let router = Arc::new(Router {
        topology,
        snapshots: watch.snapshots.clone(),
        region: options.region,
        recorder: Recorder::new(audit, "cellgate_router_call_duration_seconds"),
        issuers: auth::Issuers::load(&options.state_dir),
        gates: admission::Gates::new(&watch.snapshots.load().limits),
        tenants: Default::default(),
        sightings: Default::default(),
        held: Default::default(),
        external_capabilities: Default::default(),
        stopping: shutdown.clone(),
        runtime: tokio::runtime::Handle::current(),
    });
    let address = options.listener.local_addr()?;
    let mut server = Server::new("router", options.listener);
    server.threads = options.threads;
    server.tls = options.tls.as_ref().map(PublicTls::config);
    if let Some(tls) = options.tls {
        tasks.spawn(tls.follow_files());
    }
    tasks.spawn(follow_limits(router.clone(), server.limits.clone()));
    tasks.spawn(auth::keep_issuers_fresh(router.clone()));
    tasks.spawn(report::keep_probing(router.clone()));
    // Known to topology before it is ready, so that `key create` waits for this router too.
    let mut reporter = report::Reporter::new(router.clone(), address, watch.saved.clone());
    reporter.report().await;
    tasks.spawn(reporter.keep_reporting());
    observer.0.get_or_init(|| shutdown.clone());
    tracing::info!(%address, tls = server.tls.is_some(), "router is listening");

    let for_threads = router.clone();
    let outcome = server.serve(move || worker::Worker::start(&for_threads), shutdown).await;
    tokio::task::spawn_blocking(move || router.recorder.close()).await?;
    outcome
}

async fn follow_limits(router: Arc<Router>, connections: Arc<cellgate_net::server::ConnectionLimits>) {
    let mut changes = router.snapshots.changes();
    loop {
        let snapshot = router.snapshots.load();
        connections.set(&snapshot.limits);
        router.gates.configure(&snapshot.limits);
        router.tenants.configure(&snapshot);
        drop(snapshot);
        let _ = changes.changed().await;
    }
}
