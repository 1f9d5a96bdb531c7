//! Room on disk for what must be whole before it can be used: an archive, its unpacked files, a repository.

use std::{
    fs::File,
    io::{self, Write},
    os::unix::fs::FileExt,
    path::PathBuf,
    sync::Arc,
};

use bytes::Bytes;
use cellgate_model::{has_scratch_room, status::bytes_in_words};
use cellgate_proto::{MIB, Refusal};
use rustix::io::Errno;

const PIECE_BYTES: u64 = MIB;

/// A folder for scratch files, and how large each may grow.
#[derive(Clone)]
pub struct Scratch {
    pub folder: PathBuf,
    /// For each thing that is put there.
    pub max_bytes: u64,
}

impl Scratch {
    /// The file has no name, so it goes when it is dropped or the process ends.
    pub fn file(&self) -> Result<ScratchFile, Refusal> {
        let file = tempfile::tempfile_in(&self.folder).map_err(disk_fault)?;
        Ok(ScratchFile { file: Arc::new(file), scratch: self.clone(), size: 0, queued: Vec::new() })
    }

    pub(crate) fn check_size(&self, what: &str, size: u64) -> Result<(), Refusal> {
        if size <= self.max_bytes {
            return Ok(());
        }
        Err(Refusal::too_large(format!("{what} is larger than the limit of {}", bytes_in_words(self.max_bytes))))
    }

    pub(crate) fn check_disk(&self) -> Result<(), Refusal> {
        let disk = rustix::fs::statvfs(&self.folder).map_err(|error| disk_fault(error.into()))?;
        if !has_scratch_room(disk.f_bavail * disk.f_frsize, disk.f_blocks * disk.f_frsize) {
            return Err(Refusal::exhausted("the cell's disk has too little room to unpack a download"));
        }
        Ok(())
    }
}

pub(crate) fn disk_fault(error: io::Error) -> Refusal {
    match Errno::from_io_error(&error) {
        // Downloads can cause these, and INTERNAL would count against the cell's health.
        Some(Errno::NOSPC | Errno::DQUOT | Errno::FBIG | Errno::MFILE | Errno::NFILE) => {
            Refusal::exhausted(format!("the cell has no room for this download: {error}"))
        }
        _ => Refusal::internal(format!("the cell's disk failed: {error}")),
    }
}

pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Refusal> + Send + 'static,
) -> Result<T, Refusal> {
    tokio::task::spawn_blocking(work)
        .await
        .unwrap_or_else(|_| Err(Refusal::unavailable("work on a download broke off")))
}

/// A file without a name, which goes when this is dropped.
pub struct ScratchFile {
    pub(crate) file: Arc<File>,
    pub(crate) scratch: Scratch,
    pub(crate) size: u64,
    queued: Vec<u8>,
}

impl ScratchFile {
    pub fn size(&self) -> u64 {
        self.size
    }

    /// Refuses at once what would be refused later.
    pub fn check_size(&self, size: u64) -> Result<(), Refusal> {
        self.scratch.check_size("the archive", size)
    }

    pub async fn push(&mut self, data: &[u8]) -> Result<(), Refusal> {
        self.size += data.len() as u64;
        self.check_size(self.size)?;
        self.queued.extend_from_slice(data);
        if self.queued.len() as u64 >= PIECE_BYTES { self.flush().await } else { Ok(()) }
    }

    pub(crate) async fn flush(&mut self) -> Result<(), Refusal> {
        let (file, scratch, data) = (self.file.clone(), self.scratch.clone(), std::mem::take(&mut self.queued));
        blocking(move || scratch.check_disk().and_then(|()| (&*file).write_all(&data).map_err(disk_fault))).await
    }

    /// Takes the next piece off the front of `range`.
    pub async fn read(&self, range: &mut std::ops::Range<u64>) -> Result<Option<Bytes>, Refusal> {
        if range.is_empty() {
            return Ok(None);
        }
        let (file, start, length) = (self.file.clone(), range.start, (range.end - range.start).min(PIECE_BYTES));
        range.start += length;
        blocking(move || {
            let mut piece = vec![0; length as usize];
            file.read_exact_at(&mut piece, start).map_err(disk_fault)?;
            Ok(Some(piece.into()))
        })
        .await
    }
}
