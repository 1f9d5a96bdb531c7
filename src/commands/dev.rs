//! `cellgate dev`: a whole cluster in one process, with the same code and the same mutual TLS as on many hosts.

use std::net::{SocketAddr, TcpListener};

use anyhow::Context;
use cellgate_config::{Config, edit::edit, template};
use cellgate_exec::{Sandbox, Staging, platform};
use cellgate_model::{CellId, PoolKind, Rights, Role, TenantName, key};
use cellgate_net::{files, server::bind};
use cellgate_proto::v1::{CreateKeyRequest, admin_service_client::AdminServiceClient};
use cellgate_topology::{folder::ClusterFolder, pki::Ca};

use super::{bazelrc::Lines, key::all_keys};
use crate::{
    cluster::{Admin, Cluster, Folder, ask},
    one_host::{self, Servers, bind_or_move},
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
    let _lock = one_host::lock(&folder)?;
    // An earlier release made its folders without this.
    folder.keep_out_of_git();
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
    let endpoint = one_host::as_seen_from_this_host(front.local_addr()?);
    let topology_listener = bind_or_move(&config.topology.addresses[0], Role::Topology, &file)?;
    let mut cell_listeners: Vec<(CellId, TcpListener)> = Vec::new();
    for cell in config.cells.values().filter(|cell| cell.external.is_none()) {
        cell_listeners.push((cell.id, bind_or_move(&cell.address, Role::Cell(cell.id), &file)?));
    }
    let (cluster, ca) = (Cluster::in_folder(args.folder.clone()), Ca::load(&folder)?);
    let topology = cluster.topology()?;
    let identity = |role: Role| ca.own_identity(&folder, role).map(|_| folder.identity(&role.to_string()));

    // The router and the cells share the one budget.
    let memory_bytes = args.data_path.memory_bytes() / (cell_listeners.len() as u64 + 1);
    let threads = args.data_path.threads();
    let mut cells = Vec::new();
    for (id, listener) in cell_listeners {
        cells.push(cellgate_cell::Options {
            id,
            topology: topology.clone(),
            identity: identity(Role::Cell(id))?,
            data_dir: folder.cell_data(id),
            listener: Some(listener),
            local: None,
            threads,
            memory_bytes,
            audit: args.data_path.audit_log.clone(),
        });
    }
    let router = cellgate_router::Options {
        topology,
        identity: identity(Role::Router)?,
        state_dir: folder.router_state(),
        listener: front,
        tls: None,
        region: None,
        local_cell: None,
        threads,
        memory_bytes,
        audit: args.data_path.audit_log.clone(),
    };
    let topology = cellgate_topology::Options {
        folder: folder.clone(),
        config: file,
        listener: Some(topology_listener),
        database: None,
    };

    let announce = async |page: SocketAddr| {
        let key = own_key(&cluster.admin().await?, &folder, &tenant).await?;
        eprintln!("\ncellgate is ready; its status page is http://{page}/. Paste this into .bazelrc:\n");
        output::line(Lines {
            endpoint: format!("grpc://{endpoint}"),
            tenant: tenant.to_string(),
            key: Some(key),
            execute: args.execute,
            ..Lines::default()
        })
    };
    Servers { topology, router, cells }.run(&args.operations, &args.data_path, announce).await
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
        ..Default::default()
    };
    let key = ask!(admin, AdminServiceClient::create_key, request)?.key;
    files::write_private(&path, format!("{key}\n").as_bytes()).map(|()| key)
}
