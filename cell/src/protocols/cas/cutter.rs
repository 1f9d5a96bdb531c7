//! Cuts content that comes in pieces as FastCDC 2020 does, with the parameters that GetCapabilities names.

use bytes::{Bytes, BytesMut};
use cellgate_cache::Cache;
use cellgate_model::capabilities::AVERAGE_CHUNK_BYTES;
use cellgate_proto::Refusal;
use fastcdc::v2020::{FastCDC, Normalization};

pub const MIN_CHUNK_BYTES: usize = AVERAGE_CHUNK_BYTES / 4;
pub const MAX_CHUNK_BYTES: usize = AVERAGE_CHUNK_BYTES * 4;
/// The window, and the one before it while its last chunk is in use.
pub const MEMORY_BYTES: u64 = 3 * MAX_CHUNK_BYTES as u64;

/// The content of one blob that is not cut yet.
pub struct Cutter {
    window: BytesMut,
    bytes_to_come: u64,
}

impl Cutter {
    pub fn new(size: u64) -> Self {
        Self { window: BytesMut::new(), bytes_to_come: size }
    }

    pub fn push(&mut self, piece: &[u8]) {
        self.window.extend_from_slice(piece);
        self.bytes_to_come = self.bytes_to_come.saturating_sub(piece.len() as u64);
    }

    /// The next chunk, once enough has come to tell where it ends.
    pub async fn next(&mut self, cache: &Cache) -> Result<Option<Bytes>, Refusal> {
        let length = self.window.len();
        if length == 0 || (length < MAX_CHUNK_BYTES && self.bytes_to_come > 0) {
            return Ok(None);
        }
        let mut window = std::mem::take(&mut self.window);
        let cut = move || Ok((window.split_to(first_cut(&window)).freeze(), window));
        let chunk;
        (chunk, self.window) = cache.compute(length, cut).await?;
        Ok(Some(chunk))
    }
}

/// The length of the first chunk of `data`.
fn first_cut(data: &[u8]) -> usize {
    let mut chunks =
        FastCDC::with_level(data, MIN_CHUNK_BYTES, AVERAGE_CHUNK_BYTES, MAX_CHUNK_BYTES, Normalization::Level2);
    chunks.next().map_or(data.len(), |chunk| chunk.length)
}
