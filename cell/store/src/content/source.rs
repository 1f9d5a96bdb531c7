//! Finds content for a read: on the disk, or else in the bucket. Every call here blocks.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use cellgate_proto::Digest;

use super::{
    Encoding, SMALL_BYTES,
    format::Block,
    stored::{Pieces, Stored, unpack},
};
use crate::{Error, Result, Shared, writer::Op};

/// Where a read may look. The bucket can be slow, so it is asked on threads of its own.
#[derive(Clone, Copy, PartialEq)]
pub enum Reach {
    Disk,
    Bucket,
}

/// What a read found.
pub enum Fetched<T> {
    Here(T),
    Evicted,
    OnlyInBucket,
}

impl<T> Fetched<T> {
    pub fn map<U>(self, change: impl FnOnce(T) -> Result<U>) -> Result<Fetched<U>> {
        Ok(match self {
            Self::Here(found) => Fetched::Here(change(found)?),
            Self::Evicted => Fetched::Evicted,
            Self::OnlyInBucket => Fetched::OnlyInBucket,
        })
    }

    /// After a read that reached as far as it had to.
    pub fn into_option(self) -> Option<T> {
        match self {
            Self::Here(found) => Some(found),
            Self::Evicted | Self::OnlyInBucket => None,
        }
    }
}

/// One content, as one tenant asks for it.
#[derive(Clone)]
pub struct Source {
    pub(crate) shared: Arc<Shared>,
    pub space: u32,
    pub digest: Digest,
    pub encoding: Encoding,
}

impl Source {
    pub fn open(&self, range: Range<u64>, reach: Reach) -> Result<Fetched<Pieces>> {
        let Self { shared, space, digest, encoding } = self.clone();
        let unpack_once = move |block: &Block, frame: &[u8]| {
            shared.memory.block(space, &digest, block.plain.start, || unpack(block, frame))
        };
        let this = self.clone();
        self.locate(reach)
            .and_then(|found| found.map(|stored| stored.pieces_with(digest, range, encoding, unpack_once)))
            .inspect_err(|error| self.report(error))?
            .map(
                |pieces| Ok(Box::new(pieces.map(move |piece| piece.inspect_err(|error| this.report(error)))) as Pieces),
            )
    }

    fn locate(&self, reach: Reach) -> Result<Fetched<Stored>> {
        let Self { shared, digest, .. } = self;
        let on_disk = || shared.with_index(|index| Stored::open(&shared.folder, index, digest));
        let record = || shared.with_index(|index| index.content(&digest.hash));
        if let Some(stored) = on_disk()? {
            return Ok(Fetched::Here(stored));
        }
        let Some(content) = record()? else { return Ok(Fetched::Evicted) };
        let stored = match shared.bucket_tier.as_ref().filter(|_| content.in_bucket) {
            Some(_) if reach == Reach::Disk => return Ok(Fetched::OnlyInBucket),
            Some(tier) => tier.fetch(shared, digest)?,
            // It may have been uploaded again in between.
            None => on_disk()?,
        };
        match stored {
            Some(stored) => Ok(Fetched::Here(stored)),
            None if record()?.is_none() => Ok(Fetched::Evicted),
            None => Err(Error::Damaged),
        }
    }

    /// Waits until a damaged entry has turned missing, so that the caller's next look-up agrees.
    fn report(&self, error: &Error) {
        if !matches!(error, Error::Damaged) {
            return;
        }
        tracing::error!(digest = %self.digest, "stored content is damaged");
        self.shared.metrics.damaged.increment(1);
        let (done, wait) = std::sync::mpsc::channel::<()>();
        self.shared.send(Op::Damaged { hash: self.digest.hash, _done: done });
        let _ = wait.recv();
    }

    pub fn read_whole(&self, reach: Reach) -> Result<Fetched<Bytes>> {
        self.open(0..self.digest.size, reach)?.map(|pieces| {
            // A copy even of one piece, or the cache would pin a whole block of the index.
            let mut whole =
                Vec::with_capacity(if self.encoding == Encoding::Plain { self.digest.size as usize } else { 0 });
            for piece in pieces {
                whole.extend_from_slice(&piece?);
            }
            let whole = Bytes::from(whole);
            if self.digest.size <= SMALL_BYTES {
                self.shared.memory.keep_whole(self.space, self.digest.hash, self.encoding, whole.clone());
            }
            Ok(whole)
        })
    }
}
