//! Serves one accepted connection.

use std::{
    convert::Infallible, future::poll_fn, net::SocketAddr, pin::pin, rc::Rc, sync::Arc, task::Poll, time::Duration,
};

use futures_util::FutureExt;
use http_body_util::{Either as BodyOr, Empty};
use hyper::service::service_fn;
use hyper_util::{rt::TokioIo, server::conn::auto};
use rustls::ServerConfig;
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;
use tokio_util::either::Either;

use super::{
    Handler,
    roster::{Order, Seat},
};
use crate::{BoxError, Coalesced, Stream, tls::Certificate};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// What one stream may send ahead of its reader.
const STREAM_WINDOW: u32 = 1 << 20;
/// As large as can be, so that stalled streams never hold up the others on their connection.
const CONNECTION_WINDOW: u32 = (1 << 31) - 1;
/// Older Bazel can put every execution on one connection, and a router puts all of a thread's calls on one.
const STREAMS: u32 = 100_000;
pub const HEADER_BYTES: u32 = 32 * 1024;

pub struct Connection<Memo> {
    pub peer: SocketAddr,
    /// The client's, verified against the server's CA.
    pub certificate: Option<Certificate>,
    pub memo: Memo,
    seat: Seat,
}

impl<Memo> Connection<Memo> {
    /// Lifts the bounds on callers without a credential.
    pub fn trust(&self) {
        self.seat.trust();
    }

    /// Closes it once its open calls have ended. A peer whose certificate was replaced then comes back with the new one.
    pub fn dismiss(&self) {
        self.seat.dismiss();
    }
}

struct Spawner<Memo>(Rc<Connection<Memo>>);

impl<Memo> Clone for Spawner<Memo> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<Memo: 'static, F: Future<Output = ()> + 'static> hyper::rt::Executor<F> for Spawner<Memo> {
    fn execute(&self, call: F) {
        if self.0.seat.is_trusted() {
            tokio::task::spawn_local(call);
        } else {
            let connection = self.0.clone();
            connection.seat.count_untrusted_call(1);
            tokio::task::spawn_local(call.map(move |()| connection.seat.count_untrusted_call(-1)));
        }
    }
}

async fn secure(tcp: TcpStream, tls: Option<Arc<ServerConfig>>) -> Result<(Stream, Option<Certificate>), BoxError> {
    let tcp = super::tuned(tcp);
    let Some(config) = tls else { return Ok((Either::Left(tcp), None)) };
    // Boxed, or every plaintext connection would carry a handshake's state too.
    let mut stream = Box::pin(tokio::time::timeout(HANDSHAKE_TIMEOUT, TlsAcceptor::from(config).accept(tcp))).await??;
    stream.get_mut().1.set_buffer_limit(Some(crate::tls::BUFFER_BYTES));
    let certificate = Certificate::of_peer(stream.get_ref().1);
    Ok((Either::Right(Box::new(stream.into())), certificate))
}

pub async fn serve<H: Handler>(
    stream: std::net::TcpStream,
    peer: SocketAddr,
    seat: Seat,
    tls: Option<Arc<ServerConfig>>,
    max_frame_bytes: u32,
    handler: Rc<H>,
) {
    let served = async {
        let expelled =
            poll_fn(|cx| if seat.order(cx.waker()) == Order::Close { Poll::Ready(()) } else { Poll::Pending });
        let (stream, certificate) = tokio::select! {
            secured = secure(TcpStream::from_std(stream)?, tls) => secured?,
            () = expelled => return Ok(()),
        };
        let connection = Rc::new(Connection { peer, certificate, memo: H::Memo::default(), seat });
        speak_http(stream, connection, max_frame_bytes, handler).await
    };
    if let Err(error) = served.await {
        tracing::debug!(%peer, "a connection failed: {}", crate::explain(&*error));
    }
}

async fn speak_http<H: Handler>(
    stream: Stream,
    connection: Rc<Connection<H::Memo>>,
    max_frame_bytes: u32,
    handler: Rc<H>,
) -> Result<(), BoxError> {
    let mut builder = auto::Builder::new(Spawner(connection.clone()));
    builder.http1().max_buf_size(128 * 1024).header_read_timeout(None);
    builder
        .http2()
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_concurrent_streams(STREAMS)
        .max_frame_size(max_frame_bytes)
        .max_header_list_size(HEADER_BYTES)
        // A build that is interrupted cancels thousands of calls at once, which is no attack.
        .max_pending_accept_reset_streams(STREAMS as usize)
        .max_local_error_reset_streams(None)
        .auto_date_header(false);
    let service = service_fn(|request: http::Request<_>| {
        // hyper drops the body of an answer to HEAD over HTTP/1.1 only.
        let is_head = request.method() == http::Method::HEAD;
        let fit = move |body| if is_head { BodyOr::Right(Empty::new()) } else { BodyOr::Left(body) };
        // Boxed, since spawning it copies it five times.
        let answer = Box::pin(handler.clone().handle(request, connection.clone()));
        answer.map(move |response| Ok::<_, Infallible>(response.map(fit)))
    });
    let io = Coalesced::new(stream);
    let mut http = pin!(builder.serve_connection(TokioIo::new(io.clone()), service));
    let mut draining = false;
    let obeying = poll_fn(|cx| {
        match connection.seat.order(cx.waker()) {
            Order::Close => return Poll::Ready(Ok(())),
            Order::Drain if !std::mem::replace(&mut draining, true) => http.as_mut().graceful_shutdown(),
            _ => {}
        }
        // h2 parses all that it can read before any call is looked at, so a stranger gets one read a turn.
        io.allow_reads(if connection.seat.is_trusted() { 32 } else { 1 });
        http.as_mut().poll(cx)
    });
    io.drive(obeying).await?
}
