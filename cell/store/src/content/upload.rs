//! Takes content from a call, and has it hashed and written on another thread while more arrives.
//!
//! That needs a buffer. An upload that gets none keeps nothing in memory between two pieces, which is slower. It never
//! waits for a buffer: its unread bytes would clog the connection that those who hold one need in order to finish.

use std::sync::Arc;

use bytes::Bytes;
use cellgate_fair::Permit;
use cellgate_proto::{Digest, DigestFunction, Hash, MIB};

use super::{
    Encoding, SMALL_BYTES, Staged,
    format::BLOCK_BYTES,
    intake::{Intake, SLICE_BYTES},
    reservation::Reservation,
    staging::Staging,
};
use crate::{
    Error, Result, Shared,
    space::Space,
    workers::{Progress, Task},
};

const HANDOVER_PIECES: usize = 256;
/// One slice that is being written, one that is arriving, and an unfinished block.
const PLAIN_BUFFER_BYTES: u64 = (2 * SLICE_BYTES + BLOCK_BYTES) as u64;
/// The window of zstd's usual levels, with what surrounds it.
const ZSTD_BUFFER_BYTES: u64 = 3 * MIB;
/// What a zstd decoder takes beside its window.
const DECODER_BYTES: u64 = BLOCK_BYTES as u64;

enum State {
    Idle(Box<Intake>),
    Busy(Task<Result<Box<Intake>>>),
    Failed(Error),
}

impl State {
    /// Can be dropped midway without loss.
    async fn settle(&mut self) -> Result<&mut Intake> {
        if let Self::Busy(work) = self {
            *self = work.outcome().await.flatten().map_or_else(Self::Failed, Self::Idle);
        }
        match self {
            Self::Idle(intake) => Ok(intake),
            Self::Failed(error) => Err(error.clone()),
            Self::Busy(_) => Err(Error::Closed),
        }
    }

    async fn take(&mut self) -> Result<Box<Intake>> {
        self.settle().await?;
        match std::mem::replace(self, Self::Failed(Error::Closed)) {
            Self::Idle(intake) => Ok(intake),
            _ => Err(Error::Closed),
        }
    }
}

/// Content that is still arriving. Dropping it leaves nothing behind.
pub struct Upload {
    shared: Arc<Shared>,
    space: Arc<Space>,
    state: State,
    queued: Vec<Bytes>,
    queued_bytes: usize,
    buffer: Option<Permit>,
    encoding: Encoding,
    max_bytes: u64,
}

impl Upload {
    pub(crate) fn new(
        shared: &Arc<Shared>,
        space: &Arc<Space>,
        functions: &[DigestFunction],
        max_bytes: u64,
        encoding: Encoding,
    ) -> Self {
        let staging = Staging::new(functions, max_bytes, Reservation::new(shared, space));
        Self {
            shared: shared.clone(),
            space: space.clone(),
            state: State::Idle(Box::new(Intake::new(staging, encoding))),
            queued: Vec::new(),
            queued_bytes: 0,
            buffer: None,
            encoding,
            max_bytes,
        }
    }

    fn take_queued(&mut self) -> Vec<Bytes> {
        self.queued_bytes = 0;
        std::mem::take(&mut self.queued)
    }

    /// Says whether it has one now.
    fn try_for_buffer(&mut self) -> bool {
        let bytes = match self.encoding {
            Encoding::Plain => self.max_bytes.min(PLAIN_BUFFER_BYTES),
            Encoding::Zstd => self.max_bytes.min(ZSTD_BUFFER_BYTES) + DECODER_BYTES,
        };
        self.buffer = self.buffer.take().or_else(|| self.space.shares.buffers.try_acquire(bytes));
        self.buffer.is_some()
    }

    /// A fault may be reported by a later call. If this is dropped midway, `data` still counts as taken.
    pub async fn push(&mut self, data: Bytes) -> Result<()> {
        self.queued_bytes += data.len();
        self.queued.push(data);
        if self.max_bytes <= SMALL_BYTES {
            return self.push_small().await;
        }
        // A little zstd can unpack to very much, which should be refused before more is sent.
        let is_due = self.encoding == Encoding::Zstd || self.queued.len() >= HANDOVER_PIECES;
        if !is_due && self.queued_bytes as u64 <= SMALL_BYTES {
            return Ok(());
        }
        if !self.try_for_buffer() {
            self.hand_over(Intake::take_slice_to_disk).await?;
            self.state.settle().await?;
        } else if is_due || self.queued_bytes >= SLICE_BYTES {
            self.hand_over(Intake::take_slice).await?;
        }
        Ok(())
    }

    /// Handing so little over would cost more than the work.
    async fn push_small(&mut self) -> Result<()> {
        if self.queued_bytes as u64 > 2 * SMALL_BYTES {
            self.hand_over(Intake::take_slice).await?;
            return self.state.settle().await.map(drop);
        }
        self.state.settle().await?;
        let pieces = self.take_queued();
        let intake = self.state.settle().await?;
        intake.add(pieces);
        let outcome = intake.take_all();
        outcome.inspect_err(|error| self.state = State::Failed(error.clone()))
    }

    async fn hand_over(&mut self, slice: fn(&mut Intake) -> Result<Progress>) -> Result<()> {
        let mut intake = self.state.take().await?;
        intake.add(self.take_queued());
        self.state = State::Busy(self.shared.threads.intake.spawn_sliced(self.space.number, intake, slice));
        Ok(())
    }

    /// Writes out all that was pushed, in the background, so that the upload can be resumed from there.
    pub fn pause(&mut self) {
        let mut state = std::mem::replace(&mut self.state, State::Failed(Error::Closed));
        let (pieces, buffer) = (self.take_queued(), self.buffer.take());
        let (shared, space) = (self.shared.clone(), self.space.clone());
        let Ok(runtime) = tokio::runtime::Handle::try_current() else { return };
        self.state = State::Busy(Task::spawn(&runtime, async move {
            let _buffer = buffer;
            let mut intake = state.take().await?;
            intake.add(pieces);
            let rest = move |mut intake: Box<Intake>| {
                intake.forget_frame();
                if intake.staging.max_bytes > SMALL_BYTES {
                    intake.staging.spill()?;
                }
                Ok(intake)
            };
            drain(&shared, &space, intake, rest).await
        }));
    }

    /// The plain bytes that a paused upload holds.
    pub async fn committed(&mut self) -> Result<u64> {
        Ok(self.state.settle().await?.staging.size)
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
        let mut intake = self.state.take().await?;
        let _buffer = self.buffer.take();
        // Queued zstd says nothing about its size.
        let is_small = intake.staging.size + self.queued_bytes as u64 <= SMALL_BYTES
            && (self.encoding == Encoding::Plain || self.queued.is_empty());
        intake.add(self.take_queued());
        if is_small && !intake.has_spooled() && !intake.staging.has_spilled() {
            return intake.finish(&expected, size);
        }
        Box::pin(drain(&self.shared, &self.space, intake, move |intake| intake.finish(&expected, size))).await
    }
}

/// Works through all that the intake has, and then does `last` on the same thread.
async fn drain<T: Send + 'static>(
    shared: &Shared,
    space: &Space,
    intake: Box<Intake>,
    last: impl FnOnce(Box<Intake>) -> Result<T> + Send + 'static,
) -> Result<T> {
    // Stands in for the buffer. Waiting is safe here, since all of the upload's bytes have been read.
    let _turn = if intake.has_spooled() { Some(space.shares.unspooling.acquire(1).await) } else { None };
    shared.threads.intake.spawn_sliced_then(space.number, intake, Intake::take_slice, last).outcome().await?
}
