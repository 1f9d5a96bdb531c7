//! One HTTP/2 connection to a cell, and the pings that tell whether that cell is still there.

use std::{
    cell::Cell,
    future::poll_fn,
    pin::pin,
    rc::Rc,
    task::{Context, Poll, Waker},
    time::Duration,
};

use bytes::Bytes;
use cellgate_model::Snapshot;
use cellgate_net::{
    BoxError, Coalesced, Dialer, Stream,
    server::{CONNECTION_WINDOW, STREAM_WINDOW},
    tls::Certificate,
};
use h2::{
    PingPong,
    client::{Connection, SendRequest},
};

const FRAME_BYTES: u32 = 512 * 1024;
const READS_IN_A_TURN: usize = 64;
/// Silence is counted in these, not by the clock, so that a router which was itself frozen blames nobody.
const BEAT: Duration = Duration::from_millis(200);
const PING_AFTER_BEATS: u32 = 2;
const DEAD_AFTER_BEATS: u32 = 8;

/// What the calls on a connection share with the task that drives it.
#[derive(Default)]
pub struct Link {
    pub calls: Cell<usize>,
    /// Of a member of the cluster. An outsider's name could be mistaken for a member's.
    certificate: Option<Certificate>,
    is_revoked: Cell<bool>,
}

impl Link {
    pub fn hang_up_if_revoked(&self, snapshot: &Snapshot) {
        self.is_revoked.set(self.certificate.as_ref().is_some_and(|certificate| certificate.is_revoked(snapshot)));
    }
}

/// The half of a connection that reads and writes its socket.
pub struct Driver {
    pub link: Rc<Link>,
    connection: Connection<Coalesced<Stream>, Bytes>,
    io: Coalesced<Stream>,
    pings: Option<PingPong>,
}

/// Opens a connection, which does nothing until its driver runs.
pub async fn connect(dialer: &Dialer) -> Result<(SendRequest<Bytes>, Driver), BoxError> {
    let (stream, certificate) = dialer.connect().await?;
    let io = Coalesced::new(stream);
    let (sender, mut connection) = h2::client::Builder::new()
        .initial_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_frame_size(FRAME_BYTES)
        .max_local_error_reset_streams(None)
        .enable_push(false)
        .handshake(io.clone())
        .await?;
    // Servers written in Go hang up on a client that pings often.
    let pings = connection.ping_pong().filter(|_| dialer.is_member());
    let link = Rc::new(Link { certificate: certificate.filter(|_| dialer.is_member()), ..Link::default() });
    Ok((sender, Driver { link, connection, io, pings }))
}

impl Driver {
    /// Returns when the connection has ended or was given up. `on_heard` runs now and then while the cell sends.
    pub async fn run(self, on_heard: impl Fn()) {
        let Self { link, connection, io, pings } = self;
        let mut given_up = pin!(watch(&io, &link, pings, on_heard));
        let mut connection = pin!(connection);
        let driven = poll_fn(|cx| {
            if given_up.as_mut().poll(cx).is_ready() {
                return Poll::Ready(());
            }
            io.allow_reads(READS_IN_A_TURN);
            connection.as_mut().poll(cx).map(drop)
        });
        let _ = io.drive(driven).await;
    }
}

/// Returns when the connection must be given up: calls are waiting, and the cell does not even answer a ping.
async fn watch(io: &Coalesced<Stream>, link: &Link, mut pings: Option<PingPong>, on_heard: impl Fn()) {
    let mut silent_beats = 0;
    while silent_beats < DEAD_AFTER_BEATS && !link.is_revoked.get() {
        tokio::time::sleep(BEAT).await;
        let was_heard = io.take_heard();
        if was_heard {
            on_heard();
        }
        let Some(pings) = &mut pings else { continue };
        silent_beats = if was_heard || link.calls.get() == 0 { 0 } else { silent_beats + 1 };
        if silent_beats == PING_AFTER_BEATS {
            // The answer to the last ping has to be taken before another can be sent. Any bytes count as an answer.
            let _ = pings.poll_pong(&mut Context::from_waker(Waker::noop()));
            let _ = pings.send_ping(h2::Ping::opaque());
        }
    }
}
