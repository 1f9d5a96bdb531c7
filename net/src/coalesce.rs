//! Sends what a connection wrote in one poll with one system call.
//!
//! h2 flushes after every DATA frame, so a plain buffer would gain nothing. Here a flush does nothing, and
//! [`Coalesced::drive`] writes the buffer out each time that the connection has done all it can.

use std::{
    cell::{Cell, RefCell},
    future::poll_fn,
    io::{self, IoSlice},
    pin::{Pin, pin},
    rc::Rc,
    task::{Context, Poll, ready},
    time::Instant,
};

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};

use crate::turns;

/// From this size on, copying a write costs more than the system call that it would save.
const DIRECT_BYTES: usize = 48 * 1024;
const BUFFER_BYTES: usize = 256 * 1024;
const MAX_SLICES: usize = 16;
/// h2 parses all that it gets, so in a turn of limited length it gets little at a time.
const READ_BYTES_IN_A_TURN: usize = 8 * 1024;

thread_local! {
    /// Connections borrow this while they have something to send, so idle ones hold no buffer.
    static SPARE: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

/// A stream whose writes are gathered. Clones are the same stream.
pub struct Coalesced<S>(Rc<RefCell<Inner<S>>>);

struct Inner<S> {
    stream: S,
    buffer: Vec<u8>,
    sent: usize,
    /// The stream may hold bytes of its own, as TLS does.
    unflushed: bool,
    heard: bool,
    reads_allowed: usize,
    turn: Turn,
}

/// What has happened in one poll of the connection.
#[derive(Default)]
struct Turn {
    reads: usize,
    /// The stream had nothing more. h2 would ask again for every call that it accepts.
    is_dry: bool,
    is_held_back: bool,
    /// Of data that was too large to gather.
    has_written: bool,
}

impl<S> Clone for Coalesced<S> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<S: AsyncWrite + Unpin> Coalesced<S> {
    pub fn new(stream: S) -> Self {
        let inner = Inner {
            stream,
            buffer: Vec::new(),
            sent: 0,
            unflushed: false,
            heard: false,
            reads_allowed: usize::MAX,
            turn: Turn::default(),
        };
        Self(Rc::new(RefCell::new(inner)))
    }

    /// Runs the connection that writes to a clone of this.
    pub async fn drive<T>(&self, connection: impl Future<Output = T>) -> io::Result<T> {
        let mut connection = pin!(connection);
        let output = poll_fn(|cx| match connection.as_mut().poll(cx) {
            Poll::Ready(output) => Poll::Ready(Ok(output)),
            Poll::Pending => match self.0.borrow_mut().end_turn(cx) {
                Ok(()) => Poll::Pending,
                Err(error) => Poll::Ready(Err(error)),
            },
        })
        .await;
        // One last try, for the GOAWAY of a connection that failed. One that ended well has shut the stream down.
        let _ = poll_fn(|cx| Poll::Ready(self.0.borrow_mut().poll_drain(cx))).await;
        output
    }

    /// Whether anything arrived since the last time this was asked.
    pub fn take_heard(&self) -> bool {
        std::mem::take(&mut self.0.borrow_mut().heard)
    }

    /// Whether the peer has left unread what was written.
    pub fn is_backed_up(&self) -> bool {
        !self.0.borrow().buffer.is_empty()
    }

    /// Makes the connection yield to others after this many reads. With none, it waits until all is written.
    pub fn allow_reads(&self, count: usize) {
        self.0.borrow_mut().reads_allowed = count;
    }
}

impl<S: AsyncWrite + Unpin> Inner<S> {
    fn end_turn(&mut self, cx: &mut Context<'_>) -> io::Result<()> {
        let _ = self.poll_drain(cx)?;
        if std::mem::take(&mut self.turn).is_held_back && (self.reads_allowed > 0 || self.buffer.is_empty()) {
            cx.waker().wake_by_ref();
        }
        Ok(())
    }

    fn poll_drain(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while self.sent < self.buffer.len() {
            ready!(self.poll_send(cx, &[]))?;
        }
        if self.unflushed {
            ready!(Pin::new(&mut self.stream).poll_flush(cx))?;
            self.unflushed = false;
        }
        Poll::Ready(Ok(()))
    }

    /// Writes the buffer and then `more`, and says how much of `more` went.
    fn poll_send(&mut self, cx: &mut Context<'_>, more: &[IoSlice<'_>]) -> Poll<io::Result<usize>> {
        let waiting = &self.buffer[self.sent..];
        let (mut slices, count) = ([IoSlice::new(waiting); MAX_SLICES], more.len().min(MAX_SLICES - 1));
        slices[1..=count].copy_from_slice(&more[..count]);
        let written = ready!(Pin::new(&mut self.stream).poll_write_vectored(cx, &slices[..=count]))?;
        if written == 0 {
            return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
        }
        self.unflushed = true;
        let Some(of_more) = written.checked_sub(waiting.len()) else {
            self.sent += written;
            return Poll::Ready(Ok(0));
        };
        if self.buffer.capacity() > 0 {
            self.sent = 0;
            self.buffer.clear();
            SPARE.set(std::mem::take(&mut self.buffer));
        }
        Poll::Ready(Ok(of_more))
    }
}

fn has_passed(moment: Option<Instant>) -> bool {
    moment.is_some_and(|moment| moment <= Instant::now())
}

fn poll_read_at_most(
    stream: &mut (impl AsyncRead + Unpin),
    cx: &mut Context<'_>,
    buf: &mut ReadBuf<'_>,
    max_bytes: usize,
) -> Poll<io::Result<()>> {
    if buf.remaining() <= max_bytes {
        return Pin::new(stream).poll_read(cx, buf);
    }
    Pin::new(&mut stream.take(max_bytes as u64)).poll_read(cx, buf)
}

impl<S: AsyncRead + Unpin> AsyncRead for Coalesced<S> {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let inner = &mut *self.0.borrow_mut();
        let turn = &mut inner.turn;
        if turn.is_dry {
            return Poll::Pending;
        }
        let ends_at = turns::turn_ends_at();
        turn.is_held_back = turn.reads >= inner.reads_allowed || (turn.reads > 0 && has_passed(ends_at));
        let max_bytes = if ends_at.is_some() { READ_BYTES_IN_A_TURN } else { usize::MAX };
        turn.is_dry = turn.is_held_back || poll_read_at_most(&mut inner.stream, cx, buf, max_bytes)?.is_pending();
        if turn.is_dry {
            return Poll::Pending;
        }
        inner.heard = true;
        turn.reads += 1;
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Coalesced<S> {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let inner = &mut *self.0.borrow_mut();
        let total: usize = bufs.iter().map(|buf| buf.len()).sum();
        while total >= DIRECT_BYTES || (total > 0 && inner.buffer.len() + total > BUFFER_BYTES) {
            if std::mem::replace(&mut inner.turn.has_written, true) && has_passed(turns::turn_ends_at()) {
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
            if let written @ 1.. = ready!(inner.poll_send(cx, bufs))? {
                return Poll::Ready(Ok(written));
            }
        }
        if inner.buffer.capacity() == 0 {
            inner.buffer = SPARE.take();
        }
        bufs.iter().for_each(|buf| inner.buffer.extend_from_slice(buf));
        Poll::Ready(Ok(total))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let inner = &mut *self.0.borrow_mut();
        ready!(inner.poll_drain(cx))?;
        Pin::new(&mut inner.stream).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncWriteExt;

    use super::*;

    #[tokio::test]
    async fn keeps_small_and_large_writes_in_order_through_a_narrow_pipe() {
        let (near, mut far) = tokio::io::duplex(1000);
        let pieces: Vec<Vec<u8>> = (0..60).map(|n| vec![n as u8; [7, 40_000, 300, 120_000, 90_000][n % 5]]).collect();
        let coalesced = Coalesced::new(near);
        let mut writer = coalesced.clone();
        let write = coalesced.drive(async {
            for piece in &pieces {
                writer.write_all(piece).await.unwrap();
            }
            writer.shutdown().await.unwrap();
        });
        let mut received = Vec::new();
        tokio::try_join!(write, far.read_to_end(&mut received)).unwrap();
        assert!(received == pieces.concat());
    }

    #[tokio::test]
    async fn a_peer_that_leaves_its_answers_unread_is_not_read_until_it_has_caught_up() {
        let (near, mut far) = tokio::io::duplex(1000);
        let coalesced = Coalesced::new(near);
        let mut io = coalesced.clone();
        io.write_all(&[0; 5000]).await.unwrap();
        far.write_all(b"?").await.unwrap();
        let mut read = pin!(io.read_u8());
        let mut read = pin!(coalesced.drive(poll_fn(|cx| {
            coalesced.allow_reads(usize::from(!coalesced.is_backed_up()));
            read.as_mut().poll(cx)
        })));
        assert!(poll_fn(|cx| Poll::Ready(read.as_mut().poll(cx).is_pending())).await);
        let mut answers = [0; 5000];
        assert_eq!(tokio::try_join!(read, far.read_exact(&mut answers)).unwrap().0.unwrap(), b'?');
    }
}
