//! Finds content for a read: on the disk, or else where the bucket has it. Every call here blocks.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use cellgate_proto::Digest;

use super::{
    Encoding, SMALL_BYTES,
    format::Block,
    stored::{Pieces, Stored, unpack},
};
use crate::{Error, Result, Shared, bucket_tier::Place, writer::Op};

/// How often a read looks for content that leaves its place meanwhile.
pub const MAX_LOOKS: usize = 3;

/// What a read found.
pub enum Fetched<T> {
    Here(T),
    Evicted,
    OnlyInBucket(Place),
}

impl<T> Fetched<T> {
    pub fn map<U>(self, change: impl FnOnce(T) -> Result<U>) -> Result<Fetched<U>> {
        Ok(match self {
            Self::Here(found) => Fetched::Here(change(found)?),
            Self::Evicted => Fetched::Evicted,
            Self::OnlyInBucket(place) => Fetched::OnlyInBucket(place),
        })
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
    pub fn open(&self, range: Range<u64>) -> Result<Fetched<Pieces>> {
        self.locate().inspect_err(|error| self.report(error))?.map(|stored| self.pieces(stored, range))
    }

    pub fn pieces(&self, stored: Stored, range: Range<u64>) -> Result<Pieces> {
        let Self { shared, space, digest, encoding } = self.clone();
        let unpack_once = move |block: &Block, frame: &[u8]| {
            shared.memory.block(space, &digest, block.plain.start, || unpack(block, frame))
        };
        let pieces =
            stored.pieces_with(digest, range, encoding, unpack_once).inspect_err(|error| self.report(error))?;
        let this = self.clone();
        Ok(Box::new(pieces.map(move |piece| piece.inspect_err(|error| this.report(error)))))
    }

    fn locate(&self) -> Result<Fetched<Stored>> {
        let Self { shared, digest, .. } = self;
        let on_disk = || shared.with_index(|index| Stored::open(&shared.folder, index, digest));
        let elsewhere = || {
            Result::Ok(match shared.with_index(|index| index.content(&digest.hash))? {
                // Without a copy anywhere, it is known to be lost.
                Some(content) if !content.in_bucket => (content.stored_bytes == 0).then_some(Fetched::Evicted),
                Some(content) => Place::of(&content).map(Fetched::OnlyInBucket),
                None => Some(Fetched::Evicted),
            })
        };
        // Twice, since it may be uploaded again, or evicted, between the two questions.
        for _ in 0..2 {
            if let Some(stored) = on_disk()? {
                return Ok(Fetched::Here(stored));
            }
            if let Some(found) = elsewhere()? {
                return Ok(found);
            }
        }
        Err(Error::Damaged)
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

    pub fn read_whole(&self) -> Result<Fetched<Bytes>> {
        self.open(0..self.digest.size)?.map(|pieces| self.join(pieces))
    }

    /// As `read_whole`, for content that has come from the bucket.
    pub fn whole_of(&self, stored: Stored) -> Result<Bytes> {
        self.join(self.pieces(stored, 0..self.digest.size)?)
    }

    fn join(&self, pieces: Pieces) -> Result<Bytes> {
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
    }
}
