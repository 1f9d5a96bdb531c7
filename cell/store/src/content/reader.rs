//! Reads content back, checking every byte before it leaves.

use std::{
    collections::VecDeque,
    fs::File,
    io::{ErrorKind, Read, Seek, SeekFrom},
    ops::Range,
    sync::Arc,
};

use bytes::Bytes;
use cellgate_proto::Digest;
use tokio::task::{JoinHandle, spawn_blocking};

use super::{
    Encoding, SMALL_BYTES,
    format::{self, Block},
};
use crate::{Error, Folder, Found, Result, Shared, blocking, index::Index, writer::Op};

/// How many blocks one hand-over to a disk thread reads.
const BLOCKS_AHEAD: usize = 2;

/// Content in its form at rest. Every call blocks.
pub enum Stored {
    Small(Bytes),
    File(File),
}

impl Stored {
    pub(crate) fn open(folder: &Folder, index: &Index, digest: &Digest) -> Result<Option<Self>> {
        if digest.size <= SMALL_BYTES {
            return Ok(index.small_content(&digest.hash)?.map(Self::Small));
        }
        match File::open(folder.content_path(&digest.hash)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            opened => Ok(Some(Self::File(opened?))),
        }
    }

    pub fn try_clone(&self) -> Result<Self> {
        Ok(match self {
            Self::Small(bytes) => Self::Small(bytes.clone()),
            Self::File(file) => Self::File(file.try_clone()?),
        })
    }

    fn read(&mut self, range: Range<u64>) -> Result<Bytes> {
        let length = range.end - range.start;
        match self {
            Self::Small(bytes) if range.end <= bytes.len() as u64 => {
                Ok(bytes.slice(range.start as usize..range.end as usize))
            }
            Self::Small(_) => Err(Error::Damaged),
            Self::File(file) => {
                let mut bytes = Vec::with_capacity(length as usize);
                // A sector that cannot be read is damage like any other.
                let read =
                    file.seek(SeekFrom::Start(range.start)).and_then(|_| file.take(length).read_to_end(&mut bytes));
                if read.is_ok_and(|read| read as u64 == length) { Ok(bytes.into()) } else { Err(Error::Damaged) }
            }
        }
    }

    /// The content within `range`, a block at a time.
    pub fn pieces(self, digest: Digest, range: Range<u64>, encoding: Encoding) -> Result<Pieces> {
        self.pieces_with(digest, range, encoding, unpack)
    }

    fn pieces_with(
        mut self,
        digest: Digest,
        range: Range<u64>,
        encoding: Encoding,
        unpack: impl Unpack,
    ) -> Result<Pieces> {
        let length = match &self {
            Self::Small(bytes) => bytes.len() as u64,
            Self::File(file) => file.metadata()?.len(),
        };
        let tail = self.read(length.checked_sub(format::tail_bytes(digest.size)).ok_or(Error::Damaged)?..length)?;
        if range.is_empty() {
            let nothing = (encoding == Encoding::Zstd).then(|| Ok(format::plain_frame(&[]).into()));
            return format::blocks(tail, digest).map(|_| Box::new(nothing.into_iter()) as Pieces);
        }
        let Range { start, end } = range;
        let wanted = format::blocks(tail, digest)?
            .skip_while(move |block| block.plain.end <= start)
            .take_while(move |block| block.plain.start < end);
        Ok(Box::new(wanted.map(move |block| self.piece(&block, start..end, encoding, &unpack))))
    }

    fn piece(&mut self, block: &Block, range: Range<u64>, encoding: Encoding, unpack: &impl Unpack) -> Result<Bytes> {
        let stored = self.read(block.stored.clone())?;
        block.verify(&stored)?;
        let within = |offset: u64| (offset.clamp(block.plain.start, block.plain.end) - block.plain.start) as usize;
        let part = within(range.start)..within(range.end);
        if encoding == Encoding::Zstd && block.is_frame() && part.len() == block.plain_len() {
            return Ok(stored);
        }
        let plain = if block.is_frame() { unpack(block, &stored)? } else { stored }.slice(part);
        Ok(if encoding == Encoding::Zstd { format::plain_frame(&plain).into() } else { plain })
    }
}

/// Gives the plain bytes of a block whose frame has been verified.
trait Unpack: Fn(&Block, &[u8]) -> Result<Bytes> + Send + 'static {}

impl<F: Fn(&Block, &[u8]) -> Result<Bytes> + Send + 'static> Unpack for F {}

fn unpack(block: &Block, frame: &[u8]) -> Result<Bytes> {
    format::decompress(frame, block.plain_len()).map(Into::into)
}

pub type Pieces = Box<dyn Iterator<Item = Result<Bytes>> + Send>;

type Batch = (Vec<Result<Bytes>>, Option<Pieces>);

fn read_ahead(mut pieces: Pieces) -> Batch {
    let batch: Vec<_> = pieces.by_ref().take(BLOCKS_AHEAD).collect();
    let has_more = batch.len() == BLOCKS_AHEAD;
    (batch, has_more.then_some(pieces))
}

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
            stored = match &self.archive {
                Some(archive) if content.in_bucket => archive.fetch(self, &digest).inspect_err(&report)?,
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
            None if shared.archive.is_none() => {
                shared.run_errand(move |shared| shared.read_whole(digest, cached_as)).await?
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
