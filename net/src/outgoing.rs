//! The sending half of an HTTP/2 stream, which h2 would let queue without bound.

use std::task::{Context, Poll, ready};

use bytes::Bytes;
use h2::SendStream;

/// Sent without asking for room first, which spares small calls that step.
const UNASKED_BYTES: usize = 32 * 1024;
/// What a piece counts for at least, since h2 keeps a record of each.
const PIECE_BYTES: usize = 256;

/// The peer has reset the stream, or is gone.
pub struct Closed;

/// Sends a body no faster than its peer takes it.
pub struct Outgoing {
    pub(crate) stream: SendStream<Bytes>,
    sent_bytes: usize,
}

impl Outgoing {
    pub fn new(stream: SendStream<Bytes>) -> Self {
        Self { stream, sent_bytes: 0 }
    }

    /// Ready when the next piece may be sent, of which `known_bytes` are at hand.
    pub fn poll_room(&mut self, cx: &mut Context<'_>, known_bytes: usize) -> Poll<Result<(), Closed>> {
        if self.sent_bytes + known_bytes > UNASKED_BYTES { self.poll_window(cx) } else { Poll::Ready(Ok(())) }
    }

    /// Ready when the peer's window holds all that was sent, and a byte more.
    pub fn poll_window(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Closed>> {
        self.stream.reserve_capacity(1);
        while self.stream.capacity() == 0 {
            ready!(self.stream.poll_capacity(cx)).and_then(Result::ok).ok_or(Closed)?;
        }
        Poll::Ready(Ok(()))
    }

    pub fn send(&mut self, data: Bytes, is_last: bool) -> Result<(), Closed> {
        self.sent_bytes += data.len().max(PIECE_BYTES);
        self.stream.send_data(data, is_last).map_err(|_| Closed)
    }
}
