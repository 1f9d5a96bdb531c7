//! Serves one accepted connection.

use std::{
    future::poll_fn,
    io::{self, Cursor},
    net::SocketAddr,
    pin::pin,
    rc::Rc,
    sync::Arc,
    task::Poll,
    time::Duration,
};

use cellgate_model::TenantName;
use rustls::ServerConfig;
use tokio::{
    io::{AsyncRead, AsyncReadExt},
    net::TcpStream,
};
use tokio_rustls::TlsAcceptor;
use tokio_util::either::Either;

use super::{
    Handler,
    connection_table::ConnectionHandle,
    http1,
    http2::{self, PREFACE},
};
use crate::{
    BoxError, Coalesced, Stream,
    tls::Certificate,
    turns::{Turns, Work},
    windows::WindowBudget,
};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
pub const HEADER_BYTES: u32 = 32 * 1024;

/// What all connections of a server have in common.
#[derive(Clone)]
pub struct Settings {
    pub tls: Option<Arc<ServerConfig>>,
    pub max_frame_bytes: u32,
    pub windows: Arc<WindowBudget>,
}

/// The connection that a request came on.
pub struct Connection {
    pub peer: SocketAddr,
    /// The client's, verified against the server's CA.
    pub certificate: Option<Certificate>,
    pub(super) handle: ConnectionHandle,
    pub(super) turns: Turns,
}

impl Connection {
    /// Lifts the bounds on callers without a credential.
    pub fn trust(&self) {
        self.handle.trust();
    }

    /// Says which tenant the running call is for, so that it takes that tenant's turns on the thread.
    pub fn note_call(&self, tenant: &TenantName) {
        self.turns.note_call(tenant);
    }

    /// Closes it once its open calls have ended. A peer whose certificate was replaced then comes back with the new one.
    pub fn dismiss(&self) {
        self.handle.dismiss();
    }
}

async fn secure(tcp: TcpStream, tls: Option<Arc<ServerConfig>>) -> Result<(Stream, Option<Certificate>), BoxError> {
    let tcp = crate::socket::tuned(tcp);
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
    handle: ConnectionHandle,
    settings: Settings,
    handler: Rc<H>,
) {
    let served = async {
        let expelled = poll_fn(|cx| if handle.must_close(cx.waker()) { Poll::Ready(()) } else { Poll::Pending });
        let (stream, certificate) = tokio::select! {
            secured = secure(TcpStream::from_std(stream)?, settings.tls.clone()) => secured?,
            () = expelled => return Ok(()),
        };
        let connection = Rc::new(Connection { peer, certificate, handle, turns: Turns::default() });
        speak_http(stream, connection, &settings, handler).await
    };
    if let Err(error) = served.await {
        tracing::debug!(%peer, "a connection failed: {}", cellgate_telemetry::explain(&*error));
    }
}

/// Reads for as long as the bytes may be HTTP/2's preface.
async fn read_opening(io: &mut (impl AsyncRead + Unpin)) -> io::Result<Vec<u8>> {
    let mut opening = Vec::with_capacity(PREFACE.len());
    while opening.len() < PREFACE.len() && PREFACE.starts_with(&opening) {
        if io.take((PREFACE.len() - opening.len()) as u64).read_buf(&mut opening).await? == 0 {
            break;
        }
    }
    Ok(opening)
}

async fn speak_http<H: Handler>(
    stream: Stream,
    connection: Rc<Connection>,
    settings: &Settings,
    handler: Rc<H>,
) -> Result<(), BoxError> {
    let io = Coalesced::new(stream);
    let mut http = pin!(async {
        let opening = read_opening(&mut io.clone()).await?;
        let is_http2 = opening == PREFACE;
        let rewound = tokio::io::join(Cursor::new(opening).chain(io.clone()), io.clone());
        match is_http2 {
            true => http2::serve(rewound, &connection, settings, handler).await?,
            false => Box::pin(http1::serve(rewound, &connection, handler)).await?,
        }
        Ok::<_, BoxError>(())
    });
    let obeying = poll_fn(|cx| {
        if connection.handle.must_close(cx.waker()) {
            return Poll::Ready(Ok(()));
        }
        // h2 parses all that it can read before any call is looked at, so an unauthenticated connection gets one read a turn, and
        // none while it leaves its answers unread.
        io.allow_reads(if connection.handle.is_trusted() { 32 } else { usize::from(!io.is_backed_up()) });
        http.as_mut().poll(cx)
    });
    connection.turns.run(Work::Connection, pin!(io.drive(obeying))).await?
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncWriteExt;

    use super::*;

    #[tokio::test]
    async fn the_opening_ends_with_the_preface_or_as_soon_as_it_cannot_be_one() {
        let cases: [(&[u8], &[u8]); 3] = [(PREFACE, PREFACE), (b"GET / HTTP/1.0\n\n", b"G"), (b"PUT /", b"PU")];
        for (sent, opening) in cases {
            // One byte at a time, from a client that then waits.
            let (mut near, mut far) = tokio::io::duplex(1);
            let send = async { (far.write_all(sent).await, std::future::pending::<()>().await) };
            tokio::select! {
                read = read_opening(&mut near) => assert_eq!(read.unwrap(), opening),
                _ = send => {}
            }
        }
    }
}
