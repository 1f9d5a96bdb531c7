//! The client's side of a call, on its way to the backend.

use std::task::{Context, Poll, ready};

use cellgate_proto::Refusal;

use super::pacer::Pacer;
use crate::{
    backend::{NameGuard, Sending},
    call::Call,
    request_body::RequestBody,
    route::Route,
};

/// The sending half of one attempt.
pub struct Upload {
    outgoing: Sending,
    name_guard: Option<Box<NameGuard>>,
    pacer: Pacer,
    is_done: bool,
    pieces: usize,
}

impl Upload {
    /// `is_done` says that the request has no body.
    pub fn new(outgoing: Sending, name_guard: Option<Box<NameGuard>>, is_done: bool) -> Self {
        Self { outgoing, name_guard, pacer: Pacer::default(), is_done, pieces: 0 }
    }

    /// Whether the request came in one piece, so that the time until its answer is none of the client's doing.
    pub fn was_whole(&self) -> bool {
        self.is_done && self.pieces <= 1
    }

    /// Sends what it can, and has the task woken when it can send more.
    pub fn poll_send(
        &mut self,
        cx: &mut Context<'_>,
        body: &mut RequestBody,
        call: &Call,
        route: &Route,
    ) -> Result<(), Refusal> {
        while !self.is_done && self.poll_send_piece(cx, body, call, route)?.is_ready() {}
        Ok(())
    }

    /// Reads from the client only as fast as the backend takes it.
    fn poll_send_piece(
        &mut self,
        cx: &mut Context<'_>,
        body: &mut RequestBody,
        call: &Call,
        route: &Route,
    ) -> Poll<Result<(), Refusal>> {
        // If the stream is closed, the backend has answered early or is gone. Its half of the stream tells which.
        if ready!(self.outgoing.poll_room(cx)).is_err() {
            self.is_done = true;
            return Poll::Ready(Ok(()));
        }
        ready!(self.pacer.poll_ready(cx));
        let data = ready!(body.poll_next(cx, &route.state.request_memory))?.unwrap_or_default();
        self.pieces += usize::from(!data.is_empty());
        call.note_progress(data.len());
        self.pacer.spend(&route.state.share.bytes, data.len());
        if let Some(name_guard) = &mut self.name_guard {
            name_guard.check(&data)?;
        }
        let is_last = body.is_exhausted();
        self.is_done = self.outgoing.send(data, is_last).is_err() || is_last;
        Poll::Ready(Ok(()))
    }
}
