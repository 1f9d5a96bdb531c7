//! Reads content for a call: from memory, or ahead of it on a disk thread.

use std::{collections::VecDeque, ops::Range, sync::Arc};

use bytes::Bytes;
use cellgate_proto::Digest;
use tokio::task::{JoinHandle, spawn_blocking};

use super::{
    Encoding, SMALL_BYTES,
    format::{self, Block},
    stored::{Pieces, Stored, unpack},
};
use crate::{Error, Found, Result, Shared, blocking, writer::Op};

/// How many blocks one hand-over to a disk thread reads.
const BLOCKS_AHEAD: usize = 2;

type Batch = (Vec<Result<Bytes>>, Option<Pieces>);

fn read_ahead(mut pieces: Pieces) -> Batch {
    let batch: Vec<_> = pieces.by_ref().take(BLOCKS_AHEAD).collect();
    let has_more = batch.len() == BLOCKS_AHEAD;
    (batch, has_more.then_some(pieces))
}

/// Gives the bytes of one content in order, checked a block at a time.
pub struct Reader {
    ready: VecDeque<Result<Bytes>>,
    ahead: Option<JoinHandle<Batch>>,
}

impl Shared {
    /// Blocks. `None` if the content was evicted.
    fn open_pieces(self: &Arc<Self>, digest: Digest, range: Range<u64>, encoding: Encoding) -> Result<Option<Pieces>> {
        let shared = self.clone();
        let report = move |error: &Error| {
            if matches!(error, Error::Damaged) {
                shared.report_damage(digest);
            }
        };
        let mut stored = self.with_index(|index| Stored::open(&self.folder, index, &digest))?;
        if stored.is_none() {
            let Some(content) = self.with_index(|index| index.content(&digest.hash))? else { return Ok(None) };
            stored = match &self.bucket_tier {
                Some(tier) if content.in_bucket => tier.fetch(self, &digest).inspect_err(&report)?,
                // It may have been uploaded again in between.
                _ => self.with_index(|index| Stored::open(&self.folder, index, &digest))?,
            };
            if stored.is_none() && self.with_index(|index| index.content(&digest.hash))?.is_none() {
                return Ok(None);
            }
        }
        let shared = self.clone();
        let unpack_once =
            move |block: &Block, frame: &[u8]| shared.memory.block(&digest, block.plain.start, || unpack(block, frame));
        let pieces = stored
            .ok_or(Error::Damaged)
            .and_then(|stored| stored.pieces_with(digest, range, encoding, unpack_once))
            .inspect_err(&report)?;
        Ok(Some(Box::new(pieces.map(move |piece| piece.inspect_err(&report)))))
    }

    /// Blocks until the entry has turned missing, so that the caller's next look-up agrees.
    fn report_damage(&self, digest: Digest) {
        tracing::error!(%digest, "stored content is damaged");
        self.metrics.damaged.increment(1);
        let (done, wait) = std::sync::mpsc::channel::<()>();
        self.send(Op::Damaged { hash: digest.hash, _done: done });
        let _ = wait.recv();
    }

    /// Blocks.
    fn read_whole(self: &Arc<Self>, digest: Digest, encoding: Encoding) -> Result<Option<Bytes>> {
        let Some(pieces) = self.open_pieces(digest, 0..digest.size, encoding)? else { return Ok(None) };
        let mut pieces = pieces.collect::<Result<Vec<_>>>()?;
        if digest.size > SMALL_BYTES {
            return Ok(if pieces.len() == 1 { pieces.pop() } else { Some(pieces.concat().into()) });
        }
        // A copy, or the cache would pin a whole block of the index.
        let whole = Bytes::from(pieces.concat());
        self.memory.keep_whole(digest.hash, encoding, whole.clone());
        Ok(Some(whole))
    }
}

impl Reader {
    /// A reader of what is in memory already.
    pub fn of_plain(plain: Bytes, encoding: Encoding) -> Self {
        let piece = if encoding == Encoding::Zstd { format::plain_frame(&plain).into() } else { plain };
        Self { ready: [Ok(piece)].into(), ahead: None }
    }

    fn resume((batch, rest): Batch) -> Self {
        Self { ready: batch.into(), ahead: rest.map(|pieces| spawn_blocking(|| read_ahead(pieces))) }
    }

    pub(crate) async fn open(
        shared: &Arc<Shared>,
        found: &Found,
        range: Range<u64>,
        encoding: Encoding,
    ) -> Result<Option<Self>> {
        let digest = Digest { hash: found.content, size: found.size };
        if digest.size > SMALL_BYTES {
            let shared = shared.clone();
            let first = blocking(move || Ok(shared.open_pieces(digest, range, encoding)?.map(read_ahead))).await?;
            return Ok(first.map(Self::resume));
        }
        let is_whole = range == (0..digest.size);
        let cached_as = if is_whole { encoding } else { Encoding::Plain };
        let whole = match shared.memory.whole(digest.hash, cached_as) {
            Some(whole) => Some(whole),
            // The bucket can be slow, and would hold up the others.
            None if shared.bucket_tier.is_none() => {
                shared.read_batched(move |shared| shared.read_whole(digest, cached_as)).await?
            }
            None => {
                let shared = shared.clone();
                blocking(move || shared.read_whole(digest, cached_as)).await?
            }
        };
        Ok(whole.map(|whole| match is_whole {
            true => Self::of_plain(whole, Encoding::Plain),
            false => Self::of_plain(whole.slice(range.start as usize..range.end as usize), encoding),
        }))
    }

    pub(crate) async fn read_whole(
        shared: &Arc<Shared>,
        found: &[Found],
        encoding: Encoding,
    ) -> Result<Vec<Result<Option<Bytes>>>> {
        let lookup = |found: &Found| {
            shared.memory.whole(found.content, encoding).ok_or(Digest { hash: found.content, size: found.size })
        };
        let cached: Vec<_> = found.iter().map(lookup).collect();
        let (needs_disk, shared) = (cached.iter().any(|content| content.is_err()), shared.clone());
        let complete = move || {
            let read = |content: std::result::Result<Bytes, Digest>| match content {
                Ok(bytes) => Ok(Some(bytes)),
                Err(digest) => shared.read_whole(digest, encoding),
            };
            Ok(cached.into_iter().map(read).collect())
        };
        if needs_disk { blocking(complete).await } else { complete() }
    }

    /// At most 256 KiB, and a little more as zstd.
    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        if self.ready.is_empty()
            && let Some(ahead) = &mut self.ahead
        {
            *self = Self::resume(ahead.await.map_err(|_| Error::Closed)?);
        }
        self.ready.pop_front().transpose()
    }

    /// Whether `next` has nothing more.
    pub fn is_done(&self) -> bool {
        self.ready.is_empty() && self.ahead.is_none()
    }
}
