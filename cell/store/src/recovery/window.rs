//! Reads a file that may be damaged, a part at a time.

use std::{fs::File, io, os::unix::fs::FileExt, path::Path};

const PAGE_BYTES: usize = 4096;
const READ_BYTES: usize = 64 * 1024;
/// No record of the index comes near this. A damaged length must not cost more memory.
const MAX_BYTES: usize = 16 << 20;

/// A file, and the part of it that was read last.
pub struct Window {
    file: File,
    pub length: u64,
    start: u64,
    bytes: Vec<u8>,
}

impl Window {
    pub fn open(path: &Path) -> io::Result<Self> {
        let file = File::open(path)?;
        Ok(Self { length: file.metadata()?.len(), file, start: 0, bytes: Vec::new() })
    }

    /// `None` if the file ends before. A page that the disk cannot read is zeros, which no checksum accepts.
    pub fn get(&mut self, at: u64, length: usize) -> Option<&[u8]> {
        let end = at.checked_add(length as u64).filter(|end| *end <= self.length && length <= MAX_BYTES)?;
        if at < self.start || end > self.start + self.bytes.len() as u64 {
            self.start = at - at % PAGE_BYTES as u64;
            let wanted = (end - self.start).max(READ_BYTES as u64).min(self.length - self.start);
            self.bytes = vec![0; wanted as usize];
            if self.file.read_exact_at(&mut self.bytes, self.start).is_err() {
                for (page, at) in self.bytes.chunks_mut(PAGE_BYTES).zip((self.start..).step_by(PAGE_BYTES)) {
                    self.file.read_exact_at(page, at).unwrap_or_else(|_| page.fill(0));
                }
            }
        }
        Some(&self.bytes[(at - self.start) as usize..][..length])
    }

    /// Where `mark`, which has no zero byte, next begins.
    pub fn find(&mut self, mark: &[u8], mut from: u64) -> Option<u64> {
        static ZEROS: [u8; READ_BYTES] = [0; READ_BYTES];
        loop {
            let length = self.length.checked_sub(from)?.min(READ_BYTES as u64 / 2) as usize;
            let bytes = self.get(from, length).filter(|bytes| bytes.len() >= mark.len())?;
            // A new journal is 64 MiB of zeros.
            if *bytes != ZEROS[..length]
                && let Some(position) = bytes.windows(mark.len()).position(|bytes| bytes == mark)
            {
                return Some(from + position as u64);
            }
            from += (length - mark.len() + 1) as u64;
        }
    }

    /// The XXH3-128 of a range, which must lie within the file.
    pub fn checksum(&mut self, range: std::ops::Range<u64>) -> Option<u128> {
        let mut hasher = xxhash_rust::xxh3::Xxh3Default::new();
        for at in range.clone().step_by(READ_BYTES) {
            hasher.update(self.get(at, (range.end - at).min(READ_BYTES as u64) as usize)?);
        }
        Some(hasher.digest128())
    }
}
