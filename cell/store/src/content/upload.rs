//! Takes content from a call, and has it hashed and written on another thread while more arrives.

use std::sync::Arc;

use bytes::Bytes;
use cellgate_proto::{Digest, DigestFunction, Hash};
use tokio::task::{JoinHandle, spawn_blocking};

use super::{Encoding, SMALL_BYTES, Staged, staging::Staging};
use crate::{Error, Result, Shared, blocking, space::Space};

/// Enough that handing work over costs little beside doing it.
const HANDOVER_BYTES: usize = 1024 * 1024;
const HANDOVER_PIECES: usize = 256;

enum State {
    Idle(Box<Staging>),
    Busy(JoinHandle<Result<Box<Staging>>>),
    Failed(Error),
}

impl State {
    /// Can be dropped midway without loss.
    async fn settle(&mut self) -> Result<&mut Staging> {
        if let Self::Busy(work) = self {
            *self = work.await.unwrap_or(Err(Error::Closed)).map_or_else(Self::Failed, Self::Idle);
        }
        match self {
            Self::Idle(staging) => Ok(staging),
            Self::Failed(error) => Err(error.clone()),
            Self::Busy(_) => Err(Error::Closed),
        }
    }

    async fn take(&mut self) -> Result<Box<Staging>> {
        self.settle().await?;
        match std::mem::replace(self, Self::Failed(Error::Closed)) {
            Self::Idle(staging) => Ok(staging),
            _ => Err(Error::Closed),
        }
    }
}

/// Content that is still arriving. Dropping it leaves nothing behind.
pub struct Upload {
    state: State,
    queued: Vec<Bytes>,
    queued_bytes: usize,
    encoding: Encoding,
    max_bytes: u64,
}

fn write(staging: &mut Staging, pieces: &[Bytes], encoding: Encoding) -> Result<()> {
    pieces.iter().try_for_each(|piece| match encoding {
        Encoding::Plain => staging.write_plain(piece),
        Encoding::Zstd => staging.write_zstd(piece),
    })
}

impl Upload {
    pub(crate) fn new(
        shared: &Arc<Shared>,
        space: &Arc<Space>,
        functions: &[DigestFunction],
        max_bytes: u64,
        encoding: Encoding,
    ) -> Self {
        let state = State::Idle(Box::new(Staging::new(shared, space, functions, max_bytes)));
        Self { state, queued: Vec::new(), queued_bytes: 0, encoding, max_bytes }
    }

    fn take_queued(&mut self) -> Vec<Bytes> {
        self.queued_bytes = 0;
        std::mem::take(&mut self.queued)
    }

    /// A fault may be reported by a later call. If this is dropped midway, `data` still counts as taken.
    pub async fn push(&mut self, data: Bytes) -> Result<()> {
        self.queued_bytes += data.len();
        self.queued.push(data);
        // A little zstd can unpack to very much, which should be refused before more is sent.
        let is_due = self.queued_bytes >= HANDOVER_BYTES
            || self.queued.len() >= HANDOVER_PIECES
            || (self.encoding == Encoding::Zstd && self.max_bytes > SMALL_BYTES);
        if self.max_bytes <= SMALL_BYTES && self.queued_bytes as u64 <= 2 * SMALL_BYTES {
            let (pieces, encoding) = (self.take_queued(), self.encoding);
            return write(self.state.settle().await?, &pieces, encoding);
        }
        if is_due {
            let mut staging = self.state.take().await?;
            let (pieces, encoding) = (self.take_queued(), self.encoding);
            self.state = State::Busy(spawn_blocking(move || write(&mut staging, &pieces, encoding).map(|()| staging)));
        }
        Ok(())
    }

    /// Writes out all that was pushed, in the background, so that the upload can be resumed from there.
    pub fn pause(&mut self) {
        let mut state = std::mem::replace(&mut self.state, State::Failed(Error::Closed));
        let (pieces, encoding) = (self.take_queued(), self.encoding);
        let Ok(runtime) = tokio::runtime::Handle::try_current() else { return };
        self.state = State::Busy(runtime.spawn(async move {
            let mut staging = state.take().await?;
            blocking(move || {
                write(&mut staging, &pieces, encoding)?;
                staging.forget_frame();
                Ok(staging)
            })
            .await
        }));
    }

    /// The plain bytes that a paused upload holds.
    pub async fn committed(&mut self) -> Result<u64> {
        Ok(self.state.settle().await?.size)
    }

    /// Checks the content against `declared`, if given.
    pub async fn finish(&mut self, declared: Option<&Digest>) -> Result<Staged> {
        self.complete(declared.map(|digest| digest.hash).into_iter().collect(), declared.map(|digest| digest.size))
            .await
    }

    /// For protocols that name neither size nor function: the content must have one of these hashes.
    pub async fn finish_as_any(&mut self, hashes: Vec<Hash>) -> Result<Staged> {
        self.complete(hashes, None).await
    }

    async fn complete(&mut self, expected: Vec<Hash>, size: Option<u64>) -> Result<Staged> {
        let mut staging = self.state.take().await?;
        let is_small = staging.size + self.queued_bytes as u64 <= SMALL_BYTES;
        let (pieces, encoding) = (self.take_queued(), self.encoding);
        let finish = move || write(&mut staging, &pieces, encoding).and_then(|()| staging.finish(&expected, size));
        if is_small { finish() } else { blocking(finish).await }
    }
}
