//! HTTP/2, through h2 alone, so that this server decides when a call counts as open and how its answer is sent.

use std::{
    future::poll_fn,
    pin::{Pin, pin},
    rc::Rc,
    task::{Poll, ready},
};

use bytes::Bytes;
use h2::{
    Reason, RecvStream, SendStream,
    server::{Builder, SendResponse},
};
use http::{Method, Request, Response, header::CONTENT_LENGTH};
use http_body::Body as _;
use tokio::io::{AsyncRead, AsyncWrite};

use super::{Connection, HEADER_BYTES, Handler, Incoming};
use crate::{Body, Outgoing};

pub const PREFACE: &[u8; 24] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
/// What one stream may send ahead of its reader.
pub const STREAM_WINDOW: u32 = 1 << 20;
/// As large as can be, so that stalled streams never hold up the others on their connection.
pub const CONNECTION_WINDOW: u32 = (1 << 31) - 1;
/// Older Bazel can put every execution on one connection, and a router puts all of a thread's calls on one.
const STREAMS: u32 = 100_000;

pub async fn serve<H: Handler>(
    io: impl AsyncRead + AsyncWrite + Unpin,
    connection: &Rc<Connection>,
    max_frame_bytes: u32,
    handler: Rc<H>,
) -> Result<(), h2::Error> {
    let mut http = Builder::new()
        .initial_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_concurrent_streams(STREAMS)
        .max_frame_size(max_frame_bytes)
        .max_header_list_size(HEADER_BYTES)
        // A build that is interrupted cancels thousands of calls at once, which is no attack.
        .max_pending_accept_reset_streams(STREAMS as usize)
        .max_local_error_reset_streams(None)
        .handshake(io)
        .await?;
    poll_fn(|cx| {
        if connection.handle.begins_to_drain() {
            http.graceful_shutdown();
        }
        while let Some((request, responder)) = ready!(http.poll_accept(cx)).transpose()? {
            connection.handle.count_untrusted_call(1);
            let call = answer(handler.clone(), request, responder, connection.clone());
            // Boxed, since spawning it copies it five times.
            tokio::task::spawn_local(Box::pin(call));
        }
        Poll::Ready(Ok(()))
    })
    .await
}

/// Stops, and drops the handler's work, as soon as the client cancels the call.
async fn answer<H: Handler>(
    handler: Rc<H>,
    request: Request<RecvStream>,
    mut responder: SendResponse<Bytes>,
    connection: Rc<Connection>,
) {
    let is_head = request.method() == Method::HEAD;
    let response = {
        let mut handling = pin!(handler.handle(request.map(Incoming::Http2), connection.clone()));
        poll_fn(|cx| match handling.as_mut().poll(cx) {
            Poll::Ready(response) => Poll::Ready(Some(response)),
            Poll::Pending => responder.poll_reset(cx).map(|_| None),
        })
        .await
    };
    if let Some((stream, body)) = response.and_then(|response| send_head(&mut responder, response, is_head)) {
        send_body(stream, body, connection.handle.is_trusted()).await;
    }
    connection.handle.count_untrusted_call(-1);
}

/// Gives what is left to send, if anything is.
fn send_head(
    responder: &mut SendResponse<Bytes>,
    response: Response<Body>,
    is_head: bool,
) -> Option<(SendStream<Bytes>, Body)> {
    let (mut head, body) = response.into_parts();
    let is_whole = is_head || body.is_end_stream();
    if let Some(length) = body.size_hint().exact().filter(|_| !is_whole) {
        head.headers.entry(CONTENT_LENGTH).or_insert(length.into());
    }
    let sent = responder.send_response(Response::from_parts(head, ()), is_whole);
    let stream = sent.inspect_err(|_| responder.send_reset(Reason::INTERNAL_ERROR)).ok()?;
    (!is_whole).then_some((stream, body))
}

/// Takes from the body only as fast as the client does. An error of the stream means that the client has gone.
async fn send_body(stream: SendStream<Bytes>, mut body: Body, is_trusted: bool) -> Option<()> {
    let mut outgoing = Outgoing::new(stream);
    loop {
        let frame = poll_fn(|cx| match Pin::new(&mut body).poll_frame(cx) {
            Poll::Ready(frame) => Poll::Ready(Some(frame)),
            Poll::Pending => outgoing.stream.poll_reset(cx).map(|_| None),
        });
        let (data, is_last) = match frame.await?.map(|frame| frame.map(|frame| frame.into_data())) {
            Some(Ok(Ok(data))) => (data, is_trusted && body.is_end_stream()),
            Some(Ok(Err(other))) => return outgoing.stream.send_trailers(other.into_trailers().ok()?).ok(),
            Some(Err(_)) => {
                outgoing.stream.send_reset(Reason::INTERNAL_ERROR);
                return None;
            }
            None => (Bytes::new(), true),
        };
        if !data.is_empty() {
            poll_fn(|cx| outgoing.poll_room(cx, data.len())).await.ok()?;
        }
        outgoing.send(data, is_last).ok()?;
        if is_last {
            return Some(());
        }
        // An unauthenticated call counts as open until its answer can leave, or such answers could pile up.
        if !is_trusted {
            poll_fn(|cx| outgoing.poll_window(cx)).await.ok()?;
        }
    }
}
