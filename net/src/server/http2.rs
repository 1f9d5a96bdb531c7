//! HTTP/2, through h2 alone, so that this server decides when a call counts as open and how its answer is sent.

use std::{
    future::poll_fn,
    pin::{Pin, pin},
    rc::Rc,
    task::Poll,
};

use bytes::Bytes;
use h2::{
    Reason, SendStream,
    server::{Builder, SendResponse},
};
use http::{Method, Request, Response, header::CONTENT_LENGTH, response::Parts};
use http_body::Body as _;
use tokio::io::{AsyncRead, AsyncWrite};

use super::{Connection, HEADER_BYTES, Handler, Incoming, connection::Settings};
use crate::{
    Backlog, Body, Outgoing, Piece,
    turns::Work,
    windows::{CONNECTION_WINDOW, FIRST_STREAM_WINDOW, Windows},
};

pub const PREFACE: &[u8; 24] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
/// Older Bazel can put every execution on one connection, and a router puts all of a thread's calls on one.
const STREAMS: u32 = 100_000;

pub async fn serve<H: Handler>(
    io: impl AsyncRead + AsyncWrite + Unpin,
    connection: &Rc<Connection>,
    settings: &Settings,
    handler: Rc<H>,
) -> Result<(), h2::Error> {
    let mut http = Builder::new()
        .initial_window_size(FIRST_STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_concurrent_streams(STREAMS)
        .max_frame_size(settings.max_frame_bytes)
        .max_header_list_size(HEADER_BYTES)
        // A build that is interrupted cancels thousands of calls at once, which is no attack.
        .max_pending_accept_reset_streams(STREAMS as usize)
        .max_local_error_reset_streams(None)
        .handshake(io)
        .await?;
    let windows = Windows::new(settings.windows.clone());
    let backlog = Backlog::default();
    poll_fn(|cx| {
        if connection.handle.begins_to_drain() {
            http.graceful_shutdown();
        }
        loop {
            let Poll::Ready(accepted) = http.poll_accept(cx) else {
                windows.adjust(|size| http.set_initial_window_size(size).inspect(|()| cx.waker().wake_by_ref()));
                return Poll::Pending;
            };
            let Some((request, responder)) = accepted.transpose()? else { return Poll::Ready(Ok(())) };
            connection.handle.count_untrusted_call(1);
            let request = request.map(|body| Incoming::of_http2(body, windows.open_stream()));
            let (handler, connection, backlog) = (handler.clone(), connection.clone(), backlog.clone());
            let call = async move {
                let answering = pin!(answer(handler, request, responder, &connection, backlog));
                connection.turns.run(Work::Call, answering).await;
            };
            // Boxed, since spawning it copies it five times.
            tokio::task::spawn_local(Box::pin(call));
        }
    })
    .await
}

/// Stops, and drops the handler's work, as soon as the client cancels the call.
async fn answer<H: Handler>(
    handler: Rc<H>,
    request: Request<Incoming>,
    mut responder: SendResponse<Piece>,
    connection: &Rc<Connection>,
    backlog: Backlog,
) {
    let is_head = request.method() == Method::HEAD;
    let response = {
        let mut handling = pin!(handler.handle(request, connection.clone()));
        poll_fn(|cx| match handling.as_mut().poll(cx) {
            Poll::Ready(response) => Poll::Ready(Some(response)),
            Poll::Pending => responder.poll_reset(cx).map(|_| None),
        })
        .await
    };
    if let Some((stream, body)) = response.and_then(|response| send_head(&mut responder, response, is_head)) {
        send_body(Outgoing::new(stream, backlog), body, connection.handle.is_trusted()).await;
    }
    connection.handle.count_untrusted_call(-1);
}

/// The head, with the body's length if that is known, and the body if there is one to send.
pub fn split_response(response: Response<Body>, is_head: bool) -> (Parts, Option<Body>) {
    let (mut head, body) = response.into_parts();
    if is_head || body.is_end_stream() {
        return (head, None);
    }
    if let Some(length) = body.size_hint().exact() {
        head.headers.entry(CONTENT_LENGTH).or_insert(length.into());
    }
    (head, Some(body))
}

/// Gives what is left to send, if anything is.
fn send_head(
    responder: &mut SendResponse<Piece>,
    response: Response<Body>,
    is_head: bool,
) -> Option<(SendStream<Piece>, Body)> {
    let (head, body) = split_response(response, is_head);
    let sent = responder.send_response(Response::from_parts(head, ()), body.is_none());
    let stream = sent.inspect_err(|_| responder.send_reset(Reason::INTERNAL_ERROR)).ok()?;
    Some((stream, body?))
}

/// Takes from the body only as fast as the client does. An error of the stream means that the client has gone.
async fn send_body(mut outgoing: Outgoing, mut body: Body, is_trusted: bool) -> Option<()> {
    loop {
        let frame = poll_fn(|cx| match Pin::new(&mut body).poll_frame(cx) {
            Poll::Ready(frame) => Poll::Ready(Some(frame)),
            Poll::Pending => outgoing.stream.poll_reset(cx).map(|_| None),
        });
        let (data, is_last) = match frame.await?.map(|frame| frame.map(|frame| frame.into_data())) {
            Some(Ok(Ok(data))) => (data, is_trusted && body.is_end_stream()),
            Some(Ok(Err(other))) => {
                outgoing.stream.send_trailers(other.into_trailers().ok()?).ok()?;
                break;
            }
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
            break;
        }
        // An unauthenticated call counts as open until its answer can leave, or such answers could pile up.
        if !is_trusted {
            poll_fn(|cx| outgoing.poll_window(cx)).await.ok()?;
        }
    }
    // The body is dropped only now, so that answers which a client leaves unread go on holding their calls' slots.
    poll_fn(|cx| outgoing.poll_backlog(cx)).await;
    Some(())
}
