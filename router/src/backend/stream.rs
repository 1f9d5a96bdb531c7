//! The two halves of a call to a backend, over a connection or within this process.

use std::{
    future::poll_fn,
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use cellgate_net::{
    Body, Closed, Outgoing,
    server::{LocalResponse, LocalSender},
};
use h2::{Reason, RecvStream, client::ResponseFuture};
use http::Response;
use http_body::{Body as _, Frame};

/// Takes a request's body.
pub enum Sending {
    Remote(Outgoing),
    Local(LocalSender),
}

impl Sending {
    /// Ready when the next piece may be sent.
    pub fn poll_room(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Closed>> {
        match self {
            Self::Remote(outgoing) => outgoing.poll_room(cx, 0),
            Self::Local(sender) => sender.poll_room(cx),
        }
    }

    pub fn send(&mut self, data: Bytes, is_last: bool) -> Result<(), Closed> {
        match self {
            Self::Remote(outgoing) => outgoing.send(data, is_last),
            Self::Local(sender) => sender.send(data, is_last),
        }
    }
}

/// An answer whose head has yet to come.
pub enum PendingResponse {
    Remote(ResponseFuture),
    Local(LocalResponse),
}

impl Future for PendingResponse {
    type Output = Result<Response<Receiving>, h2::Error>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        match self.get_mut() {
            Self::Remote(response) => Pin::new(response).poll(cx).map_ok(|response| response.map(Receiving::Remote)),
            Self::Local(response) => response.as_mut().poll(cx).map(|response| Ok(response.map(Receiving::Local))),
        }
    }
}

/// An answer's body.
pub enum Receiving {
    Remote(RecvStream),
    Local(Body),
}

impl Receiving {
    pub fn is_end_stream(&self) -> bool {
        match self {
            Self::Remote(stream) => stream.is_end_stream(),
            Self::Local(body) => body.is_end_stream(),
        }
    }

    /// The next piece of an answer that the router reads itself. A remote backend can send no more than one window.
    pub async fn data(&mut self) -> Option<Result<Bytes, h2::Error>> {
        match self {
            Self::Remote(stream) => stream.data().await,
            Self::Local(_) => {
                let frame = poll_fn(|cx| self.poll_frame(cx)).await;
                frame.map(|frame| frame?.into_data().ok()).transpose()
            }
        }
    }

    /// The backend may send as much again as this takes, so the caller's pace becomes the backend's.
    pub fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Frame<Bytes>>, h2::Error>> {
        match self {
            Self::Remote(stream) => {
                let Some(data) = ready!(stream.poll_data(cx)).transpose()? else {
                    return stream.poll_trailers(cx).map_ok(|trailers| trailers.map(Frame::trailers));
                };
                let _ = stream.flow_control().release_capacity(data.len());
                Poll::Ready(Ok(Some(Frame::data(data))))
            }
            // Over a connection, a cell resets the stream of an answer that fails.
            Self::Local(body) => {
                Pin::new(body).poll_frame(cx).map(Option::transpose).map_err(|_| Reason::INTERNAL_ERROR.into())
            }
        }
    }
}
