//! Carries a request's body to a server in the same process, without a copy.

use std::{
    collections::VecDeque,
    sync::Arc,
    task::{Context, Poll, Waker},
};

use bytes::Bytes;
use parking_lot::Mutex;

use crate::outgoing::Closed;

/// The sender waits while this much is unread.
const WINDOW_BYTES: usize = 64 << 10;
/// What a piece counts for at least, so that tiny ones cannot pile up.
const PIECE_BYTES: usize = 256;

#[derive(Default)]
struct State {
    pieces: VecDeque<Bytes>,
    unread_bytes: usize,
    /// The last piece has been sent.
    is_whole: bool,
    /// One of the two ends has been dropped.
    is_closed: bool,
    sender: Option<Waker>,
    receiver: Option<Waker>,
}

/// The caller's end. Dropping it before the last piece breaks the request off.
pub struct Sender(Arc<Mutex<State>>);

/// The server's end.
pub struct Receiver(Arc<Mutex<State>>);

/// `is_whole` says that the request has no body.
pub fn new(is_whole: bool) -> (Sender, Receiver) {
    let state = Arc::new(Mutex::new(State { is_whole, ..State::default() }));
    (Sender(state.clone()), Receiver(state))
}

fn weight(piece: &Bytes) -> usize {
    piece.len().max(PIECE_BYTES)
}

fn wake(waiting: &mut Option<Waker>) {
    if let Some(waker) = waiting.take() {
        waker.wake();
    }
}

impl Sender {
    /// Ready when the next piece may be sent.
    pub fn poll_room(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Closed>> {
        let mut state = self.0.lock();
        if state.is_closed {
            return Poll::Ready(Err(Closed));
        }
        if state.unread_bytes < WINDOW_BYTES {
            return Poll::Ready(Ok(()));
        }
        state.sender = Some(cx.waker().clone());
        Poll::Pending
    }

    pub fn send(&mut self, data: Bytes, is_last: bool) -> Result<(), Closed> {
        let mut state = self.0.lock();
        if state.is_closed {
            return Err(Closed);
        }
        if !data.is_empty() {
            state.unread_bytes += weight(&data);
            state.pieces.push_back(data);
        }
        state.is_whole = is_last;
        wake(&mut state.receiver);
        Ok(())
    }
}

impl Drop for Sender {
    fn drop(&mut self) {
        let mut state = self.0.lock();
        state.is_closed = true;
        wake(&mut state.receiver);
    }
}

impl Receiver {
    pub fn poll_data(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Bytes>, Closed>> {
        let mut state = self.0.lock();
        if let Some(piece) = state.pieces.pop_front() {
            state.unread_bytes -= weight(&piece);
            wake(&mut state.sender);
            return Poll::Ready(Ok(Some(piece)));
        }
        if state.is_whole {
            return Poll::Ready(Ok(None));
        }
        if state.is_closed {
            return Poll::Ready(Err(Closed));
        }
        state.receiver = Some(cx.waker().clone());
        Poll::Pending
    }

    pub fn is_end_stream(&self) -> bool {
        let state = self.0.lock();
        state.is_whole && state.pieces.is_empty()
    }
}

impl Drop for Receiver {
    fn drop(&mut self) {
        let mut state = self.0.lock();
        state.is_closed = true;
        state.pieces.clear();
        wake(&mut state.sender);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn context() -> Context<'static> {
        Context::from_waker(Waker::noop())
    }

    #[test]
    fn a_sender_gets_no_further_ahead_than_the_window_however_small_its_pieces() {
        let (mut sender, mut receiver) = new(false);
        let mut sent = 0;
        while sender.poll_room(&mut context()).is_ready() {
            assert!(sender.send(Bytes::from_static(b"x"), false).is_ok());
            sent += 1;
        }
        assert_eq!(sent, WINDOW_BYTES / PIECE_BYTES);
        assert!(receiver.poll_data(&mut context()).is_ready());
        assert!(matches!(sender.poll_room(&mut context()), Poll::Ready(Ok(()))));
        drop(receiver);
        assert!(matches!(sender.poll_room(&mut context()), Poll::Ready(Err(Closed))));
    }

    #[test]
    fn a_request_that_breaks_off_is_not_taken_for_one_that_ended() {
        for is_last in [false, true] {
            let (mut sender, mut receiver) = new(false);
            assert!(sender.send(Bytes::from_static(b"x"), is_last).is_ok());
            drop(sender);
            assert!(matches!(receiver.poll_data(&mut context()), Poll::Ready(Ok(Some(_)))));
            let Poll::Ready(end) = receiver.poll_data(&mut context()) else { panic!("it still waits") };
            assert_eq!(end.is_ok(), is_last);
        }
    }
}
