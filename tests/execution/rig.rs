//! A cluster that executes, and a client's side of it.

use std::{
    collections::BTreeMap,
    fs,
    os::unix::fs::PermissionsExt,
    path::Path,
    process::Command as Program,
    sync::atomic::{AtomicU32, Ordering::Relaxed},
};

use cellgate_proto::{
    Digest, DigestFunction,
    google::{
        longrunning::{
            CancelOperationRequest, GetOperationRequest, Operation, operation, operations_client::OperationsClient,
        },
        protobuf,
    },
    reapi::{
        Action, ActionResult, Command, Directory, DirectoryNode, ExecuteOperationMetadata, ExecuteRequest,
        ExecuteResponse, FileNode, GetActionResultRequest, Platform, SymlinkNode, WaitExecutionRequest,
        execution_client::ExecutionClient, execution_stage::Value as Stage, platform::Property,
    },
};
use prost::Message;
use tempfile::TempDir;
use tonic::{Code, Status, Streaming};

use crate::support::{Client, Cluster, PATIENCE, Process, cell, free_port, sha256, tenant, tools};

pub const ALPHA: &str = "spoke-alpha";
pub const BETA: &str = "spoke-beta";
/// Prints something new on each run.
pub const UNIQUE: &str = "cat /proc/sys/kernel/random/uuid";

/// One cell, two tenants that may execute, and `more`.
pub fn config(more: &str) -> Vec<String> {
    tools::program("bwrap");
    vec![cell(1, ""), tenant(ALPHA, "execute = true"), tenant(BETA, "execute = true"), more.into()]
}

pub fn pool(name: &str, keys: &str) -> String {
    format!("[[pools]]\nname = \"{name}\"\n{keys}\n")
}

/// A tool folder through which a test holds its actions back.
pub struct Gate(TempDir);

impl Gate {
    pub fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        fs::set_permissions(&folder, fs::Permissions::from_mode(0o777)).unwrap();
        Self(folder)
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }

    pub fn pool(&self, keys: &str) -> String {
        pool("gated", &format!("tool_dirs = [\"/usr\", \"/bin\", \"/lib\", \"/lib64\", {:?}]\n{keys}", self.path()))
    }

    /// A script that waits for `open`, and then runs `script`.
    pub fn then(&self, script: &str) -> String {
        format!("until [ -e {}/open ]; do sleep 0.05; done; {script}", self.path().display())
    }

    pub fn open(&self) {
        fs::write(self.path().join("open"), "").unwrap();
    }
}

/// A `sleep` that can be told from every other process on the machine.
pub struct Sleeper(String);

impl Sleeper {
    pub fn new() -> Self {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        Self(format!("300.{:07}{:03}", std::process::id(), NEXT.fetch_add(1, Relaxed)))
    }

    /// Starts two that leave their session and ignore SIGTERM, and returns once they run.
    pub fn detached(&self) -> String {
        let start = format!("setsid sleep {} >/dev/null 2>&1 &", self.0);
        format!("trap '' TERM HUP; {start} {start} until [ $(cat /proc/*/comm | grep -c '^sleep') -ge 2 ]; do :; done")
    }

    pub fn count(&self) -> usize {
        let wanted = format!("sleep\0{}\0", self.0);
        let lines =
            fs::read_dir("/proc").unwrap().flatten().filter_map(|entry| fs::read(entry.path().join("cmdline")).ok());
        lines.filter(|line| line == wanted.as_bytes()).count()
    }
}

/// buildbox-casd as an executor, with the instance name `farm`.
pub async fn casd(cluster: &Cluster) -> (Process, u16) {
    let (port, mut command) = (free_port(), Program::new(tools::buildbox("buildbox-casd")));
    command.args(["--bind", &format!("127.0.0.1:{port}"), "--local-server-instance", "farm", "--jobs", "2"]);
    command.arg("--buildbox-run").arg(tools::buildbox("buildbox-run"));
    command.args(["/usr", "/bin", "/lib", "/lib64"].map(|path| format!("--runner-arg=--bind-mount={path}:{path}")));
    command.arg(cluster.scratch().join("casd"));
    let mut process = Process::spawn(command, &cluster.scratch().join("casd.log"), 0);
    process.until_listening(port).await;
    (process, port)
}

#[derive(Clone)]
pub enum Input {
    File(Vec<u8>),
    Program(&'static str),
    Symlink(String),
    Folder(BTreeMap<String, Input>),
}

pub fn file(content: impl AsRef<[u8]>) -> Input {
    Input::File(content.as_ref().into())
}

/// An action in the making.
#[derive(Clone)]
pub struct Job {
    pub action: Action,
    pub command: Command,
    pub request: ExecuteRequest,
    pub function: DigestFunction,
    inputs: BTreeMap<String, Input>,
}

pub fn strings(words: &[&str]) -> Vec<String> {
    words.iter().map(ToString::to_string).collect()
}

pub fn shell(script: &str) -> Job {
    let command = Command { arguments: strings(&["/bin/sh", "-ec", script]), ..Default::default() };
    let (action, request, inputs) = Default::default();
    Job { action, command, request, function: DigestFunction::Sha256, inputs }
}

impl Job {
    pub fn with(mut self, change: impl FnOnce(&mut Self)) -> Self {
        change(&mut self);
        self
    }

    pub fn input(mut self, path: &str, input: Input) -> Self {
        let (mut folder, mut names) = (&mut self.inputs, path.split('/'));
        let last = names.next_back().unwrap();
        for name in names {
            let Input::Folder(inner) = folder.entry(name.into()).or_insert(Input::Folder(BTreeMap::new())) else {
                panic!("{name} is no folder")
            };
            folder = inner;
        }
        folder.insert(last.into(), input);
        self
    }

    pub fn outputs(self, paths: &[&str]) -> Self {
        self.with(|job| job.command.output_paths = strings(paths))
    }

    pub fn timeout(self, seconds: i64) -> Self {
        self.with(|job| job.action.timeout = Some(protobuf::Duration { seconds, nanos: 0 }))
    }

    pub fn on(self, name: &str, value: &str) -> Self {
        let properties = vec![Property { name: name.into(), value: value.into() }];
        self.with(|job| job.action.platform = Some(Platform { properties }))
    }

    fn add(&self, blobs: &mut Vec<Vec<u8>>, data: Vec<u8>) -> Option<cellgate_proto::reapi::Digest> {
        let digest = self.function.digest(&data).to_reapi();
        blobs.push(data);
        Some(digest)
    }

    fn folder(&self, blobs: &mut Vec<Vec<u8>>, entries: &BTreeMap<String, Input>) -> Vec<u8> {
        let mut directory = Directory::default();
        for (name, input) in entries.clone() {
            let mut file = |data, is_executable| {
                let digest = self.add(blobs, data);
                FileNode { name: name.clone(), digest, is_executable, node_properties: None }
            };
            match input {
                Input::File(data) => directory.files.push(file(data, false)),
                Input::Program(text) => directory.files.push(file(text.into(), true)),
                Input::Symlink(target) => directory.symlinks.push(SymlinkNode { name, target, node_properties: None }),
                Input::Folder(inner) => {
                    let inner = self.folder(blobs, &inner);
                    directory.directories.push(DirectoryNode { name, digest: self.add(blobs, inner) });
                }
            }
        }
        directory.encode_to_vec()
    }

    /// All that it is made of. The Action comes last.
    pub fn blobs(&self) -> Vec<Vec<u8>> {
        let (mut blobs, mut action) = (Vec::new(), self.action.clone());
        let root = self.folder(&mut blobs, &self.inputs);
        action.input_root_digest = action.input_root_digest.or(self.add(&mut blobs, root));
        action.command_digest = self.add(&mut blobs, self.command.encode_to_vec());
        blobs.push(action.encode_to_vec());
        blobs
    }

    pub fn digest(&self) -> Digest {
        self.function.digest(&self.blobs().pop().unwrap())
    }

    pub async fn upload(&self, client: &Client) {
        for blob in self.blobs().iter().filter(|blob| !blob.is_empty()) {
            client.write_as(&self.function.digest(blob), blob).await.unwrap();
        }
    }

    /// Execute alone, with nothing uploaded.
    pub async fn submit(&self, client: &Client) -> Result<Watch, Status> {
        let request = ExecuteRequest {
            instance_name: client.instance.clone(),
            action_digest: Some(self.digest().to_reapi()),
            digest_function: self.function.to_wire(),
            ..self.request.clone()
        };
        Watch::open(ExecutionClient::new(client.connection()).execute(request).await?.into_inner()).await
    }

    pub async fn start(&self, client: &Client) -> Result<Watch, Status> {
        self.upload(client).await;
        self.submit(client).await
    }

    pub async fn run(&self, client: &Client) -> ExecuteResponse {
        self.start(client).await.unwrap().end().await.unwrap()
    }

    /// What it prints. It must succeed.
    pub async fn stdout(&self, client: &Client) -> String {
        text(client, &succeeded(client, self.run(client).await).await.stdout_digest).await
    }

    /// Why it fails, whether the call or the response says so.
    pub async fn failure(&self, client: &Client) -> (Code, String) {
        match self.start(client).await {
            Err(status) => (status.code(), status.message().into()),
            Ok(watch) => status_of(&watch.end().await.unwrap()),
        }
    }

    pub async fn cached(&self, client: &Client) -> Option<ActionResult> {
        let (instance_name, action_digest) = (client.instance.clone(), Some(self.digest().to_reapi()));
        let request = GetActionResultRequest { instance_name, action_digest, ..Default::default() };
        let answer = client.results().get_action_result(request).await;
        answer.map_err(|status| assert_eq!(status.code(), Code::NotFound)).ok().map(tonic::Response::into_inner)
    }
}

pub fn status_of(response: &ExecuteResponse) -> (Code, String) {
    let status = response.status.clone().unwrap_or_default();
    (status.code.into(), status.message)
}

#[track_caller]
pub fn assert_fails((code, message): (Code, String), expected: Code, words: &str) {
    assert!(code == expected && message.contains(words), "{code:?}: {message}");
}

pub async fn succeeded(client: &Client, response: ExecuteResponse) -> ActionResult {
    assert_eq!(status_of(&response), (Code::Ok, String::new()));
    let result = response.result.unwrap();
    if result.exit_code != 0 {
        panic!("exit code {}: {}", result.exit_code, text(client, &result.stderr_digest).await);
    }
    result
}

pub async fn blob(client: &Client, digest: &Option<cellgate_proto::reapi::Digest>) -> bytes::Bytes {
    let digest =
        digest.as_ref().map_or(sha256(b""), |digest| Digest::from_reapi(DigestFunction::Sha256, Some(digest)).unwrap());
    client.read(&digest).await.unwrap()
}

pub async fn text(client: &Client, digest: &Option<cellgate_proto::reapi::Digest>) -> String {
    String::from_utf8_lossy(&blob(client, digest).await).trim_end().into()
}

/// An Execute or WaitExecution stream, with its latest message.
#[derive(Debug)]
pub struct Watch {
    updates: Streaming<Operation>,
    pub latest: Operation,
}

async fn next(updates: &mut Streaming<Operation>) -> Result<Operation, Status> {
    Ok(tokio::time::timeout(PATIENCE, updates.message()).await.unwrap()?.expect("the stream ended early"))
}

impl Watch {
    async fn open(mut updates: Streaming<Operation>) -> Result<Self, Status> {
        Ok(Self { latest: next(&mut updates).await?, updates })
    }

    pub async fn resume(client: &Client, name: &str) -> Result<Self, Status> {
        let request = WaitExecutionRequest { name: name.into() };
        Self::open(ExecutionClient::new(client.connection()).wait_execution(request).await?.into_inner()).await
    }

    pub fn name(&self) -> String {
        self.latest.name.clone()
    }

    pub async fn executing(mut self) -> Self {
        while stage(&self.latest) != Stage::Executing {
            self.latest = next(&mut self.updates).await.unwrap();
        }
        self
    }

    pub async fn advance(&mut self) {
        self.latest = next(&mut self.updates).await.unwrap();
    }

    pub async fn end(mut self) -> Result<ExecuteResponse, Status> {
        while !self.latest.done {
            self.latest = next(&mut self.updates).await?;
        }
        assert!(self.updates.message().await?.is_none());
        let Some(operation::Result::Response(packed)) = self.latest.result else { panic!("{:?}", self.latest) };
        Ok(ExecuteResponse::decode(&packed.value[..]).unwrap())
    }
}

pub fn stage(operation: &Operation) -> Stage {
    ExecuteOperationMetadata::decode(&operation.metadata.as_ref().unwrap().value[..]).unwrap().stage()
}

pub async fn get(client: &Client, name: &str) -> Result<Operation, Status> {
    let request = GetOperationRequest { name: name.into() };
    Ok(OperationsClient::new(client.connection()).get_operation(request).await?.into_inner())
}

pub async fn cancel(client: &Client, name: &str) -> Result<(), Status> {
    let request = CancelOperationRequest { name: name.into() };
    OperationsClient::new(client.connection()).cancel_operation(request).await.map(drop)
}
