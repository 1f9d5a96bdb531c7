//! The body of a request, over either version of HTTP or from within the process.

use std::{
    future::poll_fn,
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use cellgate_proto::Refusal;
use http_body::{Body, Frame};

use super::pipe;
use crate::windows::OpenStream;

/// A request's body.
pub struct Incoming(Source);

enum Source {
    Http1(hyper::body::Incoming),
    Http2 {
        stream: h2::RecvStream,
        /// Until the end has been read.
        open: Option<OpenStream>,
    },
    Pipe(pipe::Receiver),
}

fn broken<E>(_: E) -> Refusal {
    Refusal::cancelled("the request broke off before its end")
}

impl Incoming {
    pub(super) fn of_http1(body: hyper::body::Incoming) -> Self {
        Self(Source::Http1(body))
    }

    pub(super) fn of_http2(stream: h2::RecvStream, open: OpenStream) -> Self {
        Self(Source::Http2 { stream, open: Some(open) })
    }

    pub(super) fn of_pipe(receiver: pipe::Receiver) -> Self {
        Self(Source::Pipe(receiver))
    }

    pub fn is_http1(&self) -> bool {
        matches!(self.0, Source::Http1(_))
    }

    /// The next bytes, which are never none at all. A stream that breaks is never taken for one that ended.
    pub fn poll_data(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Bytes>, Refusal>> {
        loop {
            let data = match &mut self.0 {
                Source::Http1(body) => {
                    let frame = ready!(Pin::new(body).poll_frame(cx)).transpose().map_err(broken)?;
                    frame.map(|frame| frame.into_data().unwrap_or_default())
                }
                Source::Http2 { stream, open } => {
                    let data = ready!(stream.poll_data(cx)).transpose().map_err(broken)?;
                    open.take_if(|_| data.is_none() || stream.is_end_stream());
                    // This fails only for more than was received.
                    data.inspect(|data| drop(stream.flow_control().release_capacity(data.len())))
                }
                Source::Pipe(receiver) => ready!(receiver.poll_data(cx)).map_err(broken)?,
            };
            if data.as_ref().is_none_or(|data| !data.is_empty()) {
                return Poll::Ready(Ok(data));
            }
        }
    }

    pub async fn next_data(&mut self) -> Result<Option<Bytes>, Refusal> {
        poll_fn(|cx| self.poll_data(cx)).await
    }
}

/// Leaves trailers out, which no protocol here gives a request.
impl Body for Incoming {
    type Data = Bytes;
    type Error = Refusal;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Refusal>>> {
        self.get_mut().poll_data(cx).map(|data| data.map(|data| data.map(Frame::data)).transpose())
    }

    fn is_end_stream(&self) -> bool {
        match &self.0 {
            Source::Http1(body) => body.is_end_stream(),
            Source::Http2 { stream, .. } => stream.is_end_stream(),
            Source::Pipe(receiver) => receiver.is_end_stream(),
        }
    }
}
