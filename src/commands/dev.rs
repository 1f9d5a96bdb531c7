//! `cellgate dev`: a whole cluster in one process, with the same code and the same mutual TLS as on many hosts.

use std::{net::TcpListener, sync::Arc, time::Duration};

use anyhow::Context;
use cellgate_config::{Config, edit::edit, template};
use cellgate_exec::{Sandbox, Staging, platform};
use cellgate_model::{Address, CellId, PoolKind, Rights, Role, TenantName, key};
use cellgate_net::{Body, files, ops::Observed, server::bind, shutdown::Shutdown};
use cellgate_proto::v1::{CreateKeyRequest, admin_service_client::AdminServiceClient};
use cellgate_topology::{folder::ClusterFolder, pki::Ca};
use tokio::task::JoinSet;

use super::{bazelrc::Lines, key::all_keys};
use crate::{
    cluster::{Admin, Cluster, Folder, ask},
    output,
    server::{DataPath, Operations},
};

/// The arguments of `cellgate dev`.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    folder: Folder,
    /// Where clients connect
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8980")]
    listen: String,
    /// Let the first tenant run actions on this machine, in a bubblewrap sandbox
    #[arg(long)]
    execute: bool,
    #[command(flatten)]
    data_path: DataPath,
    #[command(flatten)]
    operations: Operations,
}

#[derive(Default)]
struct Observers {
    topology: Arc<cellgate_topology::Observer>,
    router: Arc<cellgate_router::Observer>,
    cells: Vec<Arc<cellgate_cell::Observer>>,
}

impl Observed for Observers {
    fn readiness(&self) -> Result<(), String> {
        self.topology
            .readiness()
            .and(self.router.readiness())
            .and(self.cells.iter().try_for_each(|cell| cell.readiness()))
    }

    fn page(
        &self,
        request: &http::Request<cellgate_net::server::Incoming>,
        peer: std::net::SocketAddr,
    ) -> Option<http::Response<Body>> {
        self.topology.page(request, peer)
    }
}

/// Binds a configured address or, if it is taken, any port, which `note` then writes to config.toml.
fn bind_or_move(address: &Address, note: impl FnOnce(&str) -> anyhow::Result<()>) -> anyhow::Result<TcpListener> {
    bind(&address.to_string()).or_else(|_| {
        let listener = bind("127.0.0.1:0")?;
        note(&format!("{}{}", if address.plaintext { "grpc://" } else { "" }, listener.local_addr()?))
            .map(|()| listener)
    })
}

/// A cell goes on serving its cache when a pool refuses to start. Whoever asked for execution wants to know at once.
async fn try_sandboxes(config: &Config, tenant: &TenantName, folder: &ClusterFolder) -> anyhow::Result<()> {
    for pool in config.settings.pools.iter().filter(|pool| platform::is_open_to(pool, tenant)) {
        if let PoolKind::Sandbox(settings) = &pool.kind {
            let scratch = folder.0.join("sandbox-trial");
            let outcome = Sandbox::start(settings, &Staging::open(&scratch)?, std::slice::from_ref(&folder.0)).await;
            let _ = std::fs::remove_dir_all(scratch);
            outcome.map_err(|why| anyhow::anyhow!("the pool {:?} refuses to start: {why}", pool.name))?;
        }
    }
    Ok(())
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let (folder, file) = (args.folder.get(), args.folder.config());
    if !folder.exists() {
        cellgate_topology::init(&folder, &file, &template::for_dev())?;
    }
    // Not the cluster folder itself, which every edit of config.toml locks.
    let _lock = files::lock_dir(&folder.0.join("pki"), "another `cellgate dev`")?;
    let config = Config::load(&file)?;
    let tenant = config
        .tenants
        .first()
        .with_context(|| format!("{} has no tenant: add one with `cellgate tenant add`", file.display()))?
        .name
        .clone();
    if args.execute {
        try_sandboxes(&config, &tenant, &folder).await?;
        edit(&file, |document| document.set_tenant(tenant.as_str(), "execute", Some(true.into())))?;
    }
    let front = bind(&args.listen).context("choose another address with --listen")?;
    let mut endpoint = front.local_addr()?;
    let topology_listener = bind_or_move(&config.topology.addresses[0], |moved| {
        Ok(edit(&file, |document| document.set_topology_address(moved)).map(drop)?)
    })?;
    let mut cell_listeners: Vec<(CellId, TcpListener)> = Vec::new();
    for cell in config.cells.values().filter(|cell| cell.external.is_none()) {
        let note =
            |moved: &str| Ok(edit(&file, |document| document.set_cell(cell.id, "address", moved.into())).map(drop)?);
        cell_listeners.push((cell.id, bind_or_move(&cell.address, note)?));
    }
    let (cluster, ca) = (Cluster::in_folder(args.folder.clone()), Ca::load(&folder)?);
    let topology = cluster.topology()?;
    let identity = |role: Role| ca.own_identity(&folder, role).map(|_| folder.identity(&role.to_string()));

    let observers =
        Arc::new(Observers { cells: cell_listeners.iter().map(|_| Arc::default()).collect(), ..Observers::default() });
    let process = args.operations.start(8971, observers.clone())?;
    let _traces = args.data_path.start_traces(Role::Router)?;
    // Stopped in this order, so that each part can finish its calls to the next.
    let mut stages = [(); 3].map(|()| (JoinSet::new(), Shutdown::new()));
    let [(routers, stop_router), (cells, stop_cells), (topologies, stop_topology)] = &mut stages;
    let options = cellgate_topology::Options {
        folder: folder.clone(),
        config: file,
        listener: Some(topology_listener),
        database: None,
    };
    topologies.spawn(cellgate_topology::run(options, observers.topology.clone(), stop_topology.clone()));
    // The router and the cells share the one budget.
    let memory_bytes = args.data_path.memory_bytes() / (cell_listeners.len() as u64 + 1);
    let (threads, audit) = (args.data_path.threads(), args.data_path.audit_log);
    for ((id, listener), observer) in cell_listeners.into_iter().zip(&observers.cells) {
        let (topology, identity, data_dir) = (topology.clone(), identity(Role::Cell(id))?, folder.cell_data(id));
        let options = cellgate_cell::Options {
            id,
            topology,
            identity,
            data_dir,
            listener: Some(listener),
            threads,
            memory_bytes,
            audit: audit.clone(),
        };
        cells.spawn(cellgate_cell::run(options, observer.clone(), stop_cells.clone()));
    }
    let (identity, state_dir) = (identity(Role::Router)?, folder.router_state());
    let options = cellgate_router::Options {
        topology,
        identity,
        state_dir,
        listener: front,
        tls: None,
        region: None,
        threads,
        memory_bytes,
        audit,
    };
    routers.spawn(cellgate_router::run(options, observers.router.clone(), stop_router.clone()));

    if endpoint.ip().is_unspecified() {
        endpoint.set_ip(std::net::Ipv4Addr::LOCALHOST.into());
    }
    let announce = async {
        while observers.readiness().is_err() {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        let key = own_key(&cluster.admin().await?, &folder, &tenant).await?;
        eprintln!(
            "\ncellgate is ready; its status page is http://{}/. Paste this into .bazelrc:\n",
            process.ops_address
        );
        let endpoint = format!("grpc://{endpoint}");
        output::line(Lines {
            endpoint,
            tenant: tenant.to_string(),
            key: Some(key),
            execute: args.execute,
            ..Lines::default()
        })?;
        std::future::pending().await
    };
    let outcome = tokio::select! {
        () = process.shutdown.cancelled() => Ok(()),
        failure = announce => failure,
        Some(ended) = routers.join_next() => ended?,
        Some(ended) = cells.join_next() => ended?,
        Some(ended) = topologies.join_next() => ended?,
    };
    for (tasks, stop) in stages {
        stop.cancel();
        tasks.join_all().await;
    }
    outcome
}

/// The same key on every run, so that pasted lines keep working; a new one if that was revoked.
async fn own_key(admin: &Admin, folder: &ClusterFolder, tenant: &TenantName) -> anyhow::Result<String> {
    let path = folder.0.join("dev.key");
    let saved = std::fs::read_to_string(&path).unwrap_or_default().trim().to_owned();
    let keys = all_keys(admin).await?;
    let known = keys.iter().map(|listed| &listed.key).find(|known| Some(known.id.as_str()) == key::id_of(&saved));
    if known.is_some_and(|known| known.revoked_at.is_none() && known.tenants.contains(tenant)) {
        return Ok(saved);
    }
    let request = CreateKeyRequest {
        account: "dev".into(),
        tenants: vec![tenant.to_string()],
        rights: Rights::USUAL.bits(),
        expires_at: 0,
    };
    let key = ask!(admin, AdminServiceClient::create_key, request)?.key;
    files::write_private(&path, format!("{key}\n").as_bytes()).map(|()| key)
}
