//! Reads content for a call: from memory, or a few blocks at a time on another thread.
//!
//! A reader that has a buffer reads ahead of its caller. One that gets none reads each block when it is asked for, so
//! downloads that stall hold no more memory than their tenant's share of the buffers.

use std::{collections::VecDeque, ops::Range, sync::Arc};

use bytes::Bytes;
use cellgate_fair::Permit;
use cellgate_proto::Digest;

use super::{
    Encoding, SMALL_BYTES,
    format::{self, BLOCK_BYTES},
    source::{Fetched, MAX_LOOKS, Source},
    stored::{Medium, Pieces},
    whole::read_whole,
};
use crate::{
    Error, Found, Result, Shared,
    bucket_tier::{ColdFile, fetch_file},
    pools::TABLE_BYTES_PER_FILE,
    space::Space,
    workers::Task,
};

/// How many blocks one turn on a thread reads ahead.
const BLOCKS_AHEAD: usize = 2;
/// One batch that is ready, and one that is being read.
const BUFFER_BLOCKS: u64 = 2 * BLOCKS_AHEAD as u64;

/// Blocks that were read, and the way to the rest.
struct Batch {
    read: Vec<Result<Bytes>>,
    rest: Option<Cursor>,
}

/// An open file with blocks left to read.
struct Cursor {
    pieces: Pieces,
    blocks_left: u64,
}

impl Cursor {
    /// Blocks.
    fn read(mut self, blocks: usize) -> Batch {
        let read = self.pieces.by_ref().take(blocks).collect();
        self.blocks_left = self.blocks_left.saturating_sub(blocks as u64);
        Batch { read, rest: (self.blocks_left > 0).then_some(self) }
    }
}

/// What a reader of large content holds while it lasts.
struct Download {
    shared: Arc<Shared>,
    space: Arc<Space>,
    medium: Medium,
    /// The cursor is either here, or with the task. The lock is never contended: it lets a reader be shared.
    idle: parking_lot::Mutex<Option<Cursor>>,
    task: Option<Task<Batch>>,
    buffer: Option<Permit>,
    _file: Permit,
}

impl Download {
    fn try_for_buffer(&mut self, blocks: u64) -> bool {
        let bytes = blocks.min(BUFFER_BLOCKS) * BLOCK_BYTES as u64;
        self.buffer = self.buffer.take().or_else(|| self.space.shares.buffers.try_acquire(bytes));
        self.buffer.is_some()
    }

    fn start(&mut self, cursor: Cursor, blocks: usize) {
        self.task = Some(self.medium.threads(&self.shared).spawn(self.space.number, move || cursor.read(blocks)));
    }

    fn go_on(&mut self, cursor: Cursor) {
        if self.try_for_buffer(cursor.blocks_left) {
            self.start(cursor, BLOCKS_AHEAD);
        } else {
            *self.idle.get_mut() = Some(cursor);
        }
    }

    fn has_more(&self) -> bool {
        self.task.is_some() || self.idle.lock().is_some()
    }

    /// Can be dropped midway without loss.
    async fn next_batch(&mut self) -> Result<Vec<Result<Bytes>>> {
        if let Some(cursor) = self.idle.get_mut().take() {
            self.start(cursor, 1);
        }
        let outcome = self.task.as_mut().ok_or(Error::Closed)?.outcome().await;
        self.task = None;
        let Batch { read, rest } = outcome?;
        if let Some(cursor) = rest {
            self.go_on(cursor);
        }
        Ok(read)
    }
}

/// Gives the bytes of one content in order, checked a block at a time.
pub struct Reader {
    ready: VecDeque<Result<Bytes>>,
    download: Option<Box<Download>>,
}

impl Reader {
    /// A reader of what is in memory already.
    pub fn of_plain(plain: Bytes, encoding: Encoding) -> Self {
        let piece = if encoding == Encoding::Zstd { format::plain_frame(&plain).into() } else { plain };
        Self { ready: [Ok(piece)].into(), download: None }
    }

    pub(crate) async fn open(
        shared: &Arc<Shared>,
        space: &Arc<Space>,
        found: &Found,
        range: Range<u64>,
        encoding: Encoding,
    ) -> Result<Option<Self>> {
        if found.size > SMALL_BYTES {
            let digest = Digest { hash: found.content, size: found.size };
            let source = Source { shared: shared.clone(), space: space.number, digest, encoding };
            return Box::pin(Self::open_large(source, space, range)).await;
        }
        let is_whole = range == (0..found.size);
        let cached_as = if is_whole { encoding } else { Encoding::Plain };
        let whole = match shared.memory.whole(space.number, found.content, cached_as) {
            Some(whole) => Some(whole),
            None => read_whole(shared, space.number, std::slice::from_ref(found), cached_as).await?.remove(0)?,
        };
        Ok(whole.map(|whole| match is_whole {
            true => Self::of_plain(whole, Encoding::Plain),
            false => Self::of_plain(whole.slice(range.start as usize..range.end as usize), encoding),
        }))
    }

    async fn open_large(source: Source, space: &Arc<Space>, range: Range<u64>) -> Result<Option<Self>> {
        let mut cold = None;
        for _ in 0..MAX_LOOKS {
            match Self::open_file(&source, space, range.clone(), cold.take()).await? {
                Fetched::Here(reader) => return Ok(Some(reader)),
                Fetched::Evicted => break,
                // It holds neither a buffer nor a file meanwhile, which the tenant's reads from the disk need.
                Fetched::OnlyInBucket(_) => cold = fetch_file(&source.shared, space.number, source.digest).await?,
            }
        }
        Ok(None)
    }

    /// Opens what has come from the bucket, or else what the disk has.
    async fn open_file(
        source: &Source,
        space: &Arc<Space>,
        range: Range<u64>,
        cold: Option<ColdFile>,
    ) -> Result<Fetched<Self>> {
        let files = format::tail_bytes(source.digest.size).div_ceil(TABLE_BYTES_PER_FILE);
        let mut download = Box::new(Download {
            shared: source.shared.clone(),
            space: space.clone(),
            medium: cold.as_ref().map_or(Medium::Disk, |cold| cold.stored.medium()),
            idle: None.into(),
            task: None,
            buffer: None,
            _file: space.shares.open_files.acquire(files).await,
        });
        // An empty range still has one piece as zstd.
        let blocks = range.end.div_ceil(BLOCK_BYTES as u64).saturating_sub(range.start / BLOCK_BYTES as u64).max(1);
        let first_blocks = if download.try_for_buffer(blocks) { BLOCKS_AHEAD } else { 0 };
        let (for_job, cold) = (source.clone(), cold.map(|cold| cold.stored));
        let open = move || {
            let pieces = match cold {
                Some(stored) => Fetched::Here(for_job.pieces(stored, range)?),
                None => for_job.open(range)?,
            };
            pieces.map(|pieces| Ok(Cursor { pieces, blocks_left: blocks }.read(first_blocks)))
        };
        let first = download.medium.threads(&source.shared).run(space.number, open).await?;
        first.map(|Batch { read, rest }| {
            if let Some(cursor) = rest {
                download.go_on(cursor);
            }
            Ok(Self { ready: read.into(), download: Some(download) })
        })
    }

    /// At most 256 KiB, and a little more as zstd.
    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        if self.ready.is_empty()
            && let Some(download) = self.download.as_mut().filter(|download| download.has_more())
        {
            self.ready = download.next_batch().await?.into();
        }
        let piece = self.ready.pop_front();
        if self.is_done() {
            self.download = None;
        }
        piece.transpose()
    }

    /// Whether `next` has nothing more.
    pub fn is_done(&self) -> bool {
        self.ready.is_empty() && !self.download.as_ref().is_some_and(|download| download.has_more())
    }
}
