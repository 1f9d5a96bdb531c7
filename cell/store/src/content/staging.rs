//! Hashes and encodes content as it arrives. Past the size of a small blob, every call here blocks.

use std::{
    fs::{self, File},
    io::Write,
    path::PathBuf,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use bytes::Bytes;
use cellgate_proto::{Digest, DigestFunction, Hash, Hasher};
use zstd::stream::raw::{DParameter, Decoder, Operation};

use super::{
    Encoding, SMALL_BYTES, Stored,
    format::{BLOCK_BYTES, Encoder},
};
use crate::{Error, Result, Shared, space::Space, writer::Op};

/// 16 MiB: twice what zstd's highest ordinary level uses.
const MAX_WINDOW_LOG: u32 = 24;

/// A file under `tmp/`, which goes when this does unless it was renamed.
pub struct StagedFile {
    pub path: PathBuf,
    pub length: u64,
}

impl Drop for StagedFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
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
    digest: Digest,
    body: Body,
    _reservation: Reservation,
}

impl Staged {
    pub fn digest(&self) -> Digest {
        self.digest
    }

    /// The plain bytes, for content that fits in memory.
    pub async fn content(&self) -> Result<Bytes> {
        let (digest, stored) = match &self.body {
            Body::Small(bytes) => (self.digest, Stored::Small(bytes.clone())),
            Body::File(file) => (self.digest, Stored::File(File::open(&file.path)?)),
        };
        crate::blocking(move || {
            Ok(stored.pieces(digest, 0..digest.size, Encoding::Plain)?.collect::<Result<Vec<_>>>()?.concat().into())
        })
        .await
    }

    pub(crate) fn into_body(self) -> Body {
        self.body
    }
}

/// Counts an unfinished upload against budget and capacity.
struct Reservation {
    shared: Arc<Shared>,
    space: Arc<Space>,
    plain: u64,
    stored: u64,
}

impl Reservation {
    fn grow(&mut self, plain: u64, stored: u64) -> Result<()> {
        let (shared, space) = (&self.shared, &self.space);
        (self.plain, self.stored) = (self.plain + plain, self.stored + stored);
        let of_tenant = space.staged_bytes.fetch_add(plain, Relaxed) + plain;
        let of_cell = shared.staged_bytes.fetch_add(stored, Relaxed) + stored;
        let capacity = shared.capacity_bytes.load(Relaxed);
        shared.check_size(space, self.plain)?;
        if of_tenant > space.budget_bytes() {
            return Err(Error::Crowded("the tenant's budget"));
        }
        if of_cell > capacity {
            return Err(Error::Crowded("the cell's capacity"));
        }
        if of_tenant + space.used_bytes.load(Relaxed) > space.budget_bytes()
            || of_cell + shared.stored_bytes.load(Relaxed) > capacity
        {
            shared.send(Op::MakeRoom(space.clone()));
        }
        shared.folder.check_room()
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.space.staged_bytes.fetch_sub(self.plain, Relaxed);
        self.shared.staged_bytes.fetch_sub(self.stored, Relaxed);
    }
}

impl Shared {
    pub(crate) fn check_size(&self, space: &Space, size: u64) -> Result<()> {
        let limits = [
            ("the tenant's budget (cache_gib)", space.budget_bytes()),
            ("the cell's capacity (capacity_gib)", self.capacity_bytes.load(Relaxed)),
        ];
        match limits.into_iter().find(|(_, allowed)| size > *allowed) {
            Some((limit, allowed)) => Err(Error::TooLarge { size, limit, allowed }),
            None => Ok(()),
        }
    }
}

/// The hashes and blocks of an upload so far.
pub struct Staging {
    hashers: Vec<Hasher>,
    max_bytes: u64,
    /// Plain bytes taken so far.
    pub size: u64,
    /// Less than a block.
    pending: Vec<u8>,
    encoder: Encoder,
    file: Option<(File, StagedFile)>,
    decoder: Option<Decoder<'static>>,
    is_within_frame: bool,
    reservation: Reservation,
}

impl Staging {
    pub(super) fn new(shared: &Arc<Shared>, space: &Arc<Space>, functions: &[DigestFunction], max_bytes: u64) -> Self {
        Self {
            hashers: functions.iter().map(|function| function.hasher()).collect(),
            max_bytes,
            size: 0,
            pending: Vec::new(),
            encoder: Encoder::default(),
            file: None,
            decoder: None,
            is_within_frame: false,
            reservation: Reservation { shared: shared.clone(), space: space.clone(), plain: 0, stored: 0 },
        }
    }

    pub fn write_plain(&mut self, mut data: &[u8]) -> Result<()> {
        self.size += data.len() as u64;
        if self.size > self.max_bytes {
            return Err(Error::Overlong(self.max_bytes));
        }
        self.hashers.iter_mut().for_each(|hasher| hasher.update(data));
        while self.pending.len() + data.len() >= BLOCK_BYTES {
            let (fill, rest) = data.split_at(BLOCK_BYTES - self.pending.len());
            if self.pending.is_empty() {
                self.write_block(fill)?;
            } else {
                let mut block = std::mem::take(&mut self.pending);
                block.extend_from_slice(fill);
                self.write_block(&block)?;
                block.clear();
                self.pending = block;
            }
            data = rest;
        }
        self.pending.extend_from_slice(data);
        Ok(())
    }

    /// The client's frames are never kept: served to another tenant, they would give the sharing away.
    pub fn write_zstd(&mut self, mut data: &[u8]) -> Result<()> {
        let bad = |error: std::io::Error| Error::BadZstd(error.to_string());
        let mut decoder = match self.decoder.take() {
            Some(decoder) => decoder,
            None => {
                let mut decoder = Decoder::new()?;
                decoder.set_parameter(DParameter::WindowLogMax(MAX_WINDOW_LOG))?;
                decoder
            }
        };
        // One byte more than is allowed is enough to notice too much.
        let mut plain = vec![0; (self.max_bytes - self.size).saturating_add(1).min(BLOCK_BYTES as u64) as usize];
        let mut may_hold_more = false;
        while !data.is_empty() || may_hold_more {
            let step = decoder.run_on_buffers(data, &mut plain).map_err(bad)?;
            data = &data[step.bytes_read..];
            self.is_within_frame = step.remaining != 0;
            may_hold_more = self.is_within_frame && step.bytes_written == plain.len();
            self.write_plain(&plain[..step.bytes_written])?;
        }
        self.decoder = Some(decoder);
        Ok(())
    }

    /// A resumed upload begins a new frame.
    pub fn forget_frame(&mut self) {
        (self.decoder, self.is_within_frame) = (None, false);
    }

    fn write_block(&mut self, plain: &[u8]) -> Result<()> {
        let stored = self.encoder.block(plain);
        self.reservation.grow(plain.len() as u64, stored.len() as u64)?;
        self.append(&stored)
    }

    fn append(&mut self, stored: &[u8]) -> Result<()> {
        let (file, staged) = match &mut self.file {
            Some(open) => open,
            none => {
                let path = self.reservation.shared.folder.new_staging_path();
                none.insert((File::create_new(&path)?, StagedFile { path, length: 0 }))
            }
        };
        staged.length += stored.len() as u64;
        Ok(file.write_all(stored)?)
    }

    /// The content must have one of the `expected` hashes, if there are any, and the `size`, if one is given.
    pub fn finish(mut self, expected: &[Hash], size: Option<u64>) -> Result<Staged> {
        if self.is_within_frame {
            return Err(Error::BadZstd("it ends within a frame".into()));
        }
        let hashes: Vec<Hash> = self.hashers.drain(..).map(Hasher::finish).collect();
        let hash = *hashes.iter().find(|hash| expected.contains(hash)).unwrap_or(&hashes[0]);
        let digest = Digest { hash, size: self.size };
        if let Some(declared) =
            expected.first().filter(|_| !expected.contains(&hash) || size.is_some_and(|size| size != digest.size))
        {
            let declared = size.map_or_else(|| declared.to_string(), |size| format!("{declared}/{size}"));
            return Err(Error::Mismatch { declared, actual: digest });
        }
        self.reservation.shared.check_size(&self.reservation.space, digest.size)?;

        let last = std::mem::take(&mut self.pending);
        if digest.size <= SMALL_BYTES {
            let block = if last.is_empty() { Default::default() } else { self.encoder.block(&last) };
            let body = Body::Small([&block[..], &self.encoder.finish(&digest)].concat().into());
            return Ok(Staged { digest, body, _reservation: self.reservation });
        }
        if !last.is_empty() {
            self.write_block(&last)?;
        }
        let tail = std::mem::take(&mut self.encoder).finish(&digest);
        self.append(&tail)?;
        let (_, file) = self.file.ok_or(Error::Closed)?;
        Ok(Staged { digest, body: Body::File(file), _reservation: self.reservation })
    }
}
