//! Content on its way in and out, and its form at rest.

mod either;
mod elsewhere;
pub(crate) mod format;
mod intake;
mod memory;
mod reader;
mod reservation;
mod source;
mod staged;
mod staging;
mod stored;
mod upload;
mod whole;

pub use self::{
    either::Reader,
    elsewhere::{Elsewhere, Incoming},
    staged::Staged,
    upload::Upload,
};
pub(crate) use self::{
    memory::Memory,
    staged::{Body, StagedFile},
    stored::Stored,
    whole::read_whole,
};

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
