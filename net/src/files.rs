//! Files that hold secrets or state.

use std::{
    fs::{self, DirBuilder, File, OpenOptions, TryLockError},
    io::{self, Write},
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::Path,
    time::Duration,
};

use anyhow::{Context, bail};
use cellgate_proto::DigestFunction;

/// No write takes this long, so a temporary file of this age was left by a crash.
const ABANDONED_AFTER: Duration = Duration::from_mins(10);
const SEAL_BYTES: usize = 65;

pub fn create_private_dir(path: &Path) -> anyhow::Result<()> {
    let made = DirBuilder::new().recursive(true).mode(0o700).create(path);
    made.with_context(|| format!("cannot create the folder {}", path.display()))
}

/// Replaces a file whole or not at all, readable by its owner alone.
pub fn write_private(path: &Path, content: &[u8]) -> anyhow::Result<()> {
    let temporary = path.with_added_extension(format!("{}.tmp", std::process::id()));
    let write = || -> io::Result<()> {
        let mut file = OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(&temporary)?;
        file.write_all(content)?;
        file.sync_all()?;
        fs::rename(&temporary, path)?;
        File::open(path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(".".as_ref()))?.sync_all()
    };
    write()
        .inspect_err(|_| drop(fs::remove_file(&temporary)))
        .with_context(|| format!("cannot write {}", path.display()))
}

pub fn read(path: &Path) -> anyhow::Result<Vec<u8>> {
    fs::read(path).with_context(|| format!("cannot read {}", path.display()))
}

fn seal_of(content: &[u8]) -> String {
    format!("{}\n", DigestFunction::Blake3.digest(content).hash.hex())
}

/// Ends the content of a file with its checksum, as a line of hex digits.
pub fn seal(mut content: Vec<u8>) -> Vec<u8> {
    content.extend(seal_of(&content).into_bytes());
    content
}

/// What was sealed. `None` if it is damaged, cut or empty.
pub fn unseal(sealed: &[u8]) -> Option<&[u8]> {
    let (content, seal) = sealed.split_at(sealed.len().checked_sub(SEAL_BYTES)?);
    (seal_of(content).as_bytes() == seal).then_some(content)
}

/// Logs and counts a damaged file that the process does without. `kind` is the metric's label.
pub fn report_damage(path: &Path, kind: &'static str, remedy: &str) {
    tracing::warn!("{} is damaged: {remedy}", path.display());
    metrics::counter!("cellgate_damaged_files_total", "kind" => kind).increment(1);
}

/// Removes from a folder what crashes in the middle of `write_private` have left.
pub fn remove_abandoned(folder: &Path) {
    let is_abandoned = |file: &fs::DirEntry| {
        let name = file.file_name();
        let (_, process) = name.to_str()?.strip_suffix(".tmp")?.rsplit_once('.')?;
        let age = file.metadata().ok()?.modified().ok()?.elapsed().ok()?;
        Some(process.parse::<u32>().is_ok() && age > ABANDONED_AFTER)
    };
    for file in fs::read_dir(folder).into_iter().flatten().flatten() {
        if is_abandoned(&file) == Some(true) {
            let _ = fs::remove_file(file.path());
        }
    }
}

/// Keeps other processes out of a folder for as long as the result lives.
pub fn lock_dir(path: &Path, holder: &str) -> anyhow::Result<File> {
    let folder = File::open(path).with_context(|| format!("cannot open {}", path.display()))?;
    match folder.try_lock() {
        Ok(()) => Ok(folder),
        Err(TryLockError::WouldBlock) => bail!("{} is in use by {holder}", path.display()),
        Err(TryLockError::Error(error)) => Err(error).with_context(|| format!("cannot lock {}", path.display())),
    }
}
