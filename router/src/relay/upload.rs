//! The client's side of a call, on its way to the cell.

use std::{
    future::poll_fn,
    ops::ControlFlow,
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use cellgate_net::{Outgoing, cluster::Snapshot, grpc, server::Incoming};
use cellgate_proto::{
    NameField, Refusal, Rpc,
    scan::{Event, Scanner},
    status::bytes_in_words,
};
use http_body::Body;
use tokio::time::Sleep;

use super::Call;
use crate::{
    first_message::instance_in,
    flight::Flight,
    route::{Route, Target},
};

/// A cell that has not taken a call cannot have let more than one window through, so this always covers a refusal.
const RESEND_BYTES: usize = (1 << 20) + (768 << 10);
const RESEND_PIECES: usize = 256;
/// How long the rest of a refused request is read.
const LINGER: Duration = Duration::from_secs(10);

/// Holds a stream back while its tenant is over its rate of bytes.
#[derive(Default)]
pub struct Pacer(Option<Pin<Box<Sleep>>>);

impl Pacer {
    pub fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if let Some(pause) = &mut self.0 {
            ready!(pause.as_mut().poll(cx));
            self.0 = None;
        }
        Poll::Ready(())
    }

    pub fn spend(&mut self, flight: &Flight, route: &Route, bytes: usize) {
        flight.moved(bytes);
        if let Some(pause) =
            route.state.share.bytes.reserve(bytes as u64, Duration::MAX).filter(|pause| pause.as_millis() > 0)
        {
            self.0 = Some(Box::pin(tokio::time::sleep(pause)));
        }
    }
}

pub struct Upload {
    /// Taken only when this is dropped.
    body: Option<Incoming>,
    has_ended: bool,
    /// All that was read from the client, for as long as it is little enough to keep.
    kept: Vec<Bytes>,
    is_all_kept: bool,
    read_bytes: u64,
    most_bytes: u64,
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
            most_bytes: u64::MAX,
            next_kept: 0,
            is_sent: false,
            pacer: Pacer::default(),
            names: None,
        }
    }

    pub fn limit(&mut self, most_bytes: u64, announced: Option<u64>) {
        self.most_bytes = most_bytes;
        // Counted ahead, so that it is refused before anything is sent.
        self.read_bytes = announced.filter(|length| *length > most_bytes).unwrap_or(0);
    }

    fn check_limit(&self) -> Result<(), Refusal> {
        if self.read_bytes <= self.most_bytes {
            return Ok(());
        }
        Err(Refusal::too_large(format!(
            "a body may have {} at most (limits.api_body_mib)",
            bytes_in_words(self.most_bytes)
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
            Some(_) => Some(Box::new(NameGuard {
                scanner: Scanner::new(grpc::uses_gzip(&call.head.headers)?, snapshot.limits.message_bytes()),
                rpc: call.rpc,
                instance: call.instance.into(),
                first: None,
            })),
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

/// An external cell checks nothing, so the router holds every name in every message against the first.
struct NameGuard {
    scanner: Scanner,
    rpc: Rpc,
    instance: String,
    first: Option<String>,
}

impl NameGuard {
    /// Called before the bytes are sent, so a message with another name never arrives whole.
    fn check(&mut self, data: &[u8]) -> Result<(), Refusal> {
        let Self { scanner, rpc, instance, first } = self;
        let flow = scanner.feed(data, &mut |event| {
            let is_sound = match (event, &*first) {
                (Event::Name(name), None) => {
                    instance_in(*rpc, first.insert(name.into())).is_ok_and(|named| named == instance)
                }
                (Event::Name(name), Some(first)) => name == first || (name.is_empty() && *rpc == Rpc::Write),
                // A later message of a unary call would name the empty instance by saying nothing.
                (Event::EndOfMessage, _) => {
                    let had_name = first.is_some();
                    if *rpc != Rpc::Write {
                        *first = None;
                    }
                    had_name || (instance.is_empty() && rpc.name_field() == NameField::Instance)
                }
            };
            if is_sound { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
        if flow.is_break() {
            Err(Refusal::invalid("the request names more than one instance or resource"))
        } else {
            Ok(())
        }
    }
}
