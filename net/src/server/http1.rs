//! HTTP/1.1, through hyper.

use std::{convert::Infallible, future::poll_fn, pin::pin, rc::Rc};

use futures_util::FutureExt;
use hyper::{server::conn::http1::Builder, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};

use super::{Connection, Handler, Incoming};

const BUFFER_BYTES: usize = 128 * 1024;

pub async fn serve<H: Handler>(
    io: impl AsyncRead + AsyncWrite + Unpin,
    connection: &Rc<Connection>,
    handler: Rc<H>,
) -> hyper::Result<()> {
    let service = service_fn(|request: http::Request<_>| {
        let answer = handler.clone().handle(request.map(Incoming::of_http1), connection.clone());
        Box::pin(answer).map(Ok::<_, Infallible>)
    });
    let mut builder = Builder::new();
    builder.max_buf_size(BUFFER_BYTES).header_read_timeout(None);
    let mut http = pin!(builder.serve_connection(TokioIo::new(io), service));
    poll_fn(|cx| {
        if connection.handle.begins_to_drain() {
            http.as_mut().graceful_shutdown();
        }
        http.as_mut().poll(cx)
    })
    .await
}
