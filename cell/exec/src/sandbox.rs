//! Runs a task under bubblewrap.
//!
//! Mounting and changing user need a process of their own, so the cell starts its own program again as a
//! `supervisor`. That gets one `Order` over a socket and sends one `Report` back. If the socket closes first, because
//! the task was dropped or the cell was killed, it kills the action.

mod arguments;
mod etc_links;
mod messages;
mod supervisor;

use std::{
    io::{self, Read},
    os::fd::OwnedFd,
    path::{Path, PathBuf},
    process::Stdio,
    sync::Arc,
    time::Duration,
};

use cellgate_model::Sandbox as Settings;
use cellgate_proto::Refusal;

use self::messages::{End, Order, Report};
pub use self::supervisor::supervise_if_asked;
use crate::{
    StagedTree, Staging, Task, Workspace, blocking,
    files::{Mounts, ReadAt, too_much_output},
    precondition,
};

const NEEDS: &str = "It needs bubblewrap 0.8 or later (apt-get install bubblewrap), on Linux 5.14 or later with \
                     unprivileged user namespaces allowed";
/// What a shell gives for a program that it cannot start.
const NOT_STARTED: i32 = 127;

/// A pool's sandbox, known to work.
pub struct Sandbox {
    bubblewrap: String,
    settings: Settings,
    /// What the tool folders link to under /etc.
    from_etc: Vec<String>,
}

/// An action whose processes are all gone.
pub struct Ended {
    pub exit_code: i32,
    /// The limit that it ran into.
    pub fault: Option<Refusal>,
    pub workspace: Workspace,
}

impl Sandbox {
    /// Tries the sandbox out. No tool folder may hold any of `private`.
    pub async fn start(settings: &Settings, staging: &Staging, private: &[PathBuf]) -> Result<Self, String> {
        let private: Vec<_> = private.iter().filter_map(|path| path.canonicalize().ok()).collect();
        check_tool_dirs(settings, &private)?;
        let broken = |why: String| format!("the sandbox does not work: {why}. {NEEDS}");
        let bubblewrap = find_bubblewrap().ok_or_else(|| broken("bwrap is not on the PATH".into()))?;
        let tool_dirs = settings.tool_dirs.clone();
        let from_etc = blocking(move || Ok(etc_links::find(&tool_dirs, Path::new("/etc"), &private)));
        let from_etc = from_etc.await.map_err(|refusal| refusal.to_string())?;
        let sandbox = Self { bubblewrap, settings: settings.clone(), from_etc };
        // Tool folders need hold no particular program. Failing to find one is the last step, and proves the rest.
        let task = Task { arguments: vec!["/absent".into()], timeout: Duration::from_secs(60), ..Task::default() };
        let inputs = staging.empty_tree().map_err(|error| format!("cannot stage inputs: {error}"))?;
        match sandbox.run(&task, inputs).await {
            Ok(Ended { exit_code: NOT_STARTED, .. }) => Ok(sandbox),
            Ok(Ended { fault: Some(refusal), .. }) | Err(refusal) => Err(broken(refusal.message.into())),
            Ok(Ended { exit_code, .. }) => Err(broken(format!("a trial ended with the code {exit_code}"))),
        }
    }

    /// When this returns, no process of the action is left.
    pub async fn run(&self, task: &Task, inputs: Arc<StagedTree>) -> Result<Ended, Refusal> {
        let settings = &self.settings;
        let mut directories: Vec<_> =
            task.outputs.iter().filter_map(|output| Some(output.path.rsplit_once('/')?.0.to_owned())).collect();
        directories.dedup();
        let order = Order {
            program: self.bubblewrap.clone(),
            arguments: arguments::of(settings, &self.from_etc, task),
            working_directory: task.working_directory.clone(),
            directories,
            timeout_millis: task.timeout.as_millis() as u64,
            memory_bytes: settings.memory_bytes,
            processes: settings.processes,
            output_bytes: settings.output_bytes,
        };
        let lost = |error| Refusal::unavailable(format!("the sandbox's supervisor failed: {error}"));
        let (report, handles) = supervise(&order, &inputs.path).await.map_err(lost)?;
        let Ok([root, stdout, stderr]) = <[OwnedFd; 3]>::try_from(handles) else {
            let is_actions_fault = report.end() == End::Invalid;
            return Err(if is_actions_fault { Refusal::invalid(report.why) } else { Refusal::internal(report.why) });
        };
        let max_bytes = settings.output_bytes;
        let mounts = Mounts { root, stdout: stdout.into(), stderr: stderr.into(), max_bytes, _inputs: inputs };
        let (exit_code, fault) = match report.end() {
            End::Exited => (report.exit_code, None),
            End::TimedOut => {
                let message = format!("the action was killed after its timeout of {:?}", task.timeout);
                (report.exit_code, Some(Refusal::deadline(message)))
            }
            End::OverMemory => {
                let max = settings.memory_bytes;
                let message = format!("the action was killed for using more than {max} bytes of memory (memory_gib)");
                (report.exit_code, Some(Refusal::exhausted(message)))
            }
            End::OverOutput => (report.exit_code, Some(too_much_output(max_bytes))),
            // The action never began, so these are bubblewrap's own words.
            End::Failed | End::Invalid => match first_line(&mounts) {
                words if words.starts_with("bwrap: execvp") => (NOT_STARTED, None),
                words => return Err(precondition(format!("bubblewrap failed: {words}"))),
            },
        };
        Ok(Ended { exit_code, fault, workspace: Workspace::new(mounts) })
    }
}

fn first_line(mounts: &Mounts) -> String {
    let mut words = Vec::new();
    let _ = mounts.stderr.try_clone().and_then(|file| ReadAt(file, 0).take(500).read_to_end(&mut words));
    String::from_utf8_lossy(&words).lines().next().unwrap_or("it gave no reason").into()
}

async fn supervise(order: &Order, inputs: &Path) -> io::Result<(Report, Vec<OwnedFd>)> {
    let (ours, theirs) = std::os::unix::net::UnixStream::pair()?;
    // This name leads to the running program even after an upgrade has replaced its file. In a group of its own, the
    // supervisor is spared a Ctrl-C that is meant for the cell. Tokio reaps it.
    tokio::process::Command::new("/proc/self/exe")
        .arg0(supervisor::NAME)
        .env_clear()
        .current_dir(inputs)
        .process_group(0)
        .stdin(OwnedFd::from(theirs))
        .stdout(Stdio::null())
        .spawn()?;
    messages::ask(ours, order).await
}

fn find_bubblewrap() -> Option<String> {
    let folders = std::env::var_os("PATH").unwrap_or_else(|| "/usr/bin".into());
    let found = std::env::split_paths(&folders).map(|folder| folder.join("bwrap")).find(|path| path.is_file())?;
    found.canonicalize().ok()?.into_os_string().into_string().ok()
}

fn check_tool_dirs(settings: &Settings, private: &[PathBuf]) -> Result<(), String> {
    for folder in &settings.tool_dirs {
        let real = match Path::new(folder).canonicalize() {
            Ok(real) => real,
            // Not every machine has /lib64.
            Err(_) if Settings::standard().tool_dirs.contains(folder) => continue,
            Err(error) => return Err(format!("the tool folder {folder} cannot be used: {error}")),
        };
        if private.iter().any(|path| path.starts_with(&real) || real.starts_with(path)) {
            return Err(format!(
                "the tool folder {folder} would show the cell's own files: move them, or narrow tool_dirs"
            ));
        }
    }
    Ok(())
}
