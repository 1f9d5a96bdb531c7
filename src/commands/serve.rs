//! `cellgate serve`: topology, a router and cell 1 in one process.

mod first_key;

use std::{
    net::{SocketAddr, TcpListener},
    path::{Path, PathBuf},
};

use anyhow::Context;
use cellgate_config::{Config, template};
use cellgate_model::{Address, CellId, Role, Timestamp, is_loopback};
use cellgate_net::{
    files,
    server::{LocalServer, bind},
    tls::PublicTls,
};
use cellgate_router::LocalCell;
use cellgate_topology::pki::Ca;

use self::first_key::FirstKey;
use crate::{
    cluster::{Cluster, Folder},
    one_host::{self, Servers},
    server::{DataPath, Operations},
};

/// The router gets one part in this many of the memory budget, and the cell the rest.
const ROUTER_SHARE: u64 = 4;

/// The arguments of `cellgate serve`.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    folder: Folder,
    /// Where clients connect, for gRPC and HTTP alike
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8980")]
    listen: String,
    /// The certificate chain that clients see. A replaced file is served at once
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// The CA of the client certificates that config.toml lets stand for accounts
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_client_ca: Option<PathBuf>,
    /// Where the cell keeps everything [default: cell-1/ in the cluster folder]
    #[arg(long, value_name = "P")]
    data_dir: Option<PathBuf>,
    /// A postgres:// URL, instead of the database in config.toml
    #[arg(long, value_name = "URL")]
    database: Option<String>,
    /// Read from a tenant's replica in this region
    #[arg(long, value_name = "R")]
    region: Option<String>,
    /// Where topology listens for commands, and for cells and routers elsewhere [default: its address in config.toml]
    #[arg(long, value_name = "ADDR")]
    topology_listen: Option<String>,
    /// Where the cell listens for other cells and routers [default: its address in config.toml]
    #[arg(long, value_name = "ADDR")]
    cell_listen: Option<String>,
    /// Where output is logged: leave a new cluster's key in first.bazelrc in its folder, and do not print it
    #[arg(long)]
    no_print_key: bool,
    #[command(flatten)]
    data_path: DataPath,
    #[command(flatten)]
    operations: Operations,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    // What can be wrong with the flags shows before anything is made.
    let tls = args.public_tls()?;
    let listener = bind(&args.listen).context("choose another address with --listen")?;
    let address = listener.local_addr()?;
    let endpoint = endpoint(address, tls.as_ref().map(certified_names).as_deref());

    let folder = args.folder.get();
    let first_key = FirstKey::of(&folder);
    if !folder.exists() {
        cellgate_topology::init(&folder, &args.folder.config(), &template::for_init(Timestamp::now()))?;
        first_key.order()?;
    }
    let _lock = one_host::lock(&folder)?;
    folder.keep_out_of_git();
    if tls.is_none() && !address.ip().is_loopback() {
        tracing::warn!("keys will cross the network unencrypted, unless a proxy adds TLS: see --tls-cert");
    }

    let config = folder.config_in_force(&args.folder.config())?;
    let servers = args.servers(&config, listener, tls)?;
    let announce = async |page: SocketAddr| {
        tracing::info!(clients = %endpoint, status_page = %format!("http://{page}/"), "cellgate is ready");
        if first_key.is_due() {
            let admin = Cluster::in_folder(args.folder.clone()).admin().await?;
            first_key.hand_out(&admin, &config, &endpoint, !args.no_print_key).await?;
        }
        anyhow::Ok(())
    };
    servers.run(&args.operations, &args.data_path, announce).await
}

impl Args {
    fn public_tls(&self) -> anyhow::Result<Option<PublicTls>> {
        let (Some(certificate), Some(key)) = (&self.tls_cert, &self.tls_key) else { return Ok(None) };
        PublicTls::load(certificate, key, self.tls_client_ca.as_deref()).map(Some)
    }

    fn servers(&self, config: &Config, listener: TcpListener, tls: Option<PublicTls>) -> anyhow::Result<Servers> {
        let folder = self.folder.get();
        let file = self.folder.config();
        let id = CellId::new(1).context("1 is a cell's id")?;
        let data_dir = self.data_dir.clone().unwrap_or_else(|| folder.cell_data(id));
        let own_cell = config.cells.get(&id).filter(|cell| cell.external.is_none());
        if own_cell.is_none() {
            tracing::warn!("{} has no cell 1 of its own, so this runs only topology and a router", file.display());
        } else if data_dir.exists() {
            files::lock_dir(&data_dir, "a running cell")?;
        }

        let ports = Ports { file: &file, is_only_cell: own_cell.is_some() && config.cells.len() == 1 };
        let topology_listener =
            ports.bind(Role::Topology, &config.topology.addresses[0], self.topology_listen.as_deref())?;
        let cell_listener =
            own_cell.map(|cell| ports.bind(Role::Cell(id), &cell.address, self.cell_listen.as_deref())).transpose()?;
        // Read only now, since the port may have moved.
        let topology = Cluster::in_folder(self.folder.clone()).topology()?;

        let ca = Ca::load(&folder)?;
        let identity = |role: Role| ca.own_identity(&folder, role).map(|_| folder.identity(&role.to_string()));
        let memory_bytes = self.data_path.memory_bytes();
        let router_bytes = if own_cell.is_some() { memory_bytes / ROUTER_SHARE } else { memory_bytes };
        let local = LocalServer::default();
        let mut cells = Vec::new();
        if let Some(listener) = cell_listener {
            cells.push(cellgate_cell::Options {
                id,
                topology: topology.clone(),
                identity: identity(Role::Cell(id))?,
                data_dir,
                listener: Some(listener),
                local: Some(local.clone()),
                threads: self.data_path.threads(),
                memory_bytes: memory_bytes - router_bytes,
                audit: self.data_path.audit_log.clone(),
            });
        }
        let router = cellgate_router::Options {
            topology,
            identity: identity(Role::Router)?,
            state_dir: folder.router_state(),
            listener,
            tls,
            region: self.region.clone(),
            local_cell: own_cell.map(|_| LocalCell { id, server: local }),
            threads: self.data_path.threads(),
            memory_bytes: router_bytes,
            audit: self.data_path.audit_log.clone(),
        };
        let topology = cellgate_topology::Options {
            folder: folder.clone(),
            config: file.clone(),
            listener: Some(topology_listener),
            database: self.database.clone(),
        };
        Ok(Servers { topology, router, cells })
    }
}

/// Binds the ports that only the cluster's own processes and commands use.
struct Ports<'a> {
    file: &'a Path,
    /// No other cell has to find this process, so a port on loopback that is taken can be given up for another.
    is_only_cell: bool,
}

impl Ports<'_> {
    fn bind(&self, role: Role, configured: &Address, chosen: Option<&str>) -> anyhow::Result<TcpListener> {
        let flag = if role == Role::Topology { "--topology-listen" } else { "--cell-listen" };
        match chosen {
            Some(address) => bind(address).with_context(|| format!("choose another address with {flag}")),
            None if self.is_only_cell && is_loopback(&configured.host) => {
                one_host::bind_or_move(configured, role, self.file)
            }
            None => bind(&configured.to_string())
                .with_context(|| format!("change the address of {role} in {}, or pass {flag}", self.file.display())),
        }
    }
}

fn certified_names(tls: &PublicTls) -> Vec<String> {
    tls.certificate().map(|certificate| certificate.alternative_names).unwrap_or_default()
}

/// The URL for clients. With TLS they have to use one of the `certified` names.
fn endpoint(listen: SocketAddr, certified: Option<&[String]>) -> String {
    let address = one_host::as_seen_from_this_host(listen);
    let Some(names) = certified else { return format!("grpc://{address}") };
    let is_host_name = |name: &&String| name.bytes().all(|b| b.is_ascii_alphanumeric() || b"-._".contains(&b));
    let fits_listener = |name: &&String| is_loopback(name) == listen.ip().is_loopback();
    let host_names = || names.iter().filter(is_host_name);
    match host_names().find(fits_listener).or_else(|| host_names().next()) {
        Some(name) => format!("grpcs://{name}:{}", address.port()),
        None => format!("grpcs://{address}"),
    }
}

#[cfg(test)]
#[test]
fn the_endpoint_has_a_name_that_the_certificate_covers() {
    let cases: [(&str, Option<&[&str]>, &str); 6] = [
        ("0.0.0.0:80", None, "grpc://127.0.0.1:80"),
        ("[::1]:80", None, "grpc://[::1]:80"),
        ("0.0.0.0:443", Some(&["localhost", "*.example.com", "cache.example.com"]), "grpcs://cache.example.com:443"),
        ("127.0.0.1:443", Some(&["cache.example.com", "localhost"]), "grpcs://localhost:443"),
        ("0.0.0.0:443", Some(&["localhost"]), "grpcs://localhost:443"),
        ("192.0.2.1:443", Some(&["spiffe://example.com/cache"]), "grpcs://192.0.2.1:443"),
    ];
    for (listen, names, expected) in cases {
        let names: Option<Vec<String>> = names.map(|names| names.iter().map(ToString::to_string).collect());
        assert_eq!(endpoint(listen.parse().unwrap(), names.as_deref()), expected);
    }
}
