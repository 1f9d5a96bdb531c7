//! Calls to a server in the caller's own process, with no socket, TLS or HTTP/2.
//!
//! The server's handler runs on the caller's thread and in the caller's task. So a call crosses no thread, takes the
//! turns of the tenant that it is for, and is cancelled by dropping it.

use std::{
    cell::OnceCell,
    net::Ipv4Addr,
    pin::Pin,
    rc::Rc,
    sync::{Arc, OnceLock},
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use http::{Method, Request, Response, header::CONTENT_LENGTH};
use http_body::Frame;
use tokio_util::task::{TaskTracker, task_tracker::TaskTrackerToken};

pub use super::pipe::Sender as LocalSender;
use super::{Connection, Handler, Incoming, connection_table::ConnectionHandle, http2::split_response, pipe};
use crate::{Body, BoxError, turns::Turns};

/// The answer to a call within the process. The server works on the call only while this is polled.
pub type LocalResponse = Pin<Box<dyn Future<Output = Response<Body>>>>;

/// One thread's handler, whatever its type.
type Answerer = Box<dyn Fn(Request<Incoming>, TaskTrackerToken) -> LocalResponse>;

/// The way to a server in this process. It is made first, and given to both the server and its callers.
#[derive(Clone, Default)]
pub struct LocalServer {
    make_answerer: Arc<OnceLock<Box<dyn Fn() -> Answerer + Send + Sync>>>,
    /// Closed when the server begins to drain.
    calls: TaskTracker,
}

impl LocalServer {
    pub(super) fn open<H: Handler>(&self, make_handler: Arc<impl Fn() -> Rc<H> + Send + Sync + 'static>) {
        self.make_answerer.get_or_init(|| Box::new(move || answerer(make_handler())));
    }

    /// Takes no more calls, and waits for those that are open.
    pub(super) async fn drain(&self) {
        self.calls.close();
        self.calls.wait().await;
    }
}

/// One thread's way to a server in this process.
pub struct LocalClient {
    server: LocalServer,
    answerer: OnceCell<Answerer>,
}

impl LocalClient {
    pub fn new(server: LocalServer) -> Self {
        Self { server, answerer: OnceCell::new() }
    }

    /// False while the server starts, and once it drains.
    pub fn is_open(&self) -> bool {
        self.server.make_answerer.get().is_some() && !self.server.calls.is_closed()
    }

    /// Begins a call, if the server is open. `is_whole` says that no body follows.
    pub fn send(&self, request: Request<()>, is_whole: bool) -> Option<(LocalResponse, LocalSender)> {
        // Counted first, so that a drain which begins just now either waits for this call or turns it away.
        let open_call = self.server.calls.token();
        let make_answerer = self.server.make_answerer.get().filter(|_| !self.server.calls.is_closed())?;
        let answerer = self.answerer.get_or_init(make_answerer);
        let (sender, receiver) = pipe::new(is_whole);
        Some((answerer(request.map(|()| Incoming::of_pipe(receiver)), open_call), sender))
    }
}

fn answerer<H: Handler>(handler: Rc<H>) -> Answerer {
    let connection = Rc::new(Connection {
        peer: (Ipv4Addr::LOCALHOST, 0).into(),
        certificate: None,
        handle: ConnectionHandle::without_socket(),
        turns: Turns::default(),
    });
    Box::new(move |request, open_call| Box::pin(answer(handler.clone(), request, connection.clone(), open_call)))
}

/// The answer as it would have come over HTTP/2.
async fn answer<H: Handler>(
    handler: Rc<H>,
    request: Request<Incoming>,
    connection: Rc<Connection>,
    open_call: TaskTrackerToken,
) -> Response<Body> {
    let is_head = request.method() == Method::HEAD;
    let (head, body) = split_response(handler.handle(request, connection).await, is_head);
    let body = match body {
        None => Body::empty(),
        Some(whole @ Body::Whole { .. }) => whole,
        Some(Body::Streamed(body)) => {
            let length = head.headers.get(CONTENT_LENGTH).and_then(|length| length.to_str().ok()?.parse().ok());
            Body::Streamed(Box::pin(Streamed::new(body, length, open_call)))
        }
    };
    Response::from_parts(head, body)
}

type Frames = Pin<Box<dyn http_body::Body<Data = Bytes, Error = BoxError>>>;

/// An answer that the server makes as it is read.
///
/// A reader that knows the length stops at the last byte, and the server would take that for a cancelled call. So the
/// last piece is held back until the server has finished.
struct Streamed {
    frames: Frames,
    unread_bytes: Option<u64>,
    last_piece: Option<Bytes>,
    has_ended: bool,
    _open_call: TaskTrackerToken,
}

impl Streamed {
    fn new(frames: Frames, length: Option<u64>, open_call: TaskTrackerToken) -> Self {
        Self { frames, unread_bytes: length, last_piece: None, has_ended: false, _open_call: open_call }
    }
}

impl http_body::Body for Streamed {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        while !self.has_ended {
            let Some(frame) = ready!(self.frames.as_mut().poll_frame(cx)).transpose()? else { break };
            let Some(data) = frame.data_ref() else { return Poll::Ready(Some(Ok(frame))) };
            if data.is_empty() {
                continue;
            }
            self.unread_bytes = self.unread_bytes.map(|unread| unread.saturating_sub(data.len() as u64));
            if self.unread_bytes != Some(0) {
                return Poll::Ready(Some(Ok(frame)));
            }
            if self.last_piece.replace(data.clone()).is_some() {
                return Poll::Ready(Some(Err("the answer is longer than it announced".into())));
            }
        }
        self.has_ended = true;
        Poll::Ready(self.last_piece.take().map(Frame::data).map(Ok))
    }
}

#[cfg(test)]
mod tests {
    use std::{
        pin::pin,
        sync::atomic::{AtomicBool, Ordering::Relaxed},
    };

    use futures_util::{FutureExt, StreamExt, stream};
    use http_body_util::BodyExt;

    use super::*;

    /// Streams six bytes, and notes that it got to their end.
    struct SixBytes(Arc<AtomicBool>);

    impl Handler for SixBytes {
        async fn handle(self: Rc<Self>, _: Request<Incoming>, _: Rc<Connection>) -> Response<Body> {
            let pieces = stream::iter(["abc", "def"]).map(|piece| Ok(Frame::data(piece.into())));
            let end = stream::poll_fn(move |_| {
                self.0.store(true, Relaxed);
                Poll::Ready(None)
            });
            Response::builder().header(CONTENT_LENGTH, 6).body(Body::from_frames(pieces.chain(end))).unwrap()
        }
    }

    #[tokio::test]
    async fn a_server_finishes_before_its_last_byte_is_read_and_drains_only_after_that() {
        let server = LocalServer::default();
        let client = LocalClient::new(server.clone());
        assert!(client.send(Request::new(()), true).is_none());

        let has_finished = Arc::new(AtomicBool::new(false));
        let for_handler = has_finished.clone();
        server.open(Arc::new(move || Rc::new(SixBytes(for_handler.clone()))));
        let (response, _) = client.send(Request::new(()), true).unwrap();
        let mut drained = pin!(server.drain());
        assert!(drained.as_mut().now_or_never().is_none());
        assert!(client.send(Request::new(()), true).is_none());

        let mut body = response.await.into_body();
        for (piece, is_last) in [("abc", false), ("def", true)] {
            assert_eq!(body.frame().await.unwrap().unwrap().into_data().unwrap(), piece);
            assert_eq!(has_finished.load(Relaxed), is_last);
            assert!(drained.as_mut().now_or_never().is_none());
        }
        drop(body);
        drained.await;
    }
}
