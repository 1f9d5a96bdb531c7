//! The router: it authenticates a call, finds its tenant, admits it, and relays it to the tenant's cell.
//!
//! `pipeline` holds those steps in order, and this file only wires the parts together. Nothing on a call's path waits
//! for topology or decodes a payload.

mod admission;
mod auth;
mod backend;
mod call;
mod endpoints;
mod extract;
mod pipeline;
mod relay;
mod report;
mod request_body;
mod resolver;
mod route;
mod statistics;
mod tenants;

use std::{
    net::TcpListener,
    path::PathBuf,
    rc::Rc,
    sync::{Arc, OnceLock},
};

use anyhow::ensure;
use cellgate_fair::Pool;
use cellgate_model::{Address, Role};
use cellgate_net::{
    cluster::{Snapshots, TopologyClient, Watch, answer_audit_queries},
    git_ignore,
    ops::Observed,
    server::{ConnectionLimits, Server},
    shutdown::Shutdown,
    tls::{Identity, PublicTls},
    turns,
    windows::WindowBudget,
};
use cellgate_telemetry::{
    Recorder,
    audit::{self, Audit},
};
use tokio::task::JoinSet;

pub use self::backend::LocalCell;
use self::{
    admission::Gates,
    auth::KeySets,
    backend::{Backends, Connector},
    call::OpenCalls,
    endpoints::Endpoints,
    extract::Extractor,
    pipeline::{Outages, Pipeline},
    report::Reporter,
    resolver::Resolver,
    statistics::Statistics,
    tenants::Tenants,
};

/// How a router is started.
pub struct Options {
    pub topology: Vec<Address>,
    pub identity: PathBuf,
    pub state_dir: PathBuf,
    pub listener: TcpListener,
    pub tls: Option<PublicTls>,
    /// Reads go to a tenant's replica in this region.
    pub region: Option<String>,
    /// Calls for this cell are handed to it directly.
    pub local_cell: Option<LocalCell>,
    pub threads: usize,
    /// What its windows, buffers and queues come out of.
    pub memory_bytes: u64,
    /// Default: a file in the state folder.
    pub audit: Option<audit::Destination>,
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
    let role = identity.role();
    ensure!(role == Role::Router, "{} is the identity of {role}, not of a router", options.identity.display());
    git_ignore::create_dir(&options.state_dir)?;
    let own_file = audit::Destination::File(options.state_dir.join(audit::FILE_NAME));
    let audit_log = options.audit.unwrap_or(own_file);
    let audit = Audit::open(&audit_log, Box::new(|| None), options.memory_bytes)?;
    let recorder = Arc::new(Recorder::new(audit, "cellgate_router_call_duration_seconds"));

    let topology = TopologyClient::new(&options.topology, &identity);
    let mut tasks = JoinSet::new();
    tasks.spawn(topology.clone().keep_identity_fresh());
    let Some(watch) = shutdown.run_until_cancelled(Watch::start(topology.clone(), &options.state_dir)).await else {
        return Ok(());
    };
    let watch = watch?;
    let snapshots = watch.snapshots.clone();

    let gates = Gates::new(snapshots.load().limits(), options.memory_bytes);
    let request_memory = Pool::new(options.memory_bytes / 4);
    let tenants = Arc::new(Tenants::new(request_memory.clone()));
    let statistics = Arc::<Statistics>::default();
    let key_sets = KeySets::load(&options.state_dir);
    let answer_windows = WindowBudget::within(options.memory_bytes);
    let connector =
        Arc::new(Connector::new(identity, snapshots.clone(), statistics.clone(), answer_windows, options.local_cell));
    let extractor = Arc::new(Extractor::new(request_memory));
    let endpoints = Arc::new(Endpoints::new(topology.clone(), gates, tenants.clone(), shutdown.clone()));

    let address = options.listener.local_addr()?;
    let mut server = Server::new("router", options.listener);
    server.threads = options.threads;
    server.windows = WindowBudget::within(options.memory_bytes);
    server.tls = options.tls.as_ref().map(PublicTls::config);
    if let Some(tls) = options.tls.clone() {
        tasks.spawn(tls.follow_files());
    }
    tasks.spawn(follow_limits(snapshots.clone(), server.limits.clone(), gates, tenants.clone()));
    tasks.spawn(turns::keep_watch());
    tasks.spawn(key_sets.clone().keep_fresh(snapshots.clone()));
    tasks.spawn(backend::keep_probing(connector.clone(), snapshots.clone()));
    let sources = report::Sources { gates, tenants: tenants.clone(), statistics: statistics.clone(), tls: options.tls };
    let mut reporter =
        Reporter::new(topology.clone(), sources, watch.saved.clone(), address, options.region.as_deref());
    tasks.spawn(answer_audit_queries(topology, audit_log, Some(reporter.process())));
    // Known to topology before it is ready, so that `key create` waits for this router too.
    reporter.report().await;
    tasks.spawn(reporter.keep_reporting());
    observer.0.get_or_init(|| shutdown.clone());
    tracing::info!(%address, tls = server.tls.is_some(), "router is listening");

    let shared = resolver::Shared { snapshots, key_sets, tenants, statistics, region: options.region };
    let for_calls = recorder.clone();
    let start_thread = move || {
        let resolver = Resolver::new(shared.clone(), Backends::new(connector.clone()));
        let calls = OpenCalls::new(for_calls.clone());
        Rc::new(Pipeline {
            resolver,
            calls,
            extractor: extractor.clone(),
            gates,
            endpoints: endpoints.clone(),
            outages: Outages::default(),
        })
        .start()
    };
    let outcome = server.serve(start_thread, shutdown).await;
    tokio::task::spawn_blocking(move || recorder.close()).await?;
    outcome
}

async fn follow_limits(snapshots: Snapshots, connections: Arc<ConnectionLimits>, gates: Gates, tenants: Arc<Tenants>) {
    let mut changes = snapshots.changes();
    loop {
        let snapshot = snapshots.load();
        connections.set(snapshot.limits());
        gates.configure(snapshot.limits());
        tenants.configure(&snapshot);
        drop(snapshot);
        let _ = changes.changed().await;
    }
}
