//! Room on the disk that is held back for removals.
//!
//! The index removes by writing, so on a disk that something else has filled to the last byte, nothing could be freed.

use std::{
    fs::{self, File},
    path::PathBuf,
};

use cellgate_proto::MIB;
use rustix::fs::FallocateFlags;

use crate::Folder;

const MIN_BYTES: u64 = 2 * MIB;
const MAX_BYTES: u64 = 64 * MIB;
/// About what removing an entry writes.
const BYTES_PER_ENTRY: u64 = 256;
/// More than any commit of removals writes.
pub const SLICE_BYTES: u64 = MIB / 2;

/// The file that holds the room.
pub struct Reserve(PathBuf);

impl Reserve {
    pub fn of(folder: &Folder) -> Self {
        Self(folder.path().join("reserve"))
    }

    fn length(&self) -> u64 {
        fs::metadata(&self.0).map_or(0, |file| file.len())
    }

    fn cut_to(&self, length: u64) {
        let _ = File::options().write(true).open(&self.0).and_then(|file| file.set_len(length));
    }

    /// Holds enough to remove so many entries and to flush the memtables, as far as the disk has `spare_bytes`.
    pub fn fit(&self, entries: u64, stored_bytes: u64, spare_bytes: u64) {
        let wanted = (entries * BYTES_PER_ENTRY + stored_bytes / 16).next_power_of_two().clamp(MIN_BYTES, MAX_BYTES);
        let length = self.length();
        if length > 2 * wanted {
            self.cut_to(wanted);
        } else if length < wanted && 2 * (wanted - length) <= spare_bytes {
            // A file system that cannot set room aside goes without.
            let file = File::options().create(true).append(true).open(&self.0);
            let _ = file.map(|file| rustix::fs::fallocate(file, FallocateFlags::empty(), 0, wanted));
        }
    }

    /// Gives back enough for one commit, if the disk lacks it.
    pub fn lend(&self, free_bytes: u64) {
        if free_bytes < SLICE_BYTES {
            self.cut_to(self.length().saturating_sub(SLICE_BYTES));
        }
    }

    pub fn release(&self) {
        self.cut_to(0);
    }
}
