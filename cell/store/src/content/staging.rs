//! Hashes and encodes plain content as it arrives. Past the size of a small blob, every call here blocks.

use cellgate_proto::{Digest, DigestFunction, Hash, Hasher};
use xxhash_rust::xxh3::{Xxh3Default, xxh3_64};

use super::{
    Body, SMALL_BYTES, Staged, StagedFile,
    format::{BLOCK_BYTES, Encoder},
    reservation::Reservation,
};
use crate::{Error, Result, priority};

/// The hashes and blocks of an upload so far.
pub struct Staging {
    hashers: Vec<Hasher>,
    pub max_bytes: u64,
    /// Plain bytes taken so far.
    pub size: u64,
    /// The beginning of the next block, if it had to leave memory.
    spilled: Option<StagedFile>,
    /// Of what was spilled. The content's hashes have seen it already, so they would not notice damage to it.
    spilled_checksum: Option<Box<Xxh3Default>>,
    /// What has come since. Both together are less than a block.
    pending: Vec<u8>,
    encoder: Encoder,
    file: Option<StagedFile>,
    pub reservation: Reservation,
}

impl Staging {
    pub fn new(functions: &[DigestFunction], max_bytes: u64, reservation: Reservation) -> Self {
        Self {
            hashers: functions.iter().map(|function| function.hasher()).collect(),
            max_bytes,
            size: 0,
            spilled: None,
            spilled_checksum: None,
            pending: Vec::new(),
            encoder: Encoder::default(),
            file: None,
            reservation,
        }
    }

    pub fn write(&mut self, mut data: &[u8]) -> Result<()> {
        let mut to_fill = BLOCK_BYTES - self.size as usize % BLOCK_BYTES;
        self.size += data.len() as u64;
        if self.size > self.max_bytes {
            return Err(Error::Overlong(self.max_bytes));
        }
        self.hashers.iter_mut().for_each(|hasher| hasher.update(data));
        while let Some((fill, rest)) = data.split_at_checked(to_fill) {
            if to_fill == BLOCK_BYTES {
                self.write_block(fill)?;
            } else {
                let mut block = self.take_pending()?;
                block.extend_from_slice(fill);
                self.write_block(&block)?;
                block.clear();
                self.pending = block;
            }
            data = rest;
            to_fill = BLOCK_BYTES;
        }
        self.pending.extend_from_slice(data);
        Ok(())
    }

    /// Moves the unfinished block out of memory.
    pub fn spill(&mut self) -> Result<()> {
        let pending = std::mem::take(&mut self.pending);
        if !pending.is_empty() {
            self.spilled.get_or_insert_with(|| StagedFile::new(&self.reservation.shared)).append(&pending)?;
            self.spilled_checksum.get_or_insert_default().update(&pending);
        }
        Ok(())
    }

    pub fn has_spilled(&self) -> bool {
        self.spilled.is_some()
    }

    fn take_pending(&mut self) -> Result<Vec<u8>> {
        let pending = std::mem::take(&mut self.pending);
        let Some(spilled) = self.spilled.take() else { return Ok(pending) };
        let mut block = spilled.read(0, BLOCK_BYTES)?;
        if self.spilled_checksum.take().is_some_and(|checksum| checksum.digest() != xxh3_64(&block)) {
            return Err(Error::Disk("it has damaged a part of this upload".into()));
        }
        block.extend_from_slice(&pending);
        Ok(block)
    }

    fn write_block(&mut self, plain: &[u8]) -> Result<()> {
        priority::offer_core();
        let stored = self.encoder.block(plain);
        self.reservation.grow(plain.len() as u64, stored.len() as u64)?;
        Ok(self.file.get_or_insert_with(|| StagedFile::new(&self.reservation.shared)).append(&stored)?)
    }

    /// The content must have one of the `expected` hashes, if there are any, and the `size`, if one is given.
    pub fn finish(mut self, expected: &[Hash], size: Option<u64>) -> Result<Staged> {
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

        let last = self.take_pending()?;
        if digest.size <= SMALL_BYTES {
            let block = if last.is_empty() { Default::default() } else { self.encoder.block(&last) };
            let body = Body::Small([&block[..], &self.encoder.finish(&digest)].concat().into());
            return Ok(Staged { digest, body, reservation: self.reservation });
        }
        if !last.is_empty() {
            self.write_block(&last)?;
        }
        let mut file = self.file.ok_or(Error::Closed)?;
        file.append(&self.encoder.finish(&digest))?;
        Ok(Staged { digest, body: Body::File(file), reservation: self.reservation })
    }
}
