//! The two servers, in a temporary folder.

use std::{
    collections::HashSet,
    fs,
    net::TcpListener,
    os::unix::fs::DirEntryExt,
    path::Path,
    process::{Child, Command, Stdio},
    time::Duration,
};

use anyhow::{Context, ensure};
use tempfile::TempDir;

use crate::client::Client;

const TENANTS: [&str; 2] = ["spoke-alpha", "spoke-beta"];

struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

pub struct Servers {
    pub alpha: Client,
    pub beta: Client,
    pub casd: Client,
    _processes: Vec<Process>,
    folder: TempDir,
}

fn spawn(command: &mut Command) -> anyhow::Result<Process> {
    let child = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn();
    child.map(Process).with_context(|| format!("cannot start {command:?}"))
}

fn output(command: &mut Command) -> anyhow::Result<String> {
    let output = command.output().with_context(|| format!("cannot start {command:?}"))?;
    ensure!(output.status.success(), "{command:?} failed: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?.trim().into())
}

/// Tries for half a minute, while servers start.
async fn patiently<T>(mut attempt: impl AsyncFnMut() -> anyhow::Result<T>) -> anyhow::Result<T> {
    for _ in 0..300 {
        match attempt().await {
            Ok(found) => return Ok(found),
            Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
        }
    }
    attempt().await
}

async fn ready_client(port: u16, instance: &str, key: &str) -> anyhow::Result<Client> {
    patiently(async || {
        let client = Client::connect(port, instance, key).await?;
        client.run(client.action(": > out", client.tree(0, 0, 0).await?).await?).await.map(|_| client)
    })
    .await
}

impl Servers {
    /// cellgate runs as it is deployed: three processes, with mutual TLS between them.
    pub async fn start(binary: &Path, buildbox: &Path) -> anyhow::Result<Self> {
        let folder = tempfile::tempdir()?;
        let listeners =
            [(); 4].map(|()| TcpListener::bind("127.0.0.1:0").and_then(|free| Ok((free.local_addr()?, free))));
        let [topology, cell, router, casd] = listeners.map(|bound| bound.map(|(address, _)| address));
        let (topology, cell, router, casd) = (topology?, cell?, router?, casd?);
        let cellgate = |arguments: &[&str]| {
            let mut command = Command::new(binary);
            command.args(arguments).env("CELLGATE_DIR", folder.path().join("cluster"));
            command.env("CELLGATE_OPS_LISTEN", "127.0.0.1:0");
            command
        };
        output(&mut cellgate(&["init"]))?;
        let tenants = TENANTS.map(|name| format!("[[tenants]]\nname = \"{name}\"\nexecute = true\n")).concat();
        let config = format!(
            "[topology]\naddress = \"{topology}\"\n[[cells]]\nid = 1\naddress = \"{cell}\"\n{tenants}\
             [[pools]]\nname = \"local\"\nslots = 2\n"
        );
        fs::write(folder.path().join("cluster/config.toml"), config)?;
        output(&mut cellgate(&["cert", "issue", "cell-1"]))?;

        let mut peer = Command::new(buildbox.join("buildbox-casd"));
        peer.args(["--bind", &casd.to_string(), "--local-server-instance", "main", "--jobs", "2"]);
        peer.arg("--buildbox-run").arg(buildbox.join("buildbox-run"));
        peer.args(["/usr", "/bin", "/lib", "/lib64"].map(|path| format!("--runner-arg=--bind-mount={path}:{path}")));
        let processes = vec![
            spawn(&mut cellgate(&["topology"]))?,
            spawn(&mut cellgate(&["cell", "--id", "1"]))?,
            spawn(&mut cellgate(&["router", "--listen", &router.to_string()]))?,
            spawn(peer.arg(folder.path().join("casd")))?,
        ];
        let client = async |tenant| {
            let create = ["key", "create", "--account", "bench", "--tenant", tenant];
            ready_client(router.port(), tenant, &patiently(async || output(&mut cellgate(&create))).await?).await
        };
        let (alpha, beta) = (client(TENANTS[0]).await?, client(TENANTS[1]).await?);
        Ok(Self { alpha, beta, casd: ready_client(casd.port(), "main", "none").await?, _processes: processes, folder })
    }

    /// The inodes of the cell's staged inputs. A copy makes a new one, and a link does not.
    pub fn staged_files(&self) -> anyhow::Result<HashSet<u64>> {
        let (mut folders, mut inodes) = (vec![self.folder.path().join("cluster/cell-1/staged-inputs")], HashSet::new());
        while let Some(folder) = folders.pop() {
            for entry in fs::read_dir(folder)? {
                let entry = entry?;
                if entry.file_type()?.is_dir() {
                    folders.push(entry.path());
                } else {
                    inodes.insert(entry.ino());
                }
            }
        }
        Ok(inodes)
    }
}
