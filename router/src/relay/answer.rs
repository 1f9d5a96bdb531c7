//! The backend's side of a call, on its way to the client.

use std::{
    cell::RefCell,
    pin::Pin,
    rc::Rc,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use cellgate_model::{Outcome, Rpc};
use cellgate_net::{Body, BoxError, grpc};
use cellgate_proto::Refusal;
use http::{HeaderMap, Response, StatusCode};
use http_body::Frame;
use tonic::Code;

use super::{BULK_BYTES, pacer::Pacer, upload::Upload};
use crate::{
    backend::{Backend, OpenCall, Receiving},
    call::{Abort, Call},
    request_body::RequestBody,
    route::Route,
};

/// One attempt's ties to its route and its backend.
pub struct Exchange {
    pub rpc: Rpc,
    pub route: Rc<Route>,
    pub backend: Rc<Backend>,
    pub _open_call: Option<OpenCall>,
}

impl Exchange {
    /// `headers` hold the status, and are about to go to the client.
    fn note_grpc_status(&self, call: &Call, code: Code, headers: &mut HeaderMap) {
        call.log.set_outcome(code.into());
        self.backend.count_call(self.backend.dialect.is_to_blame(code));
        if let Some(refusal) = self.backend.dialect.replace_status(self.rpc, code) {
            headers.extend(grpc::trailers(Err(&refusal)));
        }
    }

    fn note_http_status(&self, call: &Call, status: StatusCode) {
        call.log.set_outcome(status.into());
        self.backend.count_call(self.backend.dialect.is_to_blame_over_http(status));
    }

    fn broken_off(&self, error: h2::Error) -> Refusal {
        self.backend.count_call(true);
        Refusal::unavailable(format!("the cell broke off its answer: {error}"))
    }
}

/// An answer whose head has come. Dropping it cancels the call at the backend.
pub struct Answer {
    pub(super) response: Response<Receiving>,
    pub(super) upload: Upload,
    pub(super) exchange: Exchange,
}

impl Answer {
    /// Whether the backend says that it cannot serve the call just now.
    pub fn is_turned_away(&self) -> bool {
        self.response.status() == StatusCode::SERVICE_UNAVAILABLE
            || grpc::code(self.response.headers()) == Some(Code::Unavailable)
    }

    /// The answer as the client gets it. What the client has yet to send goes on to the backend meanwhile.
    pub fn into_response(self, call: &Rc<Call>, mut body: RequestBody) -> Response<Body> {
        let Self { response, upload, exchange } = self;
        let (mut head, receiving) = response.into_parts();
        if let Some(code) = grpc::code(&head.headers) {
            exchange.note_grpc_status(call, code, &mut head.headers);
        } else if !exchange.rpc.is_grpc() || head.status != StatusCode::OK {
            exchange.note_http_status(call, head.status);
        }
        head.version = Default::default();
        if receiving.is_end_stream() {
            return Response::from_parts(head, Body::empty());
        }
        body.forget_taken();
        let streams =
            Rc::new(RefCell::new(Some(Streams { body, upload, receiving, pacer: Pacer::default(), exchange })));
        call.abort_when_ended(Rc::<RefCell<Option<Streams>>>::downgrade(&streams));
        Response::from_parts(head, Body::Streamed(Box::pin(AnswerBody { call: call.clone(), streams, is_done: false })))
    }
}

/// Both directions of a call whose answer has begun.
struct Streams {
    body: RequestBody,
    upload: Upload,
    receiving: Receiving,
    pacer: Pacer,
    exchange: Exchange,
}

impl Abort for RefCell<Option<Streams>> {
    fn abort(&self) {
        self.take();
    }
}

impl Streams {
    fn poll_frame(&mut self, cx: &mut Context<'_>, call: &Call) -> Poll<Result<Option<Frame<Bytes>>, Refusal>> {
        let Self { body, upload, receiving, pacer, exchange } = self;
        upload.poll_send(cx, body, call, &exchange.route)?;
        ready!(pacer.poll_ready(cx));
        // This is polled only when the client has room, so the client's pace becomes the cell's.
        let mut frame = ready!(receiving.poll_frame(cx)).map_err(|error| exchange.broken_off(error))?;
        if let Some(data) = frame.as_ref().and_then(Frame::data_ref) {
            call.note_progress(data.len());
            if call.log.bytes() >= BULK_BYTES {
                exchange.backend.note_bulk();
            }
            pacer.spend(&exchange.route.state.share.bytes, data.len());
        }
        if let Some(trailers) = frame.as_mut().and_then(Frame::trailers_mut) {
            exchange.note_grpc_status(call, grpc::code(trailers).unwrap_or(Code::Unknown), trailers);
        }
        Poll::Ready(Ok(frame))
    }
}

struct AnswerBody {
    call: Rc<Call>,
    /// Emptied if the call is ended from outside.
    streams: Rc<RefCell<Option<Streams>>>,
    is_done: bool,
}

impl AnswerBody {
    fn poll_next(&self, cx: &mut Context<'_>) -> Poll<Result<Option<Frame<Bytes>>, Refusal>> {
        self.call.check(cx)?;
        match &mut *self.streams.borrow_mut() {
            Some(streams) => streams.poll_frame(cx, &self.call),
            None => Poll::Ready(Ok(None)),
        }
    }

    /// HTTP has no other way to take back its status than to break the stream.
    fn refuse(&self, refusal: Refusal) -> Result<Frame<Bytes>, BoxError> {
        let refusal = self.call.refuse(refusal);
        if self.call.rpc().is_some_and(Rpc::is_grpc) {
            return Ok(Frame::trailers(grpc::trailers(Err(&refusal))));
        }
        self.call.log.set_outcome(Outcome::Error);
        Err(refusal.into())
    }
}

impl http_body::Body for AnswerBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        if self.is_done {
            return Poll::Ready(None);
        }
        let next = ready!(self.poll_next(cx));
        self.is_done = !matches!(&next, Ok(Some(frame)) if frame.is_data());
        Poll::Ready(match next {
            Ok(frame) => frame.map(Ok),
            Err(refusal) => Some(self.refuse(refusal)),
        })
    }
}
