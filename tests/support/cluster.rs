//! A cluster of real processes, set up by the commands that an operator would use.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use cellgate_model::{
    Address, CellId, Role, Snapshot,
    status::{Status, TenantStatus},
};
use cellgate_net::{Dialer, tls::Identity};
use cellgate_proto::v1::{
    Empty, WatchRequest, admin_service_client::AdminServiceClient, cluster_service_client::ClusterServiceClient,
};
use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;
use tonic::transport::Channel;

use super::{Client, Output, Process, eventually, free_port, run, until};

/// Set as a variable, so that a test's own `--threads` overrides it.
const THREADS: &str = "CELLGATE_THREADS";

/// A `[[cells]]` table. The cluster fills in a port that is free.
pub fn cell(id: u32, keys: &str) -> String {
    format!("[[cells]]\nid = {id}\naddress = \"127.0.0.1:@cell-{id}@\"\n{keys}\n")
}

pub fn cell_id(number: u32) -> CellId {
    CellId::new(number).unwrap()
}

pub fn tenant(name: &str, keys: &str) -> String {
    format!("[[tenants]]\nname = \"{name}\"\n{keys}\n")
}

/// Processes are known by name: `topology`, `router` and `cell-1`, or `topology-2` and `router-eu` for more.
/// `serve` stands for the first three at once, on their ports.
pub struct Cluster {
    processes: BTreeMap<String, Process>,
    ports: BTreeMap<String, u16>,
    /// The binary of the commands and processes that are started from now on.
    pub program: PathBuf,
    /// More arguments for a process, on each of its starts.
    pub arguments: BTreeMap<String, Vec<String>>,
    /// More keys for `[topology]`.
    pub topology_keys: String,
    pub environment: Vec<(String, String)>,
    scratch: TempDir,
}

impl Cluster {
    /// Without even a cluster folder.
    pub fn empty() -> Self {
        // The first use seeds the generator, which would otherwise count against a handshake's timeout.
        aws_lc_rs::rand::fill(&mut [0]).unwrap();
        Self {
            processes: BTreeMap::new(),
            ports: BTreeMap::new(),
            program: env!("CARGO_BIN_EXE_cellgate").into(),
            arguments: BTreeMap::new(),
            topology_keys: String::new(),
            environment: Vec::new(),
            scratch: tempfile::tempdir().unwrap(),
        }
    }

    /// Runs `init`, and starts nothing.
    pub async fn new() -> Self {
        let cluster = Self::empty();
        cluster.run(&["init"]).await.ok();
        cluster
    }

    /// Starts topology, every cell of `config`, and a router.
    pub async fn start(config: &[String]) -> Self {
        let mut cluster = Self::new().await;
        cluster.start_with(config).await;
        cluster
    }

    pub async fn start_with(&mut self, config: &[String]) {
        self.write_config(config);
        self.up("topology").await;
        let mut names: Vec<_> = self.ports.keys().filter(|name| name.starts_with("cell-")).cloned().collect();
        names.push("router".into());
        for name in &names {
            self.spawn(name).await;
        }
        for name in &names {
            self.process_mut(name).until_ready().await;
        }
        self.until("all cells are up", |status| {
            status.cells.iter().all(|cell| cell.healthy || cell.external || cell.orphaned) && self.hears_routers(status)
        })
        .await;
    }

    /// Topology waits for a change to reach only the routers that it hears. One that has just started, or whose topology
    /// has, is ready before that. A router that a test has given its own way to topology is the test's to wait for.
    fn hears_routers(&self, status: &Status) -> bool {
        let has_own_way = |name: &str| self.arguments.get(name).is_some_and(|all| all.contains(&"--topology".into()));
        let mut routers = self.processes.keys().filter(|name| name.starts_with("router") && !has_own_way(name));
        let is_heard = |name: &str| status.routers.iter().any(|router| router.listen == self.address(name));
        routers.all(|name| is_heard(name)) && (!self.processes.contains_key("serve") || is_heard("router"))
    }

    /// For files of the test's own.
    pub fn scratch(&self) -> &Path {
        self.scratch.path()
    }

    /// The cluster folder.
    pub fn dir(&self) -> PathBuf {
        self.scratch().join("cluster")
    }

    pub fn port(&mut self, name: &str) -> u16 {
        *self.ports.entry(name.into()).or_insert_with(free_port)
    }

    pub fn address(&self, name: &str) -> String {
        format!("127.0.0.1:{}", self.ports[name])
    }

    /// Replaces each `@name@` by the port of that process, and adds `[topology]`.
    pub fn config_text(&mut self, config: &[String]) -> String {
        let mut text =
            format!("{}\n[topology]\naddress = \"127.0.0.1:@topology@\"\n{}\n", config.concat(), self.topology_keys);
        while let Some(name) =
            text.split_once(":@").and_then(|(_, rest)| rest.split_once('@')).map(|(name, _)| name.to_owned())
        {
            text = text.replace(&format!("@{name}@"), &self.port(&name).to_string());
        }
        text
    }

    /// As an editor does: through a rename.
    pub fn write_config(&mut self, config: &[String]) {
        let (text, draft) = (self.config_text(config), self.dir().join("config.draft"));
        fs::write(&draft, text).unwrap();
        fs::rename(draft, self.dir().join("config.toml")).unwrap();
    }

    /// Writes config.toml, and waits until it is in force at every router.
    pub async fn configure(&mut self, config: &[String]) {
        self.write_config(config);
        self.until_applied().await;
    }

    pub async fn until_applied(&self) {
        let hash = super::sha256(&fs::read(self.dir().join("config.toml")).unwrap()).hash.hex();
        self.until("the edit is live", |status| {
            let is_everywhere = self.hears_routers(status) && status.routers.iter().all(|router| router.current);
            status.config.applied_sha256 == hash && is_everywhere
        })
        .await;
    }

    /// The binary, with the cluster folder in its environment.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(&self.program);
        command
            .args(arguments)
            .env("CELLGATE_DIR", self.dir())
            .envs(self.environment.iter().cloned())
            .current_dir(self.scratch());
        command.stdin(std::process::Stdio::null());
        command
    }

    pub async fn run(&self, arguments: &[&str]) -> Output {
        run(self.command(arguments)).await
    }

    /// Starts a process without waiting for it.
    pub async fn spawn(&mut self, name: &str) -> &mut Process {
        let (ops_port, listen) = (self.port(&format!("ops-{name}")), format!("127.0.0.1:{}", self.port(name)));
        let mut command = match name.split_once('-').unwrap_or((name, "")) {
            ("cell", id) => {
                if !self.dir().join(format!("pki/{name}.pem")).exists() {
                    self.run(&["cert", "issue", name]).await.ok();
                }
                let mut command = self.command(&["cell", "--id", id]);
                command.env(THREADS, "1");
                command
            }
            ("router", _) => {
                let mut command = self.command(&["router", "--listen", &listen]);
                command.arg("--state-dir").arg(self.dir().join(name)).env(THREADS, "2");
                command
            }
            ("serve", _) => {
                let listen = format!("127.0.0.1:{}", self.port("router"));
                let mut command = self.command(&["serve", "--listen", &listen]);
                command.env(THREADS, "2");
                command
            }
            ("topology", "") => self.command(&["topology"]),
            _ => self.command(&["topology", "--listen", &listen]),
        };
        command
            .args(["--ops-listen", &format!("127.0.0.1:{ops_port}")])
            .args(self.arguments.get(name).into_iter().flatten());
        let process = Process::spawn(command, &self.scratch().join(format!("{name}.log")), ops_port);
        assert!(self.processes.insert(name.into(), process).is_none(), "{name} is running already");
        self.process_mut(name)
    }

    /// Starts a process, and waits until it is ready.
    pub async fn up(&mut self, name: &str) {
        self.spawn(name).await.until_ready().await;
    }

    pub fn set_arguments(&mut self, name: &str, arguments: &[&str]) {
        self.arguments.insert(name.into(), arguments.iter().map(ToString::to_string).collect());
    }

    /// SIGTERM, which must end it cleanly.
    pub async fn stop(&mut self, name: &str) {
        let mut process = self.take(name);
        process.signal(Signal::TERM);
        assert!(process.exit().await.success(), "{name} did not stop cleanly");
    }

    /// `kill -9`
    pub fn kill(&mut self, name: &str) {
        drop(self.take(name));
    }

    pub fn take(&mut self, name: &str) -> Process {
        self.processes.remove(name).unwrap_or_else(|| panic!("{name} is not running"))
    }

    pub fn process(&self, name: &str) -> &Process {
        &self.processes[name]
    }

    pub fn process_mut(&mut self, name: &str) -> &mut Process {
        self.processes.get_mut(name).unwrap()
    }

    pub async fn status(&self) -> Status {
        serde_json::from_str(&self.run(&["status", "--json"]).await.ok()).unwrap()
    }

    /// Asks the first running topology itself. Each `cellgate status` takes a fifth of a second of CPU to seed its
    /// random numbers, so polling with that command would keep a core busy.
    pub async fn until(&self, what: &str, holds: impl Fn(&Status) -> bool) {
        let mut running = self.processes.keys().map(|name| if name == "serve" { "topology" } else { name });
        let topology = running.find(|name| name.starts_with("topology")).expect("no topology is running");
        let mut admin = AdminServiceClient::new(self.channel(topology, "admin"));
        until(what, async || {
            let answer = admin.get_status(Empty {}).await;
            answer.is_ok_and(|answer| holds(&serde_json::from_str(&answer.get_ref().json).unwrap()))
        })
        .await;
    }

    pub async fn until_tenant(&self, name: &str, what: &str, holds: impl Fn(&TenantStatus) -> bool) {
        self.until(what, |status| status.tenants.iter().any(|tenant| tenant.name == name && holds(tenant))).await;
    }

    pub async fn key_with(&self, tenant: &str, account: &str, flags: &[&str]) -> String {
        self.until("topology hears the routers", |status| self.hears_routers(status)).await;
        self.run(&[&["key", "create", "--tenant", tenant, "--account", account], flags].concat()).await.ok()
    }

    /// Of the account `ci`, with the usual rights.
    pub async fn key(&self, tenant: &str) -> String {
        self.key_with(tenant, "ci", &[]).await
    }

    /// With a new key and a connection of its own.
    pub async fn client(&self, tenant: &str) -> Client {
        self.client_with(tenant, Some(&self.key(tenant).await))
    }

    pub fn client_with(&self, instance: &str, key: Option<&str>) -> Client {
        Client::new(&self.address("router"), instance, key)
    }

    /// `http://…` of the router.
    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address("router"))
    }

    pub fn identity(&self, name: &str) -> Identity {
        Identity::load(&self.dir().join(format!("pki/{name}.pem")), None).unwrap()
    }

    /// Mutual TLS to a topology or a cell, as the holder of `identity`.
    pub fn channel(&self, to: &str, identity: &str) -> Channel {
        let address = Address { host: "127.0.0.1".into(), port: self.ports[to], plaintext: false };
        Dialer::to_member(&address, to.parse().unwrap_or(Role::Topology), &self.identity(identity), None).channel()
    }

    /// What topology sends to the holder of `identity`.
    pub async fn snapshot_of(&self, identity: &str) -> Snapshot {
        let mut updates = ClusterServiceClient::new(self.channel("topology", identity))
            .watch(WatchRequest::default())
            .await
            .unwrap()
            .into_inner();
        let mut snapshot = Snapshot::default();
        snapshot.apply(updates.message().await.unwrap().unwrap().try_into().unwrap());
        snapshot
    }

    /// What a router or a cell has written so far.
    pub fn audit(&self, name: &str) -> Vec<Value> {
        let text = fs::read_to_string(self.dir().join(name).join("audit.log")).unwrap();
        text.split_inclusive('\n')
            .filter(|line| line.ends_with('\n'))
            .map(|line| serde_json::from_str(line).unwrap())
            .collect()
    }

    /// The first audit record that has all the fields of `wanted`.
    pub async fn audit_record(&self, name: &str, wanted: Value) -> Value {
        let fits = |record: &Value| wanted.as_object().unwrap().iter().all(|(field, value)| record[field] == *value);
        eventually(&format!("{name} writes the audit record {wanted}"), async || {
            self.audit(name).into_iter().find(fits)
        })
        .await
    }
}
