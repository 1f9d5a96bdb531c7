//! Content that has arrived, and is not yet anyone's.

use std::{
    fs::{self, File, OpenOptions},
    io::{self, Write},
    os::unix::fs::FileExt,
    path::PathBuf,
};

use bytes::Bytes;
use cellgate_proto::Digest;

use super::{Encoding, Stored, reservation::Reservation};
use crate::{Result, Shared, reaper::Reaper};

/// A file under `tmp/`, which goes when this does unless it was renamed.
///
/// It is open only while a call here runs, so unfinished uploads take no open files.
pub struct StagedFile {
    pub path: PathBuf,
    pub length: u64,
    reaper: Reaper,
}

impl StagedFile {
    /// The file is made by the first write.
    pub(crate) fn new(shared: &Shared) -> Self {
        Self { path: shared.folder.new_staging_path(), length: 0, reaper: shared.reaper.clone() }
    }

    pub fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        // Never made twice: if someone has removed it, the upload must fail.
        let mut file = OpenOptions::new().append(true).create_new(self.length == 0).open(&self.path)?;
        self.length += bytes.len() as u64;
        file.write_all(bytes)
    }

    /// Up to `most` bytes from `offset` on.
    pub fn read(&self, offset: u64, most: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; self.length.saturating_sub(offset).min(most as u64) as usize];
        File::open(&self.path)?.read_exact_at(&mut bytes, offset)?;
        Ok(bytes)
    }
}

impl Drop for StagedFile {
    fn drop(&mut self) {
        let _ = self.reaper.reap(&self.path, self.length, || fs::remove_file(&self.path));
    }
}

/// Content in its form at rest, before it is put in place.
pub enum Body {
    Small(Bytes),
    File(StagedFile),
}

impl Body {
    pub fn length(&self) -> u64 {
        match self {
            Self::Small(bytes) => bytes.len() as u64,
            Self::File(file) => file.length,
        }
    }
}

/// Content that is verified and encoded, and not yet anyone's.
pub struct Staged {
    pub(super) digest: Digest,
    pub(super) body: Body,
    pub(super) reservation: Reservation,
}

impl Staged {
    pub fn digest(&self) -> Digest {
        self.digest
    }

    /// The plain bytes, for content that fits in memory.
    pub async fn content(&self) -> Result<Bytes> {
        let digest = self.digest;
        let unpack = move |stored: Stored| {
            Ok(stored.pieces(digest, 0..digest.size, Encoding::Plain)?.collect::<Result<Vec<_>>>()?.concat().into())
        };
        match &self.body {
            Body::Small(bytes) => unpack(Stored::Small(bytes.clone())),
            Body::File(file) => {
                let (Reservation { shared, space, .. }, path) = (&self.reservation, file.path.clone());
                shared.threads.bulk.run(space.number, move || unpack(Stored::File(File::open(path)?))).await
            }
        }
    }

    pub(crate) fn stored_bytes(&self) -> u64 {
        self.body.length()
    }

    pub(crate) fn into_body(self) -> Body {
        self.body
    }
}
