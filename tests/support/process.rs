//! Child processes that end with their test.

use std::{
    fs::{self, File},
    net::TcpListener,
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus, Stdio},
    sync::Mutex,
};

use rustix::process::{Pid, Signal, kill_process};

use super::{eventually, http};

/// A port that stays this test's across restarts: it is below the system's own range, and locked against other tests.
pub fn free_port() -> u16 {
    static LOCKS: Mutex<Vec<File>> = Mutex::new(Vec::new());
    let folder = std::env::temp_dir().join(format!("cellgate-test-ports-{}", rustix::process::getuid().as_raw()));
    fs::create_dir_all(&folder).unwrap();
    (20_000..32_000)
        .find(|port| {
            let lock = File::create(folder.join(port.to_string())).unwrap();
            let is_free = lock.try_lock().is_ok() && TcpListener::bind(("127.0.0.1", *port)).is_ok();
            LOCKS.lock().unwrap().extend(is_free.then_some(lock));
            is_free
        })
        .expect("no port is free")
}

#[derive(Debug)]
pub struct Output {
    pub succeeded: bool,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    /// Its stdout, if it succeeded.
    #[track_caller]
    pub fn ok(self) -> String {
        assert!(self.succeeded, "the command failed:\n{}\n{}", self.stdout, self.stderr);
        self.stdout.trim().into()
    }

    /// Its stderr, if it failed.
    #[track_caller]
    pub fn failure(self) -> String {
        assert!(!self.succeeded, "the command should have failed:\n{}\n{}", self.stdout, self.stderr);
        self.stderr
    }
}

/// Runs a command to its end, while the test's other tasks go on.
pub async fn run(command: impl Into<tokio::process::Command>) -> Output {
    let output = command.into().kill_on_drop(true).output().await.unwrap();
    let text = |bytes: Vec<u8>| String::from_utf8_lossy(&bytes).into_owned();
    Output { succeeded: output.status.success(), stdout: text(output.stdout), stderr: text(output.stderr) }
}

pub struct Process {
    child: Child,
    log: PathBuf,
    /// Of a cellgate server.
    pub ops_port: u16,
}

impl Process {
    /// Its stdout and stderr are appended to `log`.
    pub fn spawn(mut command: Command, log: &Path, ops_port: u16) -> Self {
        let file = File::options().create(true).append(true).open(log).unwrap();
        let child = command.stdin(Stdio::null()).stdout(file.try_clone().unwrap()).stderr(file).spawn();
        Self {
            child: child.unwrap_or_else(|error| panic!("cannot start {command:?}: {error}")),
            log: log.into(),
            ops_port,
        }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap()).into_owned()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn wait(&mut self) {
        self.child.wait().unwrap();
    }

    pub async fn exit(&mut self) -> ExitStatus {
        eventually("a process exits", async || self.child.try_wait().unwrap()).await
    }

    /// Waits for `condition`, and fails at once if the process ends.
    pub async fn until(&mut self, what: &str, mut condition: impl AsyncFnMut(&Self) -> bool) {
        super::until(what, async || {
            assert!(self.child.try_wait().unwrap().is_none(), "a process ended before this: {what}");
            condition(self).await
        })
        .await;
    }

    pub async fn until_ready(&mut self) {
        let url = format!("http://127.0.0.1:{}/readyz", self.ops_port);
        self.until("a server is ready", async |_| {
            http().get(&url).send().await.is_ok_and(|answer| answer.status() == 200)
        })
        .await;
    }

    pub async fn until_listening(&mut self, port: u16) {
        self.until("a server listens", async |_| tokio::net::TcpStream::connect(("127.0.0.1", port)).await.is_ok())
            .await;
    }

    pub async fn metrics(&self) -> String {
        http().get(format!("http://127.0.0.1:{}/metrics", self.ops_port)).send().await.unwrap().text().await.unwrap()
    }

    /// The sum of the series of a metric that have all these labels, each written `name="value"`.
    pub async fn metric(&self, name: &str, labels: &[&str]) -> f64 {
        let is_wanted =
            |series: &str| series.split('{').next() == Some(name) && labels.iter().all(|label| series.contains(label));
        let text = self.metrics().await;
        text.lines()
            .filter_map(|line| line.rsplit_once(' '))
            .filter(|(series, _)| is_wanted(series))
            .map(|(_, value)| value.parse::<f64>().unwrap())
            .sum()
    }

    fn status_kib(&self, field: &str) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.id())).unwrap();
        status.lines().find_map(|line| line.strip_prefix(field)?.trim().strip_suffix(" kB")?.parse().ok()).unwrap()
    }

    /// The most memory that it has had of its own, which leaves out the pages of the binary.
    pub fn memory_mib(&self) -> u64 {
        (self.status_kib("VmHWM:") - self.status_kib("RssFile:")) / 1024
    }

    /// The most that was resident at once, the binary's pages included.
    pub fn peak_resident_mib(&self) -> u64 {
        self.status_kib("VmHWM:").div_ceil(1024)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = (self.child.kill(), self.child.wait());
        if std::thread::panicking() {
            let log = fs::read_to_string(&self.log).unwrap_or_default();
            let lines: Vec<_> = log.lines().collect();
            eprintln!(
                "--- {}\n{}",
                self.log.file_name().unwrap().display(),
                lines[lines.len().saturating_sub(15)..].join("\n")
            );
        }
    }
}
