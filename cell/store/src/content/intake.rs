//! Takes an upload's bytes as they were sent, and passes them on plain, a slice at a time. It may block.

use std::collections::VecDeque;

use bytes::{Buf, Bytes};
use cellgate_proto::Hash;
use zstd::stream::raw::{DParameter, Decoder, Operation};

use super::{Encoding, Staged, StagedFile, format::BLOCK_BYTES, staging::Staging};
use crate::{Error, Result, workers::Progress};

/// 16 MiB: twice what zstd's highest ordinary level uses.
const MAX_WINDOW_LOG: u32 = 24;
/// What one turn on a thread takes in or puts out.
pub const SLICE_BYTES: usize = 1024 * 1024;

/// Compressed bytes that wait on disk, because there was no memory to unpack them.
struct Spool {
    file: StagedFile,
    read_up_to: u64,
}

/// An upload's bytes on their way to its staging.
pub struct Intake {
    pub staging: Staging,
    encoding: Encoding,
    /// The bytes are taken from `current`, then from `spool`, then from `input`.
    current: Bytes,
    spool: Option<Spool>,
    input: VecDeque<Bytes>,
    decoder: Option<Decoder<'static>>,
    is_within_frame: bool,
    /// Whether the decoder may give more without any input.
    may_hold_more: bool,
}

impl Intake {
    pub fn new(staging: Staging, encoding: Encoding) -> Self {
        Self {
            staging,
            encoding,
            current: Bytes::new(),
            spool: None,
            input: VecDeque::new(),
            decoder: None,
            is_within_frame: false,
            may_hold_more: false,
        }
    }

    pub fn add(&mut self, pieces: Vec<Bytes>) {
        self.input.extend(pieces);
    }

    pub fn has_spooled(&self) -> bool {
        self.spool.is_some()
    }

    /// Works through all that was added, with no break.
    pub fn take_all(&mut self) -> Result<()> {
        while self.take_slice()? == Progress::Unfinished {}
        Ok(())
    }

    /// A little zstd can unpack to very much, so a slice is measured at both ends.
    pub fn take_slice(&mut self) -> Result<Progress> {
        let end = self.staging.size + SLICE_BYTES as u64;
        let mut taken = 0;
        let mut plain = Vec::new();
        while self.may_hold_more || self.advance()? {
            if taken >= SLICE_BYTES || self.staging.size >= end {
                return Ok(Progress::Unfinished);
            }
            let length = match self.encoding {
                Encoding::Plain => self.take_plain(),
                Encoding::Zstd => self.take_zstd(&mut plain),
            }?;
            self.current.advance(length);
            taken += length;
        }
        // An empty piece would still keep the buffer that it came in.
        self.current = Bytes::new();
        Ok(Progress::Done)
    }

    /// Like `take_slice`, but leaves nothing in memory once it is done.
    pub fn take_slice_to_disk(&mut self) -> Result<Progress> {
        if self.encoding == Encoding::Plain {
            let progress = self.take_slice()?;
            if progress == Progress::Done {
                self.staging.spill()?;
            }
            return Ok(progress);
        }
        let reservation = &mut self.staging.reservation;
        for piece in self.input.drain(..).filter(|piece| !piece.is_empty()) {
            reservation.grow(0, piece.len() as u64)?;
            let new = || Spool { file: StagedFile::new(&reservation.shared), read_up_to: 0 };
            self.spool.get_or_insert_with(new).file.append(&piece)?;
        }
        Ok(Progress::Done)
    }

    /// Sees to it that `current` has bytes, and says whether there are any left.
    fn advance(&mut self) -> Result<bool> {
        while self.current.is_empty() {
            if let Some(spool) = &mut self.spool {
                self.current = spool.file.read(spool.read_up_to, BLOCK_BYTES)?.into();
                spool.read_up_to += self.current.len() as u64;
                self.staging.reservation.shrink(self.current.len() as u64);
                self.spool.take_if(|spool| spool.read_up_to == spool.file.length);
            } else if let Some(piece) = self.input.pop_front() {
                self.current = piece;
            } else {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn take_plain(&mut self) -> Result<usize> {
        let length = self.current.len().min(SLICE_BYTES);
        self.staging.write(&self.current[..length]).map(|()| length)
    }

    /// The client's frames are never kept: served to another tenant, they would give the sharing away.
    fn take_zstd(&mut self, plain: &mut Vec<u8>) -> Result<usize> {
        let decoder = match &mut self.decoder {
            Some(decoder) => decoder,
            none => {
                let mut decoder = Decoder::new()?;
                decoder.set_parameter(DParameter::WindowLogMax(MAX_WINDOW_LOG))?;
                none.insert(decoder)
            }
        };
        // One byte more than is allowed is enough to notice too much.
        let allowed = self.staging.max_bytes - self.staging.size;
        plain.resize(allowed.saturating_add(1).min(BLOCK_BYTES as u64) as usize, 0);
        let step = decoder.run_on_buffers(&self.current, plain).map_err(|error| Error::BadZstd(error.to_string()))?;
        self.is_within_frame = step.remaining != 0;
        self.may_hold_more = self.is_within_frame && step.bytes_written == plain.len();
        self.staging.write(&plain[..step.bytes_written])?;
        Ok(step.bytes_read)
    }

    /// A resumed upload begins a new frame.
    pub fn forget_frame(&mut self) {
        self.decoder = None;
        self.is_within_frame = false;
    }

    /// The content must have one of the `expected` hashes, if there are any, and the `size`, if one is given.
    pub fn finish(mut self, expected: &[Hash], size: Option<u64>) -> Result<Staged> {
        self.take_all()?;
        if self.is_within_frame {
            return Err(Error::BadZstd("it ends within a frame".into()));
        }
        self.staging.finish(expected, size)
    }
}
