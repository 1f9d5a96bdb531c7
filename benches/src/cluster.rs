//! A cluster of real cellgate processes on loopback.

use std::{
    fmt::Write,
    fs,
    path::{Path, PathBuf},
    process::Command,
    time::Duration,
};

use anyhow::{Context, ensure};
use cellgate_load::{Account, Client, Endpoint};
use cellgate_model::{Address, Credentials, Rights};
use cellgate_net::{Dialer, cluster::TopologyClient, tls::Identity};
use cellgate_proto::v1::{CreateKeyRequest, Empty, admin_service_client::AdminServiceClient};
use cellgate_topology::{
    folder::ClusterFolder,
    pki::{self, Ca},
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use crate::{
    Bench,
    process::{Meter, Process, free_port, settled_cpu, until},
};

pub fn tenant(number: usize) -> String {
    format!("spoke-bench-{number}")
}

/// The `[[tenants]]` of config.toml. `settings` gives the further lines of each.
pub fn tenants(count: usize, settings: impl Fn(usize) -> String) -> String {
    (0..count).map(|number| format!("[[tenants]]\nname = \"{}\"\n{}\n", tenant(number), settings(number))).collect()
}

/// A self-signed certificate for 127.0.0.1 and its key, in one file.
pub fn public_certificate(folder: &Path) -> anyhow::Result<PathBuf> {
    let (pair, path) = (rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()])?, folder.join("public.pem"));
    fs::write(&path, pair.cert.pem() + &pair.signing_key.serialize_pem())?;
    Ok(path)
}

/// With a `certificate`, over TLS.
pub fn endpoint(port: u16, certificate: Option<&Path>) -> anyhow::Result<Endpoint> {
    let address = Address { host: "127.0.0.1".into(), port, plaintext: certificate.is_none() };
    let ca_pem = certificate.map(fs::read_to_string).transpose()?;
    Endpoint::new(Dialer::to_outsider(&address, &Credentials { ca_pem, ..Credentials::default() })?)
}

/// Clients of one tenant, each on a connection of its own.
pub async fn connect(endpoint: &Endpoint, count: usize, tenant: &str, key: &str) -> anyhow::Result<Vec<Client>> {
    let mut clients = Vec::new();
    for _ in 0..count {
        clients.push(Client::new(&endpoint.connect().await?, tenant, Some(key))?);
    }
    Ok(clients)
}

/// Waits until the tenant's cell answers through the router.
pub async fn until_served(client: &Client) -> anyhow::Result<()> {
    until("a cell serves", async || client.find_missing(Vec::new()).await.map(drop)).await
}

/// How a router reaches its cells.
#[derive(Clone, Copy, PartialEq)]
pub enum Link {
    MutualTls,
    Plaintext,
}

/// How a cluster's processes are started.
pub struct Launch {
    pub program: PathBuf,
    /// The memory budget of each router and cell.
    pub memory_mib: Option<u32>,
    /// More lines for each cell in config.toml.
    pub cell_keys: String,
}

impl Launch {
    /// The binary under measurement, with nothing set.
    pub fn of(bench: &Bench) -> Self {
        Self { program: bench.args.cellgate.clone(), memory_mib: None, cell_keys: String::new() }
    }

    fn command(&self, folder: &ClusterFolder, server: &str, ops_port: u16) -> Command {
        let mut command = Command::new(&self.program);
        command.arg(server).arg("--dir").arg(&folder.0).args(["--ops-listen", &format!("127.0.0.1:{ops_port}")]);
        // As a variable, which a build without the flag ignores.
        command.envs(self.memory_mib.map(|mib| ("CELLGATE_MEMORY_MIB", mib.to_string())));
        command
    }
}

/// A running topology, and what it takes to start its routers and cells.
pub struct Cluster {
    pub folder: ClusterFolder,
    pub address: Address,
    pub admin: TopologyClient,
    pub topology: Process,
    launch: Launch,
    cell_ports: Vec<u16>,
    /// The part of config.toml that never changes.
    layout: String,
}

/// A running router.
pub struct Router {
    pub process: Process,
    pub endpoint: Endpoint,
    ops_port: u16,
}

impl Cluster {
    /// Starts topology. The cells have the ids from 1 on, and `settings` is the rest of config.toml.
    pub async fn start(bench: &Bench, name: &str, cells: &[u16], link: Link, settings: &str) -> anyhow::Result<Self> {
        Self::launch(bench, Launch::of(bench), name, cells, link, settings).await
    }

    async fn launch(
        bench: &Bench,
        launch: Launch,
        name: &str,
        cells: &[u16],
        link: Link,
        settings: &str,
    ) -> anyhow::Result<Self> {
        let (folder, port) = (ClusterFolder(bench.folder(name)?), free_port()?);
        let mut layout = format!("[topology]\naddress = \"127.0.0.1:{port}\"\n");
        let scheme = if link == Link::Plaintext { "grpc://" } else { "" };
        for (id, port) in (1..).zip(cells) {
            write!(layout, "[[cells]]\nid = {id}\naddress = \"{scheme}127.0.0.1:{port}\"\n")?;
            writeln!(layout, "{}", launch.cell_keys)?;
        }
        fs::write(folder.config(), format!("{layout}{settings}"))?;
        if !folder.exists() {
            cellgate_topology::init(&folder, &folder.config(), "")?;
        }
        let ca = Ca::load(&folder)?;
        for name in (1..=cells.len()).map(|id| format!("cell-{id}")) {
            ca.issue(&name, pki::LIFETIME, &folder.identity(&name))?;
        }
        let mut command = launch.command(&folder, "topology", free_port()?);
        let topology = Process::start(&mut command, &folder.0.join("topology.log"), port).await?;
        let address = Address { host: "127.0.0.1".into(), port, plaintext: false };
        let identity = Identity::load(&folder.identity("admin"), None)?;
        let admin = TopologyClient::new(std::slice::from_ref(&address), &identity);
        // It listens while it still reads config.toml.
        let list = |channel| async move { AdminServiceClient::new(channel).list_keys(Empty {}).await };
        until("topology answers", async || Ok(admin.call(Duration::from_secs(5), list).await?)).await?;
        Ok(Self { folder, address, admin, topology, launch, cell_ports: cells.into(), layout })
    }

    pub fn configure(&self, settings: &str) -> anyhow::Result<()> {
        let draft = self.folder.config().with_extension("new");
        fs::write(&draft, format!("{}{settings}", self.layout))?;
        Ok(fs::rename(draft, self.folder.config())?)
    }

    pub async fn key(&self, tenants: impl IntoIterator<Item = usize>) -> anyhow::Result<String> {
        let tenants = tenants.into_iter().map(tenant).collect();
        let request =
            &CreateKeyRequest { account: "bench".into(), tenants, rights: Rights::USUAL.bits(), ..Default::default() };
        let create = |channel| async move { AdminServiceClient::new(channel).create_key(request.clone()).await };
        Ok(self.admin.call(Duration::from_secs(60), create).await?.key)
    }

    /// Cell 1, with one thread for calls.
    pub async fn cell(&self) -> anyhow::Result<Process> {
        let mut command = self.launch.command(&self.folder, "cell", free_port()?);
        command.args(["--id", "1", "--threads", "1"]);
        Process::start(&mut command, &self.folder.0.join("cell.log"), self.cell_ports[0]).await
    }

    /// With one thread for calls. Only one can run at a time.
    pub async fn router(&self, certificate: Option<&Path>) -> anyhow::Result<Router> {
        let (port, ops_port) = (free_port()?, free_port()?);
        let mut command = self.launch.command(&self.folder, "router", ops_port);
        command.args(["--listen", &format!("127.0.0.1:{port}"), "--threads", "1"]);
        if let Some(pem) = certificate {
            command.arg("--tls-cert").arg(pem).arg("--tls-key").arg(pem);
        }
        let process = Process::start(&mut command, &self.folder.0.join("router.log"), port).await?;
        let router = Router { process, endpoint: endpoint(port, certificate)?, ops_port };
        until("the router is ready", async || router.get("/readyz").await).await?;
        Ok(router)
    }
}

impl Router {
    async fn get(&self, path: &str) -> anyhow::Result<String> {
        let (mut stream, mut answer) = (TcpStream::connect(("127.0.0.1", self.ops_port)).await?, String::new());
        stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes()).await?;
        stream.read_to_string(&mut answer).await?;
        ensure!(answer.split(' ').nth(1) == Some("200"), "{path} answered {answer}");
        Ok(answer)
    }

    pub async fn gauge(&self, name: &str) -> anyhow::Result<f64> {
        let metrics = self.get("/metrics").await?;
        let value = metrics.lines().find_map(|line| line.strip_prefix(name)?.trim().parse().ok());
        value.with_context(|| format!("the router has no metric {name}"))
    }
}

/// Topology, a router and one cell, with a key for all tenants.
pub struct Whole {
    pub router: Router,
    pub cell: Process,
    pub cluster: Cluster,
    pub key: String,
}

impl Whole {
    pub async fn start(bench: &Bench, name: &str, link: Link, tenants: usize, settings: &str) -> anyhow::Result<Self> {
        Self::launch(bench, Launch::of(bench), name, link, tenants, settings).await
    }

    pub async fn launch(
        bench: &Bench,
        launch: Launch,
        name: &str,
        link: Link,
        tenants: usize,
        settings: &str,
    ) -> anyhow::Result<Self> {
        let cluster = Cluster::launch(bench, launch, name, &[free_port()?], link, settings).await?;
        let (key, cell) = (cluster.key(0..tenants).await?, cluster.cell().await?);
        let whole = Self { router: cluster.router(None).await?, cell, cluster, key };
        until_served(&whole.clients(0, 1).await?[0]).await?;
        Ok(whole)
    }

    /// Ends the processes, and frees their disk.
    pub fn remove(self) -> anyhow::Result<()> {
        let folder = self.cluster.folder.0.clone();
        drop(self);
        Ok(fs::remove_dir_all(folder)?)
    }

    /// Of router and cell.
    pub fn meters(&self) -> Vec<Meter> {
        vec![self.router.process.meter(), self.cell.meter()]
    }

    pub async fn until_idle(&self) -> anyhow::Result<()> {
        settled_cpu(&self.meters()).await.map(drop)
    }

    pub fn account(&self, number: usize) -> Account {
        Account { endpoint: self.router.endpoint.clone(), instance: tenant(number), key: self.key.clone() }
    }

    pub async fn clients(&self, number: usize, count: usize) -> anyhow::Result<Vec<Client>> {
        connect(&self.router.endpoint, count, &tenant(number), &self.key).await
    }

    /// One for each tenant, all on one connection.
    pub async fn client_each(&self, tenants: usize) -> anyhow::Result<Vec<Client>> {
        let connection = self.router.endpoint.connect().await?;
        (0..tenants).map(|number| Client::new(&connection, &tenant(number), Some(&self.key))).collect()
    }
}
