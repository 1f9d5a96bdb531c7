//! The body of an answer that this process makes itself.

use std::{
    pin::Pin,
    task::{Context, Poll},
};

use bytes::Bytes;
use futures_util::Stream;
use http::HeaderMap;
use http_body::{Frame, SizeHint};
use http_body_util::{BodyExt, StreamBody};

/// An error of any kind.
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// An answer's body.
pub enum Body {
    Whole { data: Bytes, trailers: Option<HeaderMap> },
    Streamed(Pin<Box<dyn http_body::Body<Data = Bytes, Error = BoxError>>>),
}

impl Body {
    pub fn empty() -> Self {
        Self::whole(Bytes::new())
    }

    pub fn whole(data: impl Into<Bytes>) -> Self {
        Self::Whole { data: data.into(), trailers: None }
    }

    pub fn wrap(body: impl http_body::Body<Data = Bytes, Error: Into<BoxError>> + 'static) -> Self {
        Self::Streamed(Box::pin(body.map_err(Into::into)))
    }

    pub fn from_frames(frames: impl Stream<Item = Result<Frame<Bytes>, BoxError>> + 'static) -> Self {
        Self::Streamed(Box::pin(StreamBody::new(frames)))
    }
}

impl http_body::Body for Body {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        match self.get_mut() {
            Self::Whole { data, trailers } if data.is_empty() => {
                Poll::Ready(trailers.take().map(Frame::trailers).map(Ok))
            }
            Self::Whole { data, .. } => Poll::Ready(Some(Ok(Frame::data(std::mem::take(data))))),
            Self::Streamed(body) => body.as_mut().poll_frame(cx),
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Whole { data, trailers } => data.is_empty() && trailers.is_none(),
            Self::Streamed(body) => body.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Whole { data, trailers: None } => SizeHint::with_exact(data.len() as u64),
            Self::Whole { .. } => SizeHint::default(),
            Self::Streamed(body) => body.size_hint(),
        }
    }
}
