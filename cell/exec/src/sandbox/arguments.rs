//! What an action sees, as bubblewrap's command line.

use cellgate_model::Sandbox;

use super::supervisor::{SCRATCH, USER};
use crate::Task;

/// The same for every action, so that paths which end up in outputs are too.
const INPUT_ROOT: &str = "/build";
const DEFAULT_PATH: &str = "/usr/local/bin:/usr/bin:/bin";
/// Programs under /usr need these: `cc` and `awk` are links through the first.
const BESIDE_USR: [&str; 2] = ["/etc/alternatives", "/etc/ld.so.cache"];
const FOR_NETWORK: [&str; 3] = ["/etc/hosts", "/etc/resolv.conf", "/etc/ssl/certs"];

/// `from_etc` is what the tool folders link to.
pub fn of(settings: &Sandbox, from_etc: &[String], task: &Task) -> Vec<String> {
    let mut words = Vec::new();
    let mut add = |more: &[&str]| words.extend(more.iter().map(|word| word.to_string()));
    // In a user namespace of its own, an action could mount file systems that no limit covers.
    add(&["--unshare-all", "--unshare-user", "--disable-userns", "--die-with-parent", "--new-session"]);
    add(&["--uid", USER, "--gid", USER, "--hostname", "localhost", "--proc", "/proc", "--dev", "/dev"]);
    for (source, place) in [("root", INPUT_ROOT), ("tmp", "/tmp"), ("shm", "/dev/shm"), ("etc", "/etc")] {
        add(&["--bind", &format!("{SCRATCH}/{source}"), place]);
    }
    let mut shown: Vec<&str> = from_etc.iter().map(String::as_str).collect();
    if settings.tool_dirs.iter().any(|folder| folder == "/usr") {
        shown.extend(BESIDE_USR);
    }
    if settings.network {
        add(&["--share-net"]);
        shown.extend(FOR_NETWORK);
    }
    for path in shown.into_iter().chain(settings.tool_dirs.iter().map(String::as_str)) {
        add(&["--ro-bind-try", path, path]);
    }
    // bubblewrap makes the first two in memory, with no limit.
    add(&["--remount-ro", "/", "--remount-ro", "/dev", "--remount-ro", "/etc"]);
    add(&["--chdir", format!("{INPUT_ROOT}/{}", task.working_directory).trim_end_matches('/')]);
    // Set from within, so that LD_PRELOAD and its like do not apply to bubblewrap itself.
    add(&["--setenv", "PATH", DEFAULT_PATH]);
    for (name, value) in &task.environment {
        add(&["--setenv", name, value]);
    }
    add(&["--"]);
    words.extend(task.arguments.iter().cloned());
    words
}
