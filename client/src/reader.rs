//! A streamed read that is checked against its digest.

use bytes::Bytes;
use cellgate_proto::{Digest, Hasher, google::bytestream::ReadResponse};
use tonic::Streaming;

use crate::error::Error;

/// The pieces of one blob. The last is held back until the digest is known to be right, so wrong content never
/// arrives whole.
pub struct Reader {
    messages: Streaming<ReadResponse>,
    digest: Digest,
    remaining_bytes: u64,
    /// Gone once the end was checked.
    hasher: Option<Hasher>,
}

impl Reader {
    pub(crate) fn new(messages: Streaming<ReadResponse>, digest: Digest) -> Self {
        Self { messages, digest, remaining_bytes: digest.size, hasher: Some(digest.hash.function.hasher()) }
    }

    /// The next piece, or `None` after the last. A reader that has failed must not be asked again.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Error> {
        if self.hasher.is_none() {
            return Ok(None);
        }
        let piece = self.receive().await?;
        if piece.is_none() || self.remaining_bytes == 0 {
            self.check_end().await?;
        }
        Ok(piece)
    }

    /// The next piece that holds anything.
    async fn receive(&mut self) -> Result<Option<Bytes>, Error> {
        while let Some(ReadResponse { data }) = self.messages.message().await? {
            if data.is_empty() {
                continue;
            }
            let remaining = self.remaining_bytes.checked_sub(data.len() as u64);
            self.remaining_bytes = remaining.ok_or(Error::WrongBytes(self.digest))?;
            if let Some(hasher) = &mut self.hasher {
                hasher.update(&data);
            }
            return Ok(Some(data.into()));
        }
        Ok(None)
    }

    async fn check_end(&mut self) -> Result<(), Error> {
        let has_ended = self.receive().await?.is_none();
        let hash = self.hasher.take().map(Hasher::finish);
        if has_ended && self.remaining_bytes == 0 && hash == Some(self.digest.hash) {
            Ok(())
        } else {
            Err(Error::WrongBytes(self.digest))
        }
    }
}
