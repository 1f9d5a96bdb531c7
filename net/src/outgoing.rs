//! The sending half of an HTTP/2 stream, which h2 would let queue without bound.

use std::{
    cell::Cell,
    pin::Pin,
    rc::Rc,
    task::{Context, Poll, ready},
};

use bytes::{Buf, Bytes};
use h2::SendStream;
use tokio::sync::oneshot;

/// Sent without asking for room first, which spares small calls that step.
const UNASKED_BYTES: usize = 32 * 1024;
/// What a piece counts for at least, since h2 keeps a record of each.
const PIECE_BYTES: usize = 256;
/// With more than this unsent on its connection, a stream waits for each of its pieces to leave.
const BACKLOG_BYTES: usize = 1 << 20;

/// The peer has reset the stream, or is gone.
pub struct Closed;

/// The bytes that one connection's streams have handed to h2, and that it has not sent yet. Clones count together.
#[derive(Clone, Default)]
pub struct Backlog(Rc<Cell<usize>>);

/// Data in h2's queue. It counts towards its connection's backlog until h2 drops it.
pub struct Piece {
    data: Bytes,
    counted_bytes: usize,
    backlog: Backlog,
    _left: Option<oneshot::Sender<()>>,
}

impl Buf for Piece {
    fn remaining(&self) -> usize {
        self.data.len()
    }

    fn chunk(&self) -> &[u8] {
        &self.data
    }

    fn advance(&mut self, count: usize) {
        self.data.advance(count);
    }
}

impl Drop for Piece {
    fn drop(&mut self) {
        self.backlog.0.update(|bytes| bytes - self.counted_bytes);
    }
}

/// Sends a body no faster than its peer takes it.
pub struct Outgoing {
    pub(crate) stream: SendStream<Piece>,
    backlog: Backlog,
    sent_bytes: usize,
    /// Ends when the last piece has left. Set only behind a backlog.
    last_piece: Option<oneshot::Receiver<()>>,
}

impl Outgoing {
    pub fn new(stream: SendStream<Piece>, backlog: Backlog) -> Self {
        Self { stream, backlog, sent_bytes: 0, last_piece: None }
    }

    /// Ready when the next piece may be sent, of which `known_bytes` are at hand.
    pub fn poll_room(&mut self, cx: &mut Context<'_>, known_bytes: usize) -> Poll<Result<(), Closed>> {
        ready!(self.poll_backlog(cx));
        if self.sent_bytes + known_bytes > UNASKED_BYTES { self.poll_window(cx) } else { Poll::Ready(Ok(())) }
    }

    /// Ready unless the stream's last piece still waits behind a backlog. A reset drops that piece too.
    pub fn poll_backlog(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if let Some(left) = &mut self.last_piece {
            let _ = ready!(Pin::new(left).poll(cx));
            self.last_piece = None;
        }
        Poll::Ready(())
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
        let counted_bytes = data.len().max(PIECE_BYTES);
        self.sent_bytes += counted_bytes;
        let is_behind_backlog = self.backlog.0.get() > BACKLOG_BYTES;
        self.backlog.0.update(|bytes| bytes + counted_bytes);
        let (left, last_piece) = is_behind_backlog.then(oneshot::channel).unzip();
        self.last_piece = last_piece;
        let piece = Piece { data, counted_bytes, backlog: self.backlog.clone(), _left: left };
        self.stream.send_data(piece, is_last).map_err(|_| Closed)
    }
}
