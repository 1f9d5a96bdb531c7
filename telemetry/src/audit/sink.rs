//! Where audit lines go.

use std::{
    convert::Infallible,
    fs::{self, File, OpenOptions},
    io::{self, Write},
    os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
    str::FromStr,
};

use anyhow::Context;
use cellgate_proto::MIB;

/// In a process's state folder.
pub const FILE_NAME: &str = "audit.log";
const ROTATE_AT: u64 = 128 * MIB;
const OLD_FILES: usize = 7;

/// Where `--audit-log` sends the lines.
#[derive(Clone, Debug)]
pub enum Destination {
    Off,
    Stdout,
    File(PathBuf),
}

impl FromStr for Destination {
    type Err = Infallible;

    fn from_str(text: &str) -> Result<Self, Infallible> {
        Ok(match text {
            "off" => Self::Off,
            "-" => Self::Stdout,
            path => Self::File(path.into()),
        })
    }
}

/// The names that a log's files may have, oldest first.
pub fn rotated_files(path: &Path) -> Vec<PathBuf> {
    (1..=OLD_FILES).rev().map(|age| path.with_added_extension(age.to_string())).chain([path.into()]).collect()
}

/// An open destination.
pub enum Sink {
    Stdout,
    File { path: PathBuf, file: File, rotate_at: u64 },
}

fn append_to(path: &Path) -> io::Result<File> {
    OpenOptions::new().create(true).append(true).mode(0o640).open(path)
}

/// Ends a last line that a power loss or damage has cut, or it would spoil the next record too.
fn end_last_line(path: &Path, mut file: &File) -> io::Result<()> {
    let about = file.metadata()?;
    let mut last = [b'\n'];
    if about.is_file() && about.len() > 0 {
        File::open(path)?.read_exact_at(&mut last, about.len() - 1)?;
    }
    if last == *b"\n" {
        return Ok(());
    }
    tracing::warn!("{} is damaged: its last record is cut", path.display());
    metrics::counter!("cellgate_damaged_files_total", "kind" => "audit_log").increment(1);
    file.write_all(b"\n")
}

impl Sink {
    pub fn open(destination: &Destination) -> anyhow::Result<Option<Self>> {
        Ok(match destination {
            Destination::Off => None,
            Destination::Stdout => Some(Self::Stdout),
            Destination::File(path) => {
                let file = append_to(path).with_context(|| format!("cannot open the audit log {}", path.display()))?;
                // A log that may only be written, or a full disk, stops no process.
                let _ = end_last_line(path, &file);
                Some(Self::File { path: path.clone(), file, rotate_at: ROTATE_AT })
            }
        })
    }

    pub fn write(&mut self, lines: &[u8]) -> io::Result<()> {
        let Self::File { path, file, rotate_at } = self else { return io::stdout().lock().write_all(lines) };
        let about = file.metadata()?;
        // Someone else may have rotated it: logrotate, or another router with the same state folder.
        let was_moved = fs::metadata(&*path).map_or(true, |named| named.ino() != about.ino());
        let is_full = about.is_file() && about.len() >= *rotate_at;
        if is_full && !was_moved {
            for pair in rotated_files(path).windows(2).filter(|pair| pair[1].exists()) {
                fs::rename(&pair[1], &pair[0])?;
            }
        }
        let length = if is_full || was_moved {
            *file = append_to(path)?;
            file.metadata()?.len()
        } else {
            about.len()
        };
        // Half a line would spoil the next one too.
        file.write_all(lines).inspect_err(|_| drop(file.set_len(length)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rotates_and_keeps_the_newest_files_in_order() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join(FILE_NAME);
        let mut sink = Sink::File { file: append_to(&path).unwrap(), path: path.clone(), rotate_at: 1 };
        (0..10).for_each(|line| sink.write(line.to_string().as_bytes()).unwrap());
        let kept: String = rotated_files(&path).iter().map(|file| fs::read_to_string(file).unwrap()).collect();
        assert_eq!(kept, "23456789");
    }
}
