//! The layer that ends a call when the server falls silent.
//!
//! Servers written in Go hang up on pings, so silence is the only sign that one froze. A transfer may take any time
//! while it moves. Time that the caller takes to produce a piece, or to ask for the next one, does not count.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{Request, Response};
use http_body::Frame;
use parking_lot::Mutex;
use tokio::time::{Instant, Sleep, sleep, sleep_until};
use tonic::{Status, body::Body};
use tower::{BoxError, Service, ServiceExt};

/// Fails a call with UNAVAILABLE once the server has neither taken nor sent anything for `silence`.
#[derive(Clone, Debug)]
pub struct SilenceTimeout<S> {
    inner: S,
    silence: Duration,
}

impl<S> SilenceTimeout<S> {
    pub fn new(inner: S, silence: Duration) -> Self {
        Self { inner, silence }
    }

    pub fn inner(&self) -> &S {
        &self.inner
    }
}

impl<S> Service<Request<Body>> for SilenceTimeout<S>
where
    S: Service<Request<Body>, Response = Response<Body>> + Clone + Send + 'static,
    S::Error: Into<BoxError>,
    S::Future: Send,
{
    type Response = Response<Body>;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<Response<Body>, BoxError>>;

    /// The wait for the inner service is part of the call, so that the timeout covers it.
    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let silence = self.silence;
        let turn = Arc::new(Mutex::new(Turn::Server { since: Instant::now() }));
        let request = request.map(|body| Body::new(RequestBody { body, turn: turn.clone() }));
        let response = self.inner.clone().oneshot(request);
        Box::pin(async move {
            let response = tokio::select! {
                biased;
                response = response => response.map_err(Into::into)?,
                () = until_silent(&turn, silence) => return Err(no_answer().into()),
            };
            Ok(response.map(|body| Body::new(ResponseBody { body, silence, timer: None })))
        })
    }
}

fn no_answer() -> Status {
    Status::unavailable("it does not answer")
}

/// Whom a request waits for.
#[derive(Clone, Copy)]
enum Turn {
    /// To produce the next piece.
    Caller,
    /// To take the last piece, or to answer.
    Server { since: Instant },
}

async fn until_silent(turn: &Mutex<Turn>, silence: Duration) {
    loop {
        let current = *turn.lock();
        match current {
            Turn::Caller => sleep(silence).await,
            Turn::Server { since } if since.elapsed() < silence => sleep_until(since + silence).await,
            Turn::Server { .. } => return,
        }
    }
}

/// HTTP/2 asks for a piece only when the server's window has taken the one before, so each poll is a sign of life.
struct RequestBody {
    body: Body,
    turn: Arc<Mutex<Turn>>,
}

impl http_body::Body for RequestBody {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let frame = Pin::new(&mut self.body).poll_frame(cx);
        *self.turn.lock() = match frame {
            Poll::Pending => Turn::Caller,
            Poll::Ready(_) => Turn::Server { since: Instant::now() },
        };
        frame
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }
}

struct ResponseBody {
    body: Body,
    silence: Duration,
    /// Runs from when the caller asks for a piece that has not arrived.
    timer: Option<Pin<Box<Sleep>>>,
}

impl http_body::Body for ResponseBody {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        if let Poll::Ready(frame) = Pin::new(&mut self.body).poll_frame(cx) {
            self.timer = None;
            return Poll::Ready(frame);
        }
        let silence = self.silence;
        let timer = self.timer.get_or_insert_with(|| Box::pin(sleep(silence)));
        ready!(timer.as_mut().poll(cx));
        Poll::Ready(Some(Err(no_answer())))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }
}

#[cfg(test)]
mod tests {
    use futures_util::{StreamExt, stream};
    use http_body_util::{BodyExt, StreamBody};
    use tonic::Code;
    use tower::service_fn;

    use super::*;

    const SILENCE: Duration = Duration::from_millis(20);

    fn piece() -> Result<Frame<Bytes>, Status> {
        Ok(Frame::data(Bytes::from_static(b"piece")))
    }

    #[tokio::test]
    async fn a_slow_caller_is_not_taken_for_a_silent_server() {
        let echo = service_fn(|request: Request<Body>| async {
            let all = request.into_body().collect().await?;
            Ok::<_, Status>(Response::new(Body::new(all)))
        });
        let slow_pieces = stream::iter(0..2).then(|_| async {
            sleep(3 * SILENCE).await;
            piece()
        });
        let request = Request::new(Body::new(StreamBody::new(slow_pieces)));
        let response = SilenceTimeout::new(echo, SILENCE).oneshot(request).await.unwrap();
        sleep(3 * SILENCE).await;
        assert_eq!(response.into_body().collect().await.unwrap().to_bytes(), "piecepiece");
    }

    #[tokio::test]
    async fn an_answer_that_stops_midway_is_unavailable() {
        let stalling = service_fn(|_: Request<Body>| async {
            let pieces = stream::iter([piece()]).chain(stream::pending());
            Ok::<_, Status>(Response::new(Body::new(StreamBody::new(pieces))))
        });
        let response = SilenceTimeout::new(stalling, SILENCE).oneshot(Request::new(Body::empty())).await.unwrap();
        let mut body = response.into_body();
        body.frame().await.unwrap().unwrap();
        assert_eq!(body.frame().await.unwrap().unwrap_err().code(), Code::Unavailable);
    }
}
