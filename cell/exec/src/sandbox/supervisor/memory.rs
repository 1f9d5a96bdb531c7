//! How much memory an action's processes hold together.
//!
//! It is sampled, since a control group needs rights that a cell seldom has, and a limit on address space breaks the
//! JVM and the sanitizers, which reserve far more than they use.

use std::{
    fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use rustix::process::Pid;

/// `first` is the first process in the sandbox.
pub fn exceeds(first: Pid, max_bytes: u64) -> bool {
    let listing = format!("/proc/{}/root/proc", first.as_raw_nonzero());
    let device = |path: &str| fs::metadata(path).map(|metadata| metadata.dev()).ok();
    // Until bubblewrap has changed its root, this path leads to the machine's own processes.
    if device(&listing).is_none_or(|theirs| Some(theirs) == device("/proc")) {
        return false;
    }
    let entries = fs::read_dir(listing).into_iter().flatten().flatten();
    let is_process = |entry: &fs::DirEntry| entry.file_name().as_encoded_bytes().iter().all(u8::is_ascii_digit);
    let resident = |path: &Path| sum(&path.join("status"), &["RssAnon:", "RssShmem:", "VmSwap:"]).unwrap_or(0);
    // A process whose first thread has ended shows its memory only through the others.
    let through_a_thread = |path: PathBuf| {
        let threads = std::iter::once_with(|| fs::read_dir(path.join("task"))).flatten().flatten().flatten();
        let mut places = [path.clone()].into_iter().chain(threads.map(|thread| thread.path()));
        places.find_map(|place| Some((resident(&place), place)).filter(|(bytes, _)| *bytes > 0))
    };
    let processes: Vec<_> = entries.filter(is_process).filter_map(|entry| through_a_thread(entry.path())).collect();
    // The cheap figure counts a page once for each process that shares it. The dear one is read only to confirm it.
    let share = |path: &Path| sum(&path.join("smaps_rollup"), &["Pss_Anon:", "Pss_Shmem:", "SwapPss:"]);
    processes.iter().map(|(bytes, _)| bytes).sum::<u64>() > max_bytes
        && processes.iter().map(|(_, path)| share(path).unwrap_or_else(|| resident(path))).sum::<u64>() > max_bytes
}

/// Adds up lines such as `RssAnon:   128 kB`, in bytes.
fn sum(file: &Path, labels: &[&str]) -> Option<u64> {
    let kib = |line: &str| {
        let mut words = line.split_whitespace();
        words.next().filter(|label| labels.contains(label)).and(words.next()?.parse::<u64>().ok())
    };
    // A process may give itself a name that is not UTF-8.
    Some(1024 * String::from_utf8_lossy(&fs::read(file).ok()?).lines().filter_map(kib).sum::<u64>())
}
