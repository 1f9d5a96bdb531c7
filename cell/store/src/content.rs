//! Content on its way in and out, and its form at rest.

pub(crate) mod format;
mod memory;
mod reader;
mod staging;
mod stored;
mod upload;

pub(crate) use self::{
    memory::Memory,
    staging::{Body, StagedFile},
    stored::Stored,
};
pub use self::{reader::Reader, staging::Staged, upload::Upload};

/// Content up to this size lives in the index: a file for each small blob is what makes caches slow.
pub(crate) const SMALL_BYTES: u64 = 64 * 1024;

/// How content travels.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Encoding {
    Plain,
    Zstd,
}

impl Encoding {
    pub fn zstd_if(compressed: bool) -> Self {
        if compressed { Self::Zstd } else { Self::Plain }
    }
}
