//! The cell's side of a call, on its way to the client.

use std::{
    pin::Pin,
    rc::Rc,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use cellgate_model::{Outcome, Rpc, access};
use cellgate_net::{Body, BoxError, Outgoing, grpc};
use cellgate_proto::Refusal;
use h2::RecvStream;
use http::{HeaderMap, Response, StatusCode};
use http_body::Frame;
use tonic::Code;

use super::{Upload, pacer::Pacer, upstream::Lease};
use crate::{
    flight::Flight,
    route::{Route, Target},
};

pub struct Begun {
    pub response: Response<RecvStream>,
    pub sending: Outgoing,
    pub lease: Lease,
}

/// Dropping them cancels the call at the cell.
pub struct Streams {
    upload: Upload,
    sending: Outgoing,
    receiving: RecvStream,
    pacer: Pacer,
    end: End,
}

/// What is needed to note how a call ended.
struct End {
    route: Rc<Route>,
    lease: Lease,
    is_external: bool,
}

impl End {
    fn note(&self, flight: &Flight, code: Code, headers: &mut HeaderMap) {
        flight.finish(code.into());
        // A cell of ours says UNAVAILABLE for what others did: a peer, a bucket, a standby.
        self.lease.upstream().count(code == Code::Internal || (self.is_external && code == Code::Unavailable));
        let is_read = flight.rpc().is_some_and(|rpc| !rpc.is_write());
        if self.is_external && code == Code::NotFound && is_read && flight.debugs_denials() {
            headers.extend(grpc::trailers(Err(&access::debug_denial(self.route.tenant.as_str()))));
        }
    }
}

impl Begun {
    pub fn into_response(
        self,
        flight: &Rc<Flight>,
        route: &Rc<Route>,
        target: &Target,
        mut upload: Upload,
    ) -> Response<Body> {
        let (mut head, receiving) = self.response.into_parts();
        let end = End { route: route.clone(), lease: self.lease, is_external: target.cell.external.is_some() };
        if let Some(code) = grpc::code(&head.headers) {
            end.note(flight, code, &mut head.headers);
        } else if !flight.rpc().is_some_and(Rpc::is_grpc) || head.status != StatusCode::OK {
            flight.finish(head.status.into());
            end.lease.upstream().count(
                head.status == StatusCode::INTERNAL_SERVER_ERROR || (end.is_external && head.status.is_server_error()),
            );
        }
        head.version = Default::default();
        if receiving.is_end_stream() {
            return Response::from_parts(head, Body::empty());
        }
        upload.forget_sent();
        flight.streams.replace(Some(Streams {
            upload,
            sending: self.sending,
            receiving,
            pacer: Pacer::default(),
            end,
        }));
        Response::from_parts(head, Body::Streamed(Box::pin(Answer { flight: flight.clone(), is_done: false })))
    }
}

impl Streams {
    fn poll_frame(&mut self, cx: &mut Context<'_>, flight: &Flight) -> Poll<Result<Option<Frame<Bytes>>, Refusal>> {
        self.upload.poll_send(cx, &mut self.sending, flight, &self.end.route)?;
        ready!(self.pacer.poll_ready(cx));
        let broken = |error: h2::Error| {
            self.end.lease.upstream().count(true);
            Refusal::unavailable(format!("the cell broke off its answer: {error}"))
        };
        if let Some(data) = ready!(self.receiving.poll_data(cx)).transpose().map_err(broken)? {
            // This is polled only when the client has room, so the client's pace becomes the cell's.
            let _ = self.receiving.flow_control().release_capacity(data.len());
            self.pacer.spend(flight, &self.end.route, data.len());
            return Poll::Ready(Ok(Some(Frame::data(data))));
        }
        let mut trailers = ready!(self.receiving.poll_trailers(cx)).map_err(broken)?;
        if let Some(trailers) = &mut trailers {
            self.end.note(flight, grpc::code(trailers).unwrap_or(Code::Unknown), trailers);
        }
        Poll::Ready(Ok(trailers.map(Frame::trailers)))
    }
}

struct Answer {
    flight: Rc<Flight>,
    is_done: bool,
}

impl http_body::Body for Answer {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let Self { flight, is_done } = self.get_mut();
        if *is_done {
            return Poll::Ready(None);
        }
        let next = match (flight.check(cx), &mut *flight.streams.borrow_mut()) {
            (Ok(()), Some(streams)) => ready!(streams.poll_frame(cx, flight)),
            (ended, _) => ended.map(|()| None),
        };
        *is_done = !matches!(&next, Ok(Some(frame)) if frame.is_data());
        Poll::Ready(match next.map_err(|refusal| flight.refuse(refusal)) {
            Ok(frame) => frame.map(Ok),
            Err(refusal) if flight.rpc().is_some_and(Rpc::is_grpc) => {
                Some(Ok(Frame::trailers(grpc::trailers(Err(&refusal)))))
            }
            Err(refusal) => {
                flight.finish(Outcome::Error);
                Some(Err(refusal.into()))
            }
        })
    }
}
