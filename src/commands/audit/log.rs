//! One audit log, read across its rotated files and as it grows.

use std::{
    collections::VecDeque,
    fs::{self, File},
    io::{self, BufRead, BufReader, Read, Seek},
    os::{fd::AsFd, unix::fs::MetadataExt},
    path::{Path, PathBuf},
};

use anyhow::Context;
use cellgate_proto::v1::AuditFilter;
use cellgate_telemetry::audit::{Record, rotated_files};

/// A reader of one audit log.
pub struct Log {
    /// `None` for standard input.
    path: Option<PathBuf>,
    /// Oldest first. They are held open, so a rotation moves none from under the reader.
    files: VecDeque<BufReader<File>>,
    /// As much of the next line as has been written.
    line: Vec<u8>,
    skipped: u64,
}

impl Log {
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let path = Some(path.to_owned()).filter(|path| path != "-");
        let files = match &path {
            None => vec![File::from(io::stdin().as_fd().try_clone_to_owned()?)],
            Some(path) => {
                let open = |name: PathBuf| File::open(&name).with_context(|| format!("cannot read {}", name.display()));
                let names = rotated_files(path).into_iter().filter(|name| name == path || name.exists());
                names.map(open).collect::<anyhow::Result<_>>()?
            }
        };
        Ok(Self { path, files: files.into_iter().map(BufReader::new).collect(), line: Vec::new(), skipped: 0 })
    }

    fn name(&self) -> String {
        self.path.as_ref().map_or("standard input".into(), |path| path.display().to_string())
    }

    /// `None` at the log's present end.
    pub fn next(&mut self, filter: &AuditFilter) -> anyhow::Result<Option<Record>> {
        while let Some(line) = self.next_line().with_context(|| format!("cannot read {}", self.name()))? {
            match Record::parse(line) {
                Some(record) if record.passes(filter) => return Ok(Some(record)),
                Some(_) => {}
                None => self.skipped += 1,
            }
        }
        Ok(None)
    }

    pub fn report_skipped(&mut self) {
        if let count @ 1.. = std::mem::take(&mut self.skipped) {
            eprintln!("{}: lines skipped, since they are no audit records: {count}", self.name());
        }
    }

    fn next_line(&mut self) -> io::Result<Option<Vec<u8>>> {
        while let Some(file) = self.files.front_mut() {
            file.by_ref().take(Record::MAX_BYTES - self.line.len() as u64).read_until(b'\n', &mut self.line)?;
            if self.line.ends_with(b"\n") || self.line.len() as u64 == Record::MAX_BYTES {
                return Ok(Some(std::mem::take(&mut self.line)));
            }
            if self.files.len() > 1 || self.path.is_none() {
                self.files.pop_front();
                if !self.line.is_empty() {
                    return Ok(Some(std::mem::take(&mut self.line)));
                }
            } else if !self.catch_up()? {
                break;
            }
        }
        Ok(None)
    }

    /// At the end of the newest file: whether the log has gone on elsewhere.
    fn catch_up(&mut self) -> io::Result<bool> {
        let (Some(path), Some(file)) = (&self.path, self.files.back_mut()) else { return Ok(false) };
        let own = file.get_ref().metadata()?;
        if own.is_file() && own.len() < file.stream_position()? {
            // The writer takes back half a line that it could not finish. Anything shorter is a log begun anew.
            let line_start = file.stream_position()? - self.line.len() as u64;
            file.seek(io::SeekFrom::Start(if own.len() < line_start { 0 } else { line_start }))?;
            self.line.clear();
            return Ok(true);
        }
        let is_newer = |name: &PathBuf| !fs::metadata(name).is_ok_and(|named| named.ino() == own.ino());
        let mut newer: Vec<_> = rotated_files(path).into_iter().rev().take_while(is_newer).collect();
        if newer.len() == rotated_files(path).len() {
            // Another tool has moved it away, so the numbered files are older.
            newer.truncate(1);
        }
        self.files.extend(newer.iter().rev().filter_map(|name| File::open(name).ok()).map(BufReader::new));
        Ok(self.files.len() > 1)
    }
}
