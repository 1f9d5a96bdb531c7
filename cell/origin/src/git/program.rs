//! Runs `git` in a repository of its own: no shell, nobody's configuration, HTTP and HTTPS only, and bounded disk.

use std::{
    env, ffi::OsString, fs, io, net::IpAddr, os::unix::ffi::OsStringExt, path::Path, process::Stdio, time::Duration,
};

use cellgate_proto::Refusal;
use rustix::process::{Pid, Signal, kill_process_group};
use tempfile::TempDir;
use tokio::{
    io::{AsyncRead, AsyncReadExt},
    process::{Child, Command},
};

use super::Commit;
use crate::{
    Scratch, ScratchFile,
    download::{Hop, SILENCE},
    scratch::{blocking, disk_fault},
};

/// The first with `http.curloptResolve`. An older one would ignore it, and look the name up again.
const OLDEST_VERSION: [u32; 2] = [2, 37];
const MEASURE_EVERY: Duration = Duration::from_millis(100);
/// Files come out as they were committed, whatever the repository's own attributes ask for.
const ATTRIBUTES: &str = "* -export-ignore -export-subst -text -eol -ident -filter -working-tree-encoding\n";

/// The inner error is git's last word on its failure.
type Ran = Result<Result<(), String>, Refusal>;

/// A scratch repository, and the remote that it fetches from.
pub struct Git<'a> {
    place: &'a Hop,
    scratch: &'a Scratch,
    folder: TempDir,
}

impl<'a> Git<'a> {
    pub async fn init(place: &'a Hop, commit: &Commit, scratch: &'a Scratch) -> Result<Self, Refusal> {
        let folder = tempfile::Builder::new().prefix("git-").tempdir_in(&scratch.folder).map_err(disk_fault)?;
        let git = Self { place, scratch, folder };
        let version = git.command(&["version"]).output().await.map_err(cannot_run)?.stdout;
        let numbers = String::from_utf8_lossy(&version)
            .split([' ', '.'])
            .filter_map(|word| word.parse().ok())
            .collect::<Vec<u32>>();
        if numbers[..] < OLDEST_VERSION[..] {
            return Err(cannot_run(io::Error::other("it is too old")));
        }
        let format = if commit.0.len() == 64 { "--object-format=sha256" } else { "--object-format=sha1" };
        let made = git.run(&["init", "--quiet", "--bare", "--template=", format], None).await?;
        made.map_err(|said| cannot_run(io::Error::other(said)))?;
        let info = git.folder.path().join("info");
        fs::create_dir_all(&info).and_then(|()| fs::write(info.join("attributes"), ATTRIBUTES)).map_err(disk_fault)?;
        Ok(git)
    }

    pub async fn fetch(&self, option: Option<&str>, wanted: &[&str]) -> Ran {
        let fixed = ["fetch", "--quiet", "--no-tags", "--no-recurse-submodules", "--no-auto-maintenance"];
        self.run(&[&fixed, option.as_slice(), &["--", self.place.url.as_str()], wanted].concat(), None).await
    }

    /// Through the environment, where other users of the machine cannot read the headers.
    fn settings(&self) -> Vec<(&'static str, OsString)> {
        let Hop { url, addresses, headers } = self.place;
        let mut settings = vec![
            ("http.followRedirects", "false".into()),
            ("http.lowSpeedLimit", "1".into()),
            ("http.lowSpeedTime", SILENCE.as_secs().to_string().into()),
            ("fetch.unpackLimit", "1".into()),
            ("pack.threads", "1".into()),
        ];
        if let Some((name, port)) = url.domain().zip(url.port_or_known_default()) {
            let spell = |address: IpAddr| if address.is_ipv6() { format!("[{address}]") } else { address.to_string() };
            let addresses: Vec<String> = addresses.iter().map(|address| spell(address.ip())).collect();
            settings.push(("http.curloptResolve", format!("{name}:{port}:{}", addresses.join(",")).into()));
        }
        for (name, value) in &headers.0 {
            settings
                .push(("http.extraHeader", OsString::from_vec([name.as_ref(), &b": "[..], value.as_bytes()].concat())));
        }
        settings
    }

    fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new("git");
        command.args(arguments).env_clear().stdin(Stdio::null()).process_group(0).kill_on_drop(true);
        for (ours, theirs) in
            [("PATH", "PATH"), ("SSL_CERT_FILE", "GIT_SSL_CAINFO"), ("SSL_CERT_DIR", "GIT_SSL_CAPATH")]
        {
            command.envs(env::var_os(ours).map(|value| (theirs, value)));
        }
        command.env("GIT_DIR", self.folder.path()).env("HOME", self.folder.path()).envs([
            ("GIT_ALLOW_PROTOCOL", "http:https"),
            ("GIT_CONFIG_NOSYSTEM", "1"),
            ("GIT_ATTR_NOSYSTEM", "1"),
            ("GIT_TERMINAL_PROMPT", "0"),
            // A few bytes of a pack can ask for any amount of memory.
            ("GIT_ALLOC_LIMIT", "1g"),
        ]);
        let settings = self.settings();
        command.env("GIT_CONFIG_COUNT", settings.len().to_string());
        for (at, (key, value)) in settings.into_iter().enumerate() {
            command.env(format!("GIT_CONFIG_KEY_{at}"), key).env(format!("GIT_CONFIG_VALUE_{at}"), value);
        }
        command
    }

    pub async fn run(&self, arguments: &[&str], output: Option<&mut ScratchFile>) -> Ran {
        let stdout = if output.is_some() { Stdio::piped() } else { Stdio::null() };
        let mut group =
            Group(self.command(arguments).stdout(stdout).stderr(Stdio::piped()).spawn().map_err(cannot_run)?);
        let (stdout, stderr) = (group.0.stdout.take(), group.0.stderr.take());
        let finished = async {
            let ((), said) = tokio::try_join!(copy(stdout.zip(output)), last_line(stderr))?;
            let status = group.0.wait().await.map_err(cannot_run)?;
            self.measure().await?;
            Ok(if status.success() { Ok(()) } else { Err(said) })
        };
        let overgrown = async {
            loop {
                tokio::time::sleep(MEASURE_EVERY).await;
                self.measure().await?;
            }
        };
        tokio::select! {
            ran = finished => ran,
            ran = overgrown => ran,
        }
    }

    async fn measure(&self) -> Result<(), Refusal> {
        let (scratch, folder) = (self.scratch.clone(), self.folder.path().to_owned());
        blocking(move || {
            scratch.check_size("the repository", size_of_folder(&folder)).and_then(|()| scratch.check_disk())
        })
        .await
    }
}

/// Ends git together with the helpers that it started.
struct Group(Child);

impl Drop for Group {
    fn drop(&mut self) {
        // There is no id once the child was waited for, so this cannot hit a number that was given out again.
        if let Some(leader) = self.0.id().and_then(|id| Pid::from_raw(id.try_into().ok()?)) {
            let _ = kill_process_group(leader, Signal::KILL);
        }
    }
}

async fn copy(ends: Option<(impl AsyncRead + Unpin, &mut ScratchFile)>) -> Result<(), Refusal> {
    let Some((mut from, to)) = ends else { return Ok(()) };
    let mut buffer = vec![0; 64 * 1024];
    loop {
        match from.read(&mut buffer).await.map_err(cannot_run)? {
            0 => return Ok(()),
            count => to.push(&buffer[..count]).await?,
        }
    }
}

async fn last_line(from: Option<impl AsyncRead + Unpin>) -> Result<String, Refusal> {
    let mut tail = Vec::new();
    if let Some(mut from) = from {
        while from.read_buf(&mut tail).await.map_err(cannot_run)? > 0 {
            tail.drain(..tail.len().saturating_sub(4096));
        }
    }
    Ok(String::from_utf8_lossy(&tail).lines().next_back().unwrap_or_default().into())
}

fn size_of_folder(folder: &Path) -> u64 {
    let size = |entry: fs::DirEntry| match entry.metadata() {
        Ok(metadata) if metadata.is_dir() => size_of_folder(&entry.path()),
        other => other.map_or(0, |metadata| metadata.len()),
    };
    fs::read_dir(folder).into_iter().flatten().flatten().map(size).sum()
}

fn cannot_run(error: io::Error) -> Refusal {
    let [major, minor] = OLDEST_VERSION;
    let message = format!("the cell needs git {major}.{minor} or later for this, and cannot run it: {error}");
    // Not INTERNAL: any tenant could then have a cell without git taken for a failing one.
    Refusal::new(tonic::Code::FailedPrecondition, message)
}
