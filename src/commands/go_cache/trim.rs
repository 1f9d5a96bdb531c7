//! Keeps the local folder within its size, by removing the files that were used longest ago.

use std::{
    fs::{self, File},
    io,
    path::{Path, PathBuf},
    time::SystemTime,
};

pub const ACTIONS: &str = "actions";
pub const OUTPUTS: &str = "outputs";
pub const RUNNING: &str = "running";
/// In a running command's folder. Its time of change is the command's start.
pub const STARTED: &str = "started";
/// Holds no less than the folder's size, so that most commands need not look at every file.
const ESTIMATE: &str = "size";
const BLOCK_BYTES: u64 = 4096;

/// What a file of this length takes.
pub fn on_disk(length: u64) -> u64 {
    length.max(1).next_multiple_of(BLOCK_BYTES)
}

/// The other commands that have used the folder.
#[derive(Default)]
struct Others {
    /// The start of the oldest that still runs. Files that were used since may be in use.
    running_since: Option<SystemTime>,
    /// One was killed, so the estimate lacks what it added.
    was_any_killed: bool,
}

/// The caller holds the exclusive lock.
pub fn run(root: &Path, added_bytes: u64, max_bytes: u64) -> io::Result<()> {
    let others = others(root)?;
    let estimate = fs::read_to_string(root.join(ESTIMATE)).ok().and_then(|text| text.parse::<u64>().ok());
    let size = match estimate.map(|bytes| bytes.saturating_add(added_bytes)) {
        Some(bytes) if bytes <= max_bytes && !others.was_any_killed => bytes,
        _ => remove_oldest(root, max_bytes, others.running_since)?,
    };
    fs::write(root.join(ESTIMATE), size.to_string())
}

/// Also removes what killed commands have left.
fn others(root: &Path) -> io::Result<Others> {
    let mut others = Others::default();
    for dir in fs::read_dir(root.join(RUNNING))? {
        let dir = dir?.path();
        match File::open(dir.join(STARTED)) {
            Ok(started) if started.try_lock().is_err() => {
                let started_at = started.metadata()?.modified()?;
                others.running_since = Some(others.running_since.map_or(started_at, |since| since.min(started_at)));
            }
            _ => {
                others.was_any_killed = true;
                fs::remove_dir_all(dir)?;
            }
        }
    }
    Ok(others)
}

/// Gives the size that is left.
fn remove_oldest(root: &Path, max_bytes: u64, in_use_since: Option<SystemTime>) -> io::Result<u64> {
    let mut files: Vec<(SystemTime, u64, PathBuf)> = Vec::new();
    for file in fs::read_dir(root.join(ACTIONS))?.chain(fs::read_dir(root.join(OUTPUTS))?) {
        let file = file?;
        let facts = file.metadata()?;
        files.push((facts.modified()?, on_disk(facts.len()), file.path()));
    }
    let mut size: u64 = files.iter().map(|(_, bytes, _)| bytes).sum();
    // A tenth is left free, or a full folder would be looked through after every command.
    let target = max_bytes - max_bytes / 10;
    files.sort_unstable();
    for (used_at, bytes, path) in files {
        if size <= target || in_use_since.is_some_and(|since| used_at >= since) {
            break;
        }
        fs::remove_file(path)?;
        size -= bytes;
    }
    Ok(size)
}
