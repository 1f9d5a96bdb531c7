//! Hosts in network namespaces, on a switch of their own with no way out, and containers on those hosts.
//!
//! So command lines run as they are written, with their own host names, ports and paths.

use std::{
    collections::BTreeMap,
    fs,
    io::{BufRead, BufReader},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
};

use cellgate_model::status::Status;
use tempfile::TempDir;

use super::BINARY;
use crate::support::{Output, Process, TestCa, run, sha256, tools, until};

/// The host that holds the bridge. Clients run there.
pub const SWITCH: &str = "switch";
/// The image's user.
const USER: &str = "65532";

pub struct Lab {
    processes: Vec<Process>,
    /// The process that holds each host's namespaces. It ends with its input, so also if the test is killed.
    hosts: BTreeMap<String, Child>,
    scratch: TempDir,
}

/// What a container has besides /usr and the binary. Its root is read-only.
#[derive(Clone, Default)]
pub struct Container {
    /// The path inside, the path outside, and whether it can be written.
    pub mounts: Vec<(String, PathBuf, bool)>,
    pub environment: BTreeMap<String, String>,
    pub command: Vec<String>,
}

impl Container {
    pub fn with_command(&self, command: &[&str]) -> Self {
        Self { command: command.iter().map(ToString::to_string).collect(), ..self.clone() }
    }
}

impl Lab {
    pub async fn new(names: &[&str]) -> Self {
        assert!(rustix::process::geteuid().is_root(), "this test makes network namespaces: run it as root");
        let mut lab = Self { processes: Vec::new(), hosts: BTreeMap::new(), scratch: tempfile::tempdir().unwrap() };
        let addresses: Vec<_> =
            [SWITCH].iter().chain(names).zip(1..).map(|(name, n)| (*name, format!("192.0.2.{n}"))).collect();
        let hosts: String = addresses.iter().map(|(name, address)| format!("{address} {name}\n")).collect();
        let hosts = lab.file("hosts", format!("127.0.0.1 localhost\n{hosts}"));
        lab.file("passwd", format!("cellgate:x:{USER}:{USER}::/:/bin/sh\n"));
        for (name, address) in addresses {
            let mut holder = Command::new(tools::program("unshare"))
                .args(["--net", "--mount", "sh", "-c", "mount --bind \"$0\" /etc/hosts && echo ready && exec cat"])
                .arg(&hosts)
                .stdin(Stdio::piped())
                .stdout(Stdio::piped())
                .spawn()
                .unwrap();
            assert!(BufReader::new(holder.stdout.take().unwrap()).lines().next().is_some(), "cannot make a namespace");
            let cable = match name {
                SWITCH => "ip link add name eth0 type bridge".into(),
                _ => {
                    format!("ip link add name to-{name} master eth0 up type veth peer name eth0 netns {}", holder.id())
                }
            };
            lab.hosts.insert(name.into(), holder);
            lab.shell(SWITCH, &cable).await;
            lab.shell(name, &format!("ip link set lo up; ip address add {address}/24 dev eth0; ip link set eth0 up"))
                .await;
        }
        lab
    }

    pub fn folder(&self, name: &str) -> PathBuf {
        let folder = self.scratch.path().join(name);
        fs::create_dir_all(&folder).unwrap();
        folder
    }

    pub fn file(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.scratch.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, content).unwrap();
        path
    }

    /// A command on a host's network, with this machine's files. The program is its next argument.
    pub fn enter(&self, host: &str, folder: &Path) -> Command {
        let mut command = Command::new(tools::program("nsenter"));
        command
            .args(["--net", "--mount", "--target", &self.hosts[host].id().to_string(), "env", "--chdir"])
            .arg(folder);
        command.stdin(Stdio::null());
        command
    }

    async fn shell(&self, host: &str, script: &str) {
        let mut command = self.enter(host, self.scratch.path());
        command.args(["sh", "-ec", script]);
        run(command).await.ok();
    }

    /// Frames to and from a host that is not connected vanish without a word.
    pub async fn connect(&self, host: &str, is_connected: bool) {
        self.shell(SWITCH, &format!("ip link set to-{host} {}", if is_connected { "master eth0" } else { "nomaster" }))
            .await;
    }

    pub fn command(&self, host: &str, container: &Container) -> Command {
        let mut command = self.enter(host, self.scratch.path());
        command.arg(tools::program("bwrap"));
        command.args(["--die-with-parent", "--unshare-pid", "--unshare-user", "--uid", USER, "--gid", USER]);
        command.args(["--proc", "/proc", "--dev", "/dev", "--ro-bind", "passwd", "/etc/passwd"]);
        for path in ["/usr", "/bin", "/lib", "/lib64", "/etc/hosts", "/etc/ssl/certs"] {
            command.args(["--ro-bind-try", path, path]);
        }
        command.args(["--tmpfs", "/usr/local/bin", "--ro-bind", BINARY, "/usr/local/bin/cellgate"]);
        let mut mounts = container.mounts.clone();
        mounts.sort();
        for (inside, outside, is_writable) in mounts {
            command.arg(if is_writable { "--bind" } else { "--ro-bind" }).arg(outside).arg(inside);
        }
        command.args(["--dir", "/var/lib/cellgate", "--remount-ro", "/", "--chdir", "/var/lib/cellgate"]);
        command.args(["--clearenv", "--setenv", "PATH", "/usr/local/bin:/usr/bin:/bin"]);
        for (name, value) in &container.environment {
            command.args(["--setenv", name, value]);
        }
        command.args(&container.command);
        command
    }

    pub async fn run(&self, host: &str, container: &Container) -> Output {
        run(self.command(host, container)).await
    }

    pub fn start(&mut self, host: &str, container: &Container) {
        let log = self.scratch.path().join(format!("{host}-{}.log", self.processes.len()));
        self.processes.push(Process::spawn(self.command(host, container), &log, 0));
    }

    /// As the PostgreSQL image does it, on the host `postgres`.
    pub fn start_postgres(&mut self, user: &str, password: &str) {
        let script = r#"PATH=$0/bin:$PATH; echo "$2" >password
            initdb -D db -U "$1" --pwfile password --auth scram-sha-256 --no-sync
            echo "create database $1" | postgres --single -F -D db postgres
            echo "host all all all scram-sha-256" >>db/pg_hba.conf
            exec postgres -F -D db -h '*' -k ''"#;
        let version = tools::only_entry("/usr/lib/postgresql".as_ref());
        let container =
            Container { mounts: vec![("/var/lib/cellgate".into(), self.folder("db"), true)], ..Container::default() };
        self.start(
            "postgres",
            &container.with_command(&["sh", "-ec", script, version.to_str().unwrap(), user, password]),
        );
    }

    /// The status and the body that a client on the switch gets. The status is 0 without an answer.
    pub async fn curl(&self, arguments: &[&str]) -> (u16, String) {
        let mut command = self.enter(SWITCH, self.scratch.path());
        command.arg(tools::program("curl")).args(["--silent", "--noproxy", "*", "--max-time", "30"]);
        command.args(["--write-out", "\n%{http_code}"]).args(arguments);
        let stdout = run(command).await.stdout;
        let (body, status) = stdout.rsplit_once('\n').unwrap();
        (status.parse().unwrap(), body.into())
    }

    pub async fn until_answers(&self, url: &str) {
        until(&format!("{url} answers"), async || self.curl(&[url]).await.0 == 200).await;
    }

    /// `admin` is a container in which commands find the cluster.
    pub async fn until(&self, host: &str, admin: &Container, what: &str, holds: impl Fn(&Status) -> bool) {
        let ask = admin.with_command(&["cellgate", "status", "--json"]);
        until(what, async || {
            serde_json::from_str(&self.run(host, &ask).await.stdout).is_ok_and(|status| holds(&status))
        })
        .await;
    }

    /// Waits for the cluster, then stores a blob and a value through `router`, and reads them back.
    pub async fn assert_serves(&self, router: &str, host: &str, admin: &Container) {
        self.assert_stores(host, admin, &format!("http://{router}:8980"), &[]).await;
    }

    /// The same, for a router with a certificate from `issue_certificate`.
    pub async fn assert_serves_with_tls(&self, router: &str, host: &str, admin: &Container, ca: &TestCa) {
        let route = format!("localhost:8980:{router}:8980");
        let flags = ["--connect-to", &route, "--cacert", ca.path.to_str().unwrap()];
        self.assert_stores(host, admin, "https://localhost:8980", &flags).await;
    }

    /// Writes tls.crt and tls.key into a folder.
    pub fn issue_certificate(&self, folder: &str) -> TestCa {
        let ca = TestCa::new(self.scratch.path(), "public");
        let (certificate, key) = ca.issue("router");
        self.file(&format!("{folder}/tls.crt"), certificate);
        self.file(&format!("{folder}/tls.key"), key);
        ca
    }

    async fn assert_stores(&self, host: &str, admin: &Container, origin: &str, flags: &[&str]) {
        let is_up = |status: &Status| !status.routers.is_empty() && status.cells.iter().all(|cell| cell.healthy);
        self.until(host, admin, "a router and all cells are up", is_up).await;
        let create = admin.with_command(&["cellgate", "key", "create", "--tenant", "spoke-dev", "--account", "ci"]);
        let login = format!("ci:{}", self.run(host, &create).await.ok());
        let content = format!("hello, {origin}");
        for kind in ["cas", "ac"] {
            let url = format!("{origin}/spoke-dev/{kind}/{}", sha256(content.as_bytes()).hash.hex());
            let get = [flags, &["-u", &login, &url]].concat();
            until("the router knows the key, and misses", async || self.curl(&get).await.0 == 404).await;
            assert_eq!(self.curl(&[&get[..], &["-X", "PUT", "--data-binary", &content]].concat()).await.0 / 100, 2);
            assert_eq!(self.curl(&get).await, (200, content.clone()));
        }
    }

    /// `backup` must add one archive to `folder`, and remove only those older than 90 days.
    pub async fn assert_backs_up(&self, folder: &Path, backup: impl AsyncFnOnce()) {
        for days in [89, 92] {
            let made = std::time::SystemTime::now() - std::time::Duration::from_secs(days * 86_400);
            fs::File::create(folder.join(format!("cellgate-0-{days}.tar"))).unwrap().set_modified(made).unwrap();
        }
        backup().await;
        assert_eq!(fs::read_dir(folder).unwrap().count(), 2);
        assert!(folder.join("cellgate-0-89.tar").exists());
        let mut restore = Command::new(BINARY);
        restore.arg("restore").arg(tools::only_entry(folder)).arg("--dir").arg(self.folder("restored"));
        run(restore).await.ok();
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        self.processes.clear();
        // Waiting closes its input.
        self.hosts.values_mut().for_each(|holder| drop(holder.wait()));
    }
}
