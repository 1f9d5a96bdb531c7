//! Topology: the authority on which cell owns which tenant, who is healthy, and who may do what.
//!
//! The database holds the truth as a table of records. Every change is a pure function from one `State` to the next,
//! committed only if no other replica has committed first. So any number of replicas can serve at once, with no leader.
//!
//! | layer | modules |
//! |---|---|
//! | what asks for a change | `services`, `registry`, `config_file`, and the `reconciler` that acts on heartbeats |
//! | what decides it, without I/O | `reconcile`, over `state` and `heartbeats` |
//! | what commits it | `authority`, to the `database` |
//!
//! Protobuf ends at the services, in `reports` and in `database`. The decisions see only the model's types.

mod authority;
pub mod backup;
mod caller;
mod config_file;
mod database;
pub mod edits;
pub mod folder;
pub mod founding;
mod heartbeats;
pub mod identities;
mod init;
mod page;
pub mod pki;
mod reconcile;
mod reconciler;
mod registry;
mod replicas;
mod reports;
mod revocations;
mod services;
mod state;
mod status;
mod timekeeper;
mod tracker;

use std::{
    net::{SocketAddr, TcpListener},
    path::PathBuf,
    sync::{Arc, OnceLock},
};

use anyhow::{Context, ensure};
use cellgate_model::Role;
use cellgate_net::{
    Body, files,
    ops::Observed,
    reply,
    server::{self, Incoming, Server},
    shutdown::Shutdown,
};
use http::{Request, Response, StatusCode};
use tokio::task::JoinSet;

pub use self::init::init;
use self::{
    authority::Authority, config_file::ConfigFile, database::Database, folder::ClusterFolder, page::Page, pki::Ca,
};

/// What one topology process is started with.
pub struct Options {
    pub folder: ClusterFolder,
    pub config: PathBuf,
    /// Default: the address in config.toml.
    pub listener: Option<TcpListener>,
    /// Default: the database in config.toml.
    pub database: Option<String>,
}

/// What the operations port sees, from before topology can serve.
#[derive(Default)]
pub struct Observer(OnceLock<Arc<Page>>);

impl Observed for Observer {
    /// It stays ready while its database is down: it still serves the snapshot that it has.
    fn readiness(&self) -> Result<(), String> {
        match self.0.get() {
            None => Err("starting".into()),
            Some(page) if page.authority.stopping.is_cancelled() => Err("stopping".into()),
            Some(_) => Ok(()),
        }
    }

    fn page(&self, request: &Request<Incoming>, peer: SocketAddr) -> Option<Response<Body>> {
        let starting = || reply::text(StatusCode::SERVICE_UNAVAILABLE, "topology is starting\n");
        (request.uri().path() == "/").then(|| self.0.get().map_or_else(starting, |page| page.answer(request, peer)))
    }
}

/// Serves until `shutdown`.
pub async fn run(options: Options, observer: Arc<Observer>, shutdown: Shutdown) -> anyhow::Result<()> {
    let folder = &options.folder;
    let ca = Arc::new(Ca::load(folder)?);
    let secret = folder.read_secret()?;
    files::create_private_dir(&folder.topology_state())?;
    let identity = ca.own_identity(folder, Role::Topology)?;
    ensure!(identity.role() == Role::Topology, "{} is not topology's identity", folder.identity("topology").display());
    let (mut config_file, settings) = ConfigFile::open(folder, options.config.clone())?;

    let address = settings.addresses[0].to_string();
    let configured = || server::bind(&address).context("if that address is not this machine's own, pass --listen");
    let url = options.database.or(settings.database);
    // SQLite has one topology: a second one would not hear the first one's cells.
    let _lock = url.is_none().then(|| files::lock_dir(&folder.topology_state(), "another topology")).transpose()?;
    let listener = options.listener.map_or_else(configured, Ok)?;
    let Some(database) = shutdown.run_until_cancelled(Database::open_with_retry(folder, url.as_deref())).await else {
        return Ok(());
    };
    let database = database?;
    founding::check_not_lost(folder, &database).await?;
    let authority = Authority::start(database, secret, ca.clone(), identity.clone(), shutdown.clone()).await?;
    founding::mark(folder);
    config_file.apply_first(&authority).await?;

    let mut tasks = JoinSet::new();
    tasks.spawn(config_file.follow(authority.clone()));
    tasks.spawn(reconciler::run(authority.clone()));
    tasks.spawn(identity.clone().keep_fresh(move |request| {
        let renewed = ca.renew(&identity.certificate(), &request);
        async move { renewed }
    }));
    tasks.spawn(observer.0.get_or_init(|| Page::new(authority.clone())).clone().keep_history());
    tracing::info!(address = %listener.local_addr()?, "topology is listening");

    let mut server = Server::new("topology", listener);
    server.tls = Some(authority.identity.server_config());
    server.threads = std::thread::available_parallelism().map_or(1, |count| count.get().min(4));
    let routes = services::routes(&authority, folder, options.config)?;
    let for_threads = authority.clone();
    let outcome = server.serve(move || services::Front::new(&for_threads, routes.clone()), shutdown).await;
    tasks.shutdown().await;
    authority.leave().await;
    outcome
}
