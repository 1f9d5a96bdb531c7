//! What a client sends, kept for as long as the call may have to be sent again.

use std::{
    future::poll_fn,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use cellgate_fair::{Permit, Share};
use cellgate_model::status::bytes_in_words;
use cellgate_net::{server::Incoming, windows::MAX_STREAM_WINDOW};
use cellgate_proto::Refusal;
use http_body::Body;

/// A cell that has not taken a call cannot have let more than one window through, so this covers a refusal,
/// unless the bytes came in more pieces than are kept.
const RESEND_BYTES: u64 = MAX_STREAM_WINDOW as u64 + (768 << 10);
const RESEND_PIECES: usize = 256;
/// What a call's slot covers. Beyond it, the kept bytes come out of the tenant's share of the router's memory.
const FREE_BYTES: u64 = 16 << 10;
/// How long the rest of a refused request is read.
const LINGER: Duration = Duration::from_secs(10);

/// A request's body that can be looked into, and read again from its start while it is small.
pub struct RequestBody {
    /// Taken only when this is dropped.
    incoming: Option<Incoming>,
    has_ended: bool,
    /// All that was read from the client, for as long as it is little enough to keep.
    kept: Vec<Bytes>,
    is_all_kept: bool,
    /// For the kept pieces.
    memory: Option<Permit>,
    /// How many of the kept pieces the present attempt has taken.
    taken: usize,
    read_bytes: u64,
    max_bytes: Option<u64>,
}

impl RequestBody {
    pub fn new(incoming: Incoming) -> Self {
        Self {
            has_ended: incoming.is_end_stream(),
            incoming: Some(incoming),
            kept: Vec::new(),
            is_all_kept: true,
            memory: None,
            taken: 0,
            read_bytes: 0,
            max_bytes: None,
        }
    }

    /// A length that is announced, and too large, is refused before anything is sent.
    pub fn limit(&mut self, max_bytes: u64, announced: Option<u64>) {
        self.max_bytes = Some(max_bytes);
        if let Some(length) = announced.filter(|length| *length > max_bytes) {
            self.read_bytes = length;
        }
    }

    fn check_limit(&self) -> Result<(), Refusal> {
        match self.max_bytes {
            Some(max) if self.read_bytes > max => Err(Refusal::too_large(format!(
                "a body may have {} at most (limits.api_body_mib)",
                bytes_in_words(max)
            ))),
            _ => Ok(()),
        }
    }

    pub fn can_resend(&self) -> bool {
        self.is_all_kept
    }

    /// Whether the present attempt has taken all that the client sends.
    pub fn is_exhausted(&self) -> bool {
        self.has_ended && self.taken == self.kept.len()
    }

    fn poll_client(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Bytes>, Refusal>> {
        let Some(incoming) = self.incoming.as_mut().filter(|_| !self.has_ended) else { return Poll::Ready(Ok(None)) };
        let data = ready!(incoming.poll_data(cx))?;
        self.has_ended = data.is_none() || incoming.is_end_stream();
        self.read_bytes += data.as_ref().map_or(0, |data| data.len() as u64);
        Poll::Ready(self.check_limit().map(|()| data))
    }

    /// For looking at the start of the call. What it gives must be put back.
    pub async fn read_ahead(&mut self) -> Result<Option<Bytes>, Refusal> {
        poll_fn(|cx| self.poll_client(cx)).await
    }

    pub fn put_back(&mut self, pieces: [Bytes; 2], memory: Option<Permit>) {
        self.memory = memory;
        self.kept.extend(pieces.into_iter().filter(|piece| !piece.is_empty()));
    }

    /// Prepares an attempt.
    pub fn rewind(&mut self) -> Result<(), Refusal> {
        self.taken = 0;
        self.check_limit()
    }

    /// The next piece for the present attempt: first those that were kept, then new ones from the client.
    pub fn poll_next(&mut self, cx: &mut Context<'_>, memory: &Share) -> Poll<Result<Option<Bytes>, Refusal>> {
        if self.taken == self.kept.len() {
            let Some(data) = ready!(self.poll_client(cx))? else { return Poll::Ready(Ok(None)) };
            if !self.may_keep_more(memory) {
                self.forget_taken();
                return Poll::Ready(Ok(Some(data)));
            }
            self.kept.push(data);
        }
        self.taken += 1;
        Poll::Ready(Ok(Some(self.kept[self.taken - 1].clone())))
    }

    /// A tenant that is short of memory does not wait for it: its call just cannot be sent again.
    fn may_keep_more(&mut self, memory: &Share) -> bool {
        if !self.is_all_kept || self.read_bytes > RESEND_BYTES || self.kept.len() >= RESEND_PIECES {
            return false;
        }
        match &mut self.memory {
            _ if self.read_bytes <= FREE_BYTES => true,
            Some(permit) => permit.try_grow(self.read_bytes.saturating_sub(permit.units())),
            None => {
                self.memory = memory.try_acquire(self.read_bytes);
                self.memory.is_some()
            }
        }
    }

    /// Gives up sending the call again, as when the backend has answered.
    pub fn forget_taken(&mut self) {
        self.kept.drain(..self.taken);
        self.taken = 0;
        self.is_all_kept = false;
        self.memory.take_if(|_| self.kept.is_empty());
    }
}

impl Drop for RequestBody {
    /// Over HTTP/1.1 a client that is still sending would see its connection reset, and never the reason.
    fn drop(&mut self) {
        if let Some(mut incoming) = self.incoming.take().filter(|incoming| incoming.is_http1() && !self.has_ended) {
            let discard = async move { while let Ok(Some(_)) = incoming.next_data().await {} };
            tokio::task::spawn_local(tokio::time::timeout(LINGER, discard));
        }
    }
}
