//! Servers under measurement, and what the kernel says they use.

use std::{
    fs::{self, File},
    net::TcpListener,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    time::{Duration, Instant},
};

use anyhow::{Context, bail, ensure};
use rustix::process::{Pid, Signal, kill_process};
use tokio::{net::TcpStream, time::sleep};

const TIMEOUT: Duration = Duration::from_secs(90);
/// The unit of times in /proc.
const TICK: Duration = Duration::from_millis(10);

pub fn listener() -> anyhow::Result<(TcpListener, u16)> {
    let listener = cellgate_net::server::bind("127.0.0.1:0")?;
    let port = listener.local_addr()?.port();
    Ok((listener, port))
}

pub fn free_port() -> anyhow::Result<u16> {
    Ok(listener()?.1)
}

/// Repeats `attempt` until it succeeds.
pub async fn until<T>(what: &str, attempt: impl AsyncFn() -> anyhow::Result<T>) -> anyhow::Result<T> {
    let began = Instant::now();
    loop {
        match attempt().await {
            Err(_) if began.elapsed() < TIMEOUT => sleep(Duration::from_millis(10)).await,
            outcome => return outcome.with_context(|| format!("gave up waiting until {what}")),
        }
    }
}

/// Killed when dropped.
pub struct Process {
    child: Child,
    log: PathBuf,
}

impl Process {
    /// Returns once it listens on `port`.
    pub async fn start(command: &mut Command, log: &Path, port: u16) -> anyhow::Result<Self> {
        let output = File::options().create(true).append(true).open(log)?;
        let child = command.stdin(Stdio::null()).stdout(output.try_clone()?).stderr(output).spawn();
        let child = child.with_context(|| format!("cannot start {}", command.get_program().display()))?;
        let (mut process, began) = (Self { child, log: log.into() }, Instant::now());
        while TcpStream::connect(("127.0.0.1", port)).await.is_err() {
            if process.child.try_wait()?.is_some() || began.elapsed() > TIMEOUT {
                bail!("{} did not come up:\n{}", command.get_program().display(), fs::read_to_string(log)?);
            }
            sleep(Duration::from_millis(10)).await;
        }
        Ok(process)
    }

    pub fn meter(&self) -> Meter {
        Meter(self.child.id())
    }

    pub async fn stop(mut self) -> anyhow::Result<()> {
        kill_process(Pid::from_child(&self.child), Signal::TERM)?;
        let began = Instant::now();
        while self.child.try_wait()?.is_none() {
            ensure!(began.elapsed() < TIMEOUT, "a process does not stop: see {}", self.log.display());
            sleep(Duration::from_millis(10)).await;
        }
        Ok(())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

#[derive(Clone, Copy)]
pub struct Meter(u32);

impl Meter {
    /// User and system time of all threads, past ones included.
    pub fn cpu(self) -> anyhow::Result<Duration> {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.0))?;
        let fields = stat.rsplit(')').next().unwrap_or_default().split_whitespace();
        let ticks: u32 = fields.skip(11).take(2).map(str::parse::<u32>).sum::<Result<_, _>>()?;
        // The scheduler's count is exact, but forgets threads that have ended.
        let nanos = |thread: fs::DirEntry| -> Option<u64> {
            fs::read_to_string(thread.path().join("schedstat")).ok()?.split(' ').next()?.parse().ok()
        };
        let living = fs::read_dir(format!("/proc/{}/task", self.0))?.flatten().filter_map(nanos).sum();
        Ok(Duration::from_nanos(living).max(TICK * ticks))
    }

    fn status_mib(self, field: &str) -> anyhow::Result<f64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.0))?;
        let kib = status.lines().find_map(|line| line.strip_prefix(field)?.trim_end_matches("kB").trim().parse().ok());
        kib.map(|kib: f64| kib / 1024.0).context("a measured process has ended")
    }

    pub fn resident_mib(self) -> anyhow::Result<f64> {
        self.status_mib("VmRSS:")
    }

    /// The most that was resident since the process started.
    pub fn peak_mib(self) -> anyhow::Result<f64> {
        self.status_mib("VmHWM:")
    }
}

pub fn total_cpu(meters: &[Meter]) -> anyhow::Result<Duration> {
    meters.iter().map(|meter| meter.cpu()).sum()
}

/// Their CPU time once they have gone quiet, so that work which a server puts off is still charged to it.
pub async fn settled_cpu(meters: &[Meter]) -> anyhow::Result<Duration> {
    const STEP: Duration = Duration::from_millis(40);
    let mut last = total_cpu(meters)?;
    for _ in 0..100 {
        sleep(STEP).await;
        let now = total_cpu(meters)?;
        if now.saturating_sub(std::mem::replace(&mut last, now)) < STEP / 10 {
            break;
        }
    }
    Ok(last)
}
