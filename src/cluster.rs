//! The flags that say where a cluster is, and calls to its topology.

use std::{
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::{Context, anyhow, ensure};
use cellgate_config::{TOPOLOGY_PORT, parse_address};
use cellgate_model::{Address, Role, status::Status};
use cellgate_net::{backoff::Backoff, cluster::TopologyClient, tls::Identity};
use cellgate_proto::v1::{
    EditConfigRequest, Empty, admin_service_client::AdminServiceClient, edit_config_request::Edit,
};
use cellgate_topology::{edits, folder::ClusterFolder, pki::Ca};
use tonic::{Code, Response, transport::Channel};

use crate::{output, values::is_typed};

/// For a topology that was started a moment ago.
const WAIT_FOR_START: Duration = Duration::from_secs(3);
const TIMEOUT: Duration = Duration::from_secs(30);

/// `ask!(admin, Client::method, request)` makes one call to topology.
macro_rules! ask {
    ($admin:expr, $client:ident::$method:ident, $request:expr) => {{
        let request = &$request;
        $admin
            .call(|channel| async move {
                $client::new(channel).max_decoding_message_size(usize::MAX).$method(request.clone()).await
            })
            .await
    }};
}
pub(crate) use ask;

/// The flags that name the cluster folder and its config.toml.
#[derive(clap::Args, Clone)]
pub struct Folder {
    /// The cluster folder
    #[arg(long, default_value = ".cellgate", value_name = "D")]
    dir: PathBuf,
    /// The config file [default: config.toml in the cluster folder]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

impl Folder {
    pub fn get(&self) -> ClusterFolder {
        ClusterFolder(self.dir.clone())
    }

    pub fn config(&self) -> PathBuf {
        self.config.clone().unwrap_or_else(|| self.get().config())
    }
}

/// The flags of a command that needs the cluster folder. It takes those for another host only to say so.
#[derive(clap::Args, Clone)]
pub struct OnlyFolder {
    #[command(flatten)]
    folder: Folder,
    #[arg(long, hide = true)]
    topology: Option<String>,
    #[arg(long, hide = true)]
    identity: Option<PathBuf>,
}

impl OnlyFolder {
    /// `why` completes "since …".
    pub fn get(&self, why: &str) -> anyhow::Result<&Folder> {
        let is_elsewhere = self.topology.is_some() || self.identity.is_some();
        ensure!(
            !(is_typed("--topology") || is_elsewhere && !self.folder.dir.exists()),
            "this command does not work with --topology, since {why}: run it on topology's host, with --dir"
        );
        Ok(&self.folder)
    }
}

/// The flags that say how to reach topology, with or without the cluster folder.
#[derive(clap::Args, Clone)]
pub struct Cluster {
    #[command(flatten)]
    pub folder: Folder,
    /// Topology's address, or several with commas, on a host without the cluster folder
    #[arg(long, value_name = "ADDR", value_delimiter = ',', value_parser = |text: &str| parse_address(text, TOPOLOGY_PORT))]
    topology: Vec<Address>,
    /// This process's file from `cellgate cert issue`, on a host without the cluster folder
    #[arg(long, value_name = "FILE")]
    identity: Option<PathBuf>,
}

impl Cluster {
    pub fn in_folder(folder: Folder) -> Self {
        Self { folder, topology: Vec::new(), identity: None }
    }

    pub fn topology(&self) -> anyhow::Result<Vec<Address>> {
        if !self.topology.is_empty() {
            ensure!(
                self.topology.iter().all(|address| !address.plaintext),
                "topology always uses mutual TLS: remove grpc://"
            );
            return Ok(self.topology.clone());
        }
        let config = self.folder.config();
        ensure!(
            config.exists() || self.folder.get().exists(),
            "there is no {}: run `cellgate init`, name the cluster folder with --dir, or pass --topology and --identity",
            config.display()
        );
        Ok(self.folder.get().topology_settings(&config)?.addresses)
    }

    pub fn identity(&self, role: Role) -> anyhow::Result<PathBuf> {
        let path = self.identity.clone().unwrap_or_else(|| self.folder.get().identity(&role.to_string()));
        ensure!(
            path.exists(),
            "there is no {}: make it with `cellgate cert issue {role}`, or name it with --identity",
            path.display()
        );
        Ok(path)
    }

    /// Whether a command is to go by --topology rather than by the files on this host.
    pub fn is_remote(&self) -> bool {
        let is_file_named = is_typed("--dir") || is_typed("--config");
        let prefers_file = is_file_named || !is_typed("--topology");
        let uses_file = prefers_file && self.folder.config().exists();
        !self.topology.is_empty() && !uses_file
    }

    /// Changes config.toml, here or at topology, and prints what there is to say. False if the file was so already.
    pub async fn edit(&self, edit: Edit) -> anyhow::Result<bool> {
        let edited = match self.is_remote() {
            true => ask!(self.admin().await?, AdminServiceClient::edit_config, EditConfigRequest { edit: Some(edit) })?,
            false => edits::apply(&self.folder.config(), &edit)?,
        };
        edited.notes.iter().for_each(|note| eprintln!("{}", output::plain(note)));
        Ok(edited.changed)
    }

    /// A cluster folder that was typed says where topology is and who asks, whatever the variables say.
    fn as_typed(&self) -> Self {
        let mut typed = self.clone();
        if is_typed("--dir") && self.folder.get().exists() {
            typed.topology.retain(|_| is_typed("--topology"));
            typed.identity.take_if(|_| !is_typed("--identity"));
        }
        typed
    }

    pub async fn admin(&self) -> anyhow::Result<Admin> {
        let cluster = self.as_typed();
        let (addresses, folder) = (cluster.topology()?, cluster.folder.get());
        let identity = match Ca::load(&folder) {
            Ok(ca) if cluster.identity.is_none() => ca.own_identity(&folder, Role::Admin)?,
            _ => Identity::load(&cluster.identity(Role::Admin)?, None)?,
        };
        let topology = TopologyClient::new(&addresses, &identity);
        // If this fails, so does the call that follows, with the better message.
        let _ = identity.renew_if_due(|request| topology.clone().sign(request)).await;
        Ok(Admin(topology))
    }
}

/// A connection to topology under an admin's certificate.
pub struct Admin(TopologyClient);

/// Topology lacks the call, since it is of an older release than this command.
#[derive(Debug)]
pub struct OlderTopology(Address);

impl std::fmt::Display for OlderTopology {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "topology at {} is of an older release, which cannot do this: upgrade it first", self.0)
    }
}

impl std::error::Error for OlderTopology {}

impl Admin {
    /// `topology at 127.0.0.1:8970 as admin`
    pub fn describe(&self) -> String {
        format!("topology at {} as {}", self.0.address(), self.0.identity().certificate().name)
    }

    pub async fn call<T, F>(&self, call: impl Fn(Channel) -> F) -> anyhow::Result<T>
    where
        F: Future<Output = Result<Response<T>, tonic::Status>>,
    {
        self.call_within(TIMEOUT, call).await
    }

    pub async fn call_within<T, F>(&self, timeout: Duration, call: impl Fn(Channel) -> F) -> anyhow::Result<T>
    where
        F: Future<Output = Result<Response<T>, tonic::Status>>,
    {
        let began = Instant::now();
        let mut backoff = Backoff::new(Duration::from_millis(50), Duration::from_millis(400));
        loop {
            match self.0.call(timeout, &call).await {
                Err(status) if status.code() == Code::Unavailable && began.elapsed() < WAIT_FOR_START => {}
                Err(status) if status.code() == Code::Unavailable && status.message().contains("refused") => {
                    let cure =
                        "check the address, or start it with `cellgate topology`, `cellgate serve` or `cellgate dev`";
                    return Err(anyhow!("{}: {cure}", status.message()));
                }
                Err(status) if status.code() == Code::Unimplemented && status.message().is_empty() => {
                    return Err(OlderTopology(self.0.address().clone()).into());
                }
                answer => return answer.map_err(|status| anyhow!("{}", status.message())),
            }
            backoff.pause().await;
        }
    }

    pub async fn status_json(&self) -> anyhow::Result<String> {
        Ok(ask!(self, AdminServiceClient::get_status, Empty {})?.json)
    }

    pub async fn status(&self) -> anyhow::Result<Status> {
        serde_json::from_str(&self.status_json().await?).context("topology's status is not understood")
    }

    /// Looks at the status until `is_done`. Gives up if topology refuses config.toml, since nothing would then happen.
    pub async fn wait_until(&self, mut is_done: impl FnMut(&Status) -> anyhow::Result<bool>) -> anyhow::Result<()> {
        let began = Instant::now();
        loop {
            let status = self.status().await?;
            if is_done(&status)? {
                return Ok(());
            }
            if let Some(error) = status.config.error.filter(|_| began.elapsed() > WAIT_FOR_START) {
                return Err(anyhow!("topology has not applied config.toml:\n{error}"));
            }
            tokio::time::sleep(Duration::from_millis(150)).await;
        }
    }
}
