//! The client's side of a call, on its way to the cell.

use std::{
    future::poll_fn,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use cellgate_model::status::bytes_in_words;
use cellgate_net::{
    Outgoing,
    cluster::Snapshot,
    grpc,
    server::{Incoming, STREAM_WINDOW},
};
use cellgate_proto::{Refusal, scan::Scanner};
use http_body::Body;

use super::{Call, name_guard::NameGuard, pacer::Pacer};
use crate::{
    flight::Flight,
    route::{Route, Target},
};

/// A cell that has not taken a call cannot have let more than one window through, so this covers a refusal,
/// unless the bytes came in more pieces than are kept.
const RESEND_BYTES: usize = STREAM_WINDOW as usize + (768 << 10);
const RESEND_PIECES: usize = 256;
/// How long the rest of a refused request is read.
const LINGER: Duration = Duration::from_secs(10);

pub struct Upload {
    /// Taken only when this is dropped.
    body: Option<Incoming>,
    has_ended: bool,
    /// All that was read from the client, for as long as it is little enough to keep.
    kept: Vec<Bytes>,
    is_all_kept: bool,
    read_bytes: u64,
    max_bytes: u64,
    /// Of this attempt.
    next_kept: usize,
    is_sent: bool,
    pacer: Pacer,
    names: Option<Box<NameGuard>>,
}

impl Upload {
    pub fn new(body: Incoming) -> Self {
        Self {
            has_ended: body.is_end_stream(),
            body: Some(body),
            kept: Vec::new(),
            is_all_kept: true,
            read_bytes: 0,
            max_bytes: u64::MAX,
            next_kept: 0,
            is_sent: false,
            pacer: Pacer::default(),
            names: None,
        }
    }

    pub fn limit(&mut self, max_bytes: u64, announced: Option<u64>) {
        self.max_bytes = max_bytes;
        // Counted ahead, so that it is refused before anything is sent.
        self.read_bytes = announced.filter(|length| *length > max_bytes).unwrap_or(0);
    }

    fn check_limit(&self) -> Result<(), Refusal> {
        if self.read_bytes <= self.max_bytes {
            return Ok(());
        }
        Err(Refusal::too_large(format!(
            "a body may have {} at most (limits.api_body_mib)",
            bytes_in_words(self.max_bytes)
        )))
    }

    pub fn is_empty(&self) -> bool {
        self.has_ended && self.kept.is_empty()
    }

    pub fn can_resend(&self) -> bool {
        self.is_all_kept
    }

    fn poll_read(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Bytes>, Refusal>> {
        let Some(body) = self.body.as_mut().filter(|_| !self.has_ended) else { return Poll::Ready(Ok(None)) };
        let data = ready!(body.poll_data(cx))?;
        self.has_ended = data.is_none() || body.is_end_stream();
        self.read_bytes += data.as_ref().map_or(0, |data| data.len() as u64);
        Poll::Ready(self.check_limit().map(|()| data))
    }

    /// For looking at the start of the call. What it gives must be put back.
    pub async fn read_ahead(&mut self) -> Result<Option<Bytes>, Refusal> {
        poll_fn(|cx| self.poll_read(cx)).await
    }

    pub fn put_back(&mut self, pieces: [Bytes; 2]) {
        self.kept.extend(pieces.into_iter().filter(|piece| !piece.is_empty()));
    }

    /// Prepares an attempt.
    pub fn rewind(&mut self, call: &Call, target: &Target, snapshot: &Snapshot) -> Result<(), Refusal> {
        (self.next_kept, self.is_sent) = (0, self.is_empty());
        self.names = match target.cell.external {
            Some(_) => {
                let scanner = Scanner::new(grpc::uses_gzip(&call.head.headers)?, snapshot.limits.message_bytes());
                Some(Box::new(NameGuard::new(scanner, call.rpc, call.instance)))
            }
            None => None,
        };
        self.check_limit()
    }

    /// Sends what it can, and reads from the client only as fast as the cell takes it.
    pub fn poll_send(
        &mut self,
        cx: &mut Context<'_>,
        outgoing: &mut Outgoing,
        flight: &Flight,
        route: &Route,
    ) -> Result<(), Refusal> {
        while !self.is_sent {
            match outgoing.poll_room(cx, 0) {
                Poll::Pending => return Ok(()),
                Poll::Ready(Ok(())) => {}
                // The cell has answered early, or is gone. Its side of the stream tells which.
                Poll::Ready(Err(_)) => return self.stop(),
            }
            let Poll::Ready(data) = self.poll_next(cx, flight, route)? else { return Ok(()) };
            if let Some(names) = &mut self.names {
                names.check(&data)?;
            }
            self.is_sent = self.has_ended && self.next_kept == self.kept.len();
            if outgoing.send(data, self.is_sent).is_err() {
                return self.stop();
            }
        }
        Ok(())
    }

    fn stop(&mut self) -> Result<(), Refusal> {
        self.is_sent = true;
        Ok(())
    }

    /// Empty at the end.
    fn poll_next(&mut self, cx: &mut Context<'_>, flight: &Flight, route: &Route) -> Poll<Result<Bytes, Refusal>> {
        ready!(self.pacer.poll_ready(cx));
        if self.next_kept == self.kept.len() {
            let Some(data) = ready!(self.poll_read(cx))? else { return Poll::Ready(Ok(Bytes::new())) };
            self.is_all_kept &= self.read_bytes <= RESEND_BYTES as u64 && self.kept.len() < RESEND_PIECES;
            if !self.is_all_kept {
                self.kept.clear();
                self.next_kept = 0;
            }
            self.kept.push(data);
        }
        let data = self.kept[self.next_kept].clone();
        self.next_kept += 1;
        self.pacer.spend(flight, route, data.len());
        Poll::Ready(Ok(data))
    }

    /// Once the cell has answered.
    pub fn forget_sent(&mut self) {
        self.kept.drain(..self.next_kept);
        (self.next_kept, self.is_all_kept) = (0, false);
    }
}

impl Drop for Upload {
    /// Over HTTP/1.1 a client that is still sending would see its connection reset, and never the reason.
    fn drop(&mut self) {
        if let Some(mut body @ Incoming::Http1(_)) = self.body.take().filter(|_| !self.has_ended) {
            let discard = async move { while let Ok(Some(_)) = body.next_data().await {} };
            tokio::task::spawn_local(tokio::time::timeout(LINGER, discard));
        }
    }
}
