//! Content that this cell could not store, and reads from where it is.

use std::{fmt::Debug, ops::Range};

use bytes::Bytes;
use cellgate_proto::{Digest, Hasher, v1::Entry};

use super::{
    Encoding,
    format::{self, BLOCK_BYTES},
};
use crate::{Error, Result};

/// Another cell or an external cache, as the holder of one entry.
#[tonic::async_trait]
pub trait Elsewhere: Debug + Send + Sync {
    fn entry(&self) -> &Entry;
    /// The whole content. `None` if it has gone since.
    async fn open(&self) -> Result<Option<Box<dyn Incoming>>>;
}

/// The pieces of one content as they arrive, unchecked.
#[tonic::async_trait]
pub trait Incoming: Send + Sync {
    /// A piece in zstd is one frame of at most a block.
    async fn next(&mut self) -> Result<Option<(Bytes, Encoding)>>;
}

/// Hands a range of incoming content on.
///
/// Only the whole can be checked against its digest. So all of it is read, and the range's last piece waits for that.
pub struct Relay {
    incoming: Box<dyn Incoming>,
    digest: Digest,
    range: Range<u64>,
    encoding: Encoding,
    /// `None` once the end was reached.
    hasher: Option<Hasher>,
    received: u64,
    /// Within the range, and not yet handed on.
    held: Bytes,
}

impl Relay {
    pub fn new(incoming: Box<dyn Incoming>, digest: Digest, range: Range<u64>, encoding: Encoding) -> Self {
        let hasher = Some(digest.hash.function.hasher());
        Self { incoming, digest, range, encoding, hasher, received: 0, held: Bytes::new() }
    }

    pub fn is_done(&self) -> bool {
        self.hasher.is_none() && self.held.is_empty()
    }

    /// At most a block.
    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        if self.is_done() {
            return Ok(None);
        }
        while self.hasher.is_some() && (self.held.is_empty() || self.received >= self.range.end) {
            self.receive().await?;
        }
        let plain = self.held.split_to(self.held.len().min(BLOCK_BYTES));
        Ok(Some(if self.encoding == Encoding::Zstd { format::plain_frame(&plain).into() } else { plain }))
    }

    async fn receive(&mut self) -> Result<()> {
        let wrong_bytes = || Error::Elsewhere("what it sent does not match the digest".into());
        let Some((piece, encoding)) = self.incoming.next().await? else {
            let hash = self.hasher.take().map(Hasher::finish);
            if hash != Some(self.digest.hash) || self.received != self.digest.size {
                self.held.clear();
                return Err(wrong_bytes());
            }
            return Ok(());
        };
        let plain = match encoding {
            Encoding::Plain => piece,
            Encoding::Zstd => zstd::bulk::decompress(&piece, BLOCK_BYTES).map_err(|_| wrong_bytes())?.into(),
        };
        let start = self.received;
        self.received += plain.len() as u64;
        if self.received > self.digest.size {
            return Err(wrong_bytes());
        }
        self.hasher.iter_mut().for_each(|hasher| hasher.update(&plain));
        let within = |offset: u64| (offset.clamp(start, self.received) - start) as usize;
        let part = plain.slice(within(self.range.start)..within(self.range.end));
        if !part.is_empty() {
            self.held = part;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use cellgate_proto::DigestFunction;

    use super::*;

    #[tonic::async_trait]
    impl Incoming for std::vec::IntoIter<&'static str> {
        async fn next(&mut self) -> Result<Option<(Bytes, Encoding)>> {
            Ok(Iterator::next(self).map(|piece| (piece.into(), Encoding::Plain)))
        }
    }

    /// What was handed on, and whether it ended well.
    async fn relay(pieces: &[&'static str], range: Range<u64>) -> (Vec<u8>, bool) {
        let digest = DigestFunction::Sha256.digest(b"abcdefghi");
        let mut relay = Relay::new(Box::new(Vec::from(pieces).into_iter()), digest, range, Encoding::Plain);
        let mut handed_on = Vec::new();
        loop {
            match relay.next().await {
                Ok(Some(piece)) => handed_on.extend(piece),
                end => return (handed_on, end.is_ok()),
            }
        }
    }

    #[tokio::test]
    async fn any_range_is_handed_on_but_never_whole_if_the_content_is_wrong() {
        for start in 0..9 {
            for end in start + 1..=9 {
                let wanted = &b"abcdefghi"[start as usize..end as usize];
                assert_eq!(relay(&["abc", "", "def", "ghi"], start..end).await, (wanted.to_vec(), true));
                for wrong in [&["abc", "def", "ghX"][..], &["abc", "def"], &["abc", "def", "ghi", "j"]] {
                    let (handed_on, ended_well) = relay(wrong, start..end).await;
                    assert!(!ended_well && handed_on.len() < wanted.len(), "{wrong:?} {start}..{end}");
                }
            }
        }
    }
}
