//! Reads a socket in large steps for a reader that takes small ones.
//!
//! h2 asks for 8 KiB and then for the rest of one frame, and rustls for one record at most. A copy costs less than the
//! system calls that it saves. The buffer is borrowed only while it holds something, so idle connections have none.

use std::{
    cell::RefCell,
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll, ready},
};

use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
};

const STEP_BYTES: usize = 128 * 1024;
/// A reader with this much room gets its bytes without the copy.
const DIRECT_BYTES: usize = 96 * 1024;
const SPARES: usize = 8;

thread_local! {
    static SPARE: RefCell<Vec<Vec<u8>>> = const { RefCell::new(Vec::new()) };
}

/// A stream whose reads are made in large steps.
pub struct ReadAhead<S = TcpStream> {
    stream: S,
    buffer: Vec<u8>,
    taken: usize,
}

impl<S> ReadAhead<S> {
    pub fn new(stream: S) -> Self {
        Self { stream, buffer: Vec::new(), taken: 0 }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for ReadAhead<S> {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, out: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let Self { stream, buffer, taken } = self.get_mut();
        let mut filled = Poll::Ready(Ok(0));
        if buffer.is_empty() {
            if out.remaining() >= DIRECT_BYTES {
                return Pin::new(stream).poll_read(cx, out);
            }
            *buffer = SPARE.with_borrow_mut(Vec::pop).unwrap_or_else(|| Vec::with_capacity(STEP_BYTES));
            filled = tokio_util::io::poll_read_buf(Pin::new(stream), cx, buffer);
        }
        let count = out.remaining().min(buffer.len() - *taken);
        out.put_slice(&buffer[*taken..*taken + count]);
        *taken += count;
        if *taken == buffer.len() {
            buffer.clear();
            *taken = 0;
            let spare = std::mem::take(buffer);
            SPARE.with_borrow_mut(|spares| spares.extend((spares.len() < SPARES).then_some(spare)));
        }
        Poll::Ready(ready!(filled).map(drop))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for ReadAhead<S> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, buf)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncReadExt;

    use super::*;

    #[tokio::test]
    async fn small_and_large_reads_get_every_byte_in_order_and_leave_no_buffer() {
        let all: Vec<u8> = (0..1_000_000u32).map(|at| (at % 251) as u8).collect();
        let (mut reader, mut received) = (ReadAhead::new(all.as_slice()), Vec::new());
        for room in [1, 8192, 200_000, 57_000, 200_000, 200_000].into_iter().cycle() {
            let mut piece = vec![0; room];
            let count @ 1.. = reader.read(&mut piece).await.unwrap() else { break };
            received.extend_from_slice(&piece[..count]);
        }
        assert!(received == all && reader.buffer.capacity() == 0);
    }
}
