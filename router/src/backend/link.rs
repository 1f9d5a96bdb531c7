//! One HTTP/2 connection to a cell, and the pings that tell whether that cell is still there.

use std::{
    cell::Cell,
    future::poll_fn,
    pin::{Pin, pin},
    rc::Rc,
    sync::Arc,
    task::{Context, Poll, Waker},
    time::Duration,
};

use cellgate_model::{Snapshot, TenantName};
use cellgate_net::{
    Backlog, BoxError, Coalesced, Dialer, Piece, Stream,
    tls::Certificate,
    turns::{Turns, Work},
    windows::{CONNECTION_WINDOW, FIRST_STREAM_WINDOW, OpenStream, WindowBudget, Windows},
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
/// For a connection that is only backed up, since its cell answers on another.
const BUSY_FOR_BEATS: u32 = 150;

/// What the calls on a connection share with the task that drives it.
pub struct Link {
    pub backlog: Backlog,
    windows: Windows,
    /// Since the last beat.
    was_called: Cell<bool>,
    /// Of a member of the cluster. An outsider's name could be mistaken for a member's.
    certificate: Option<Certificate>,
    is_revoked: Cell<bool>,
}

impl Link {
    pub fn open_stream(&self) -> OpenStream {
        self.was_called.set(true);
        self.windows.open_stream()
    }

    pub fn hang_up_if_revoked(&self, snapshot: &Snapshot) {
        self.is_revoked.set(self.certificate.as_ref().is_some_and(|certificate| certificate.is_revoked(snapshot)));
    }
}

/// What a connection's driver has seen lately.
#[derive(Clone, Copy)]
pub struct Beat {
    /// The cell has sent something since the last beat.
    pub was_heard: bool,
    /// How long there has been no call.
    pub idle: Duration,
}

/// What it means if a connection is silent.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Silence {
    /// The cell may be gone.
    Suspect,
    /// A busy tenant's calls may be ahead of the ping. That must not count against the cell.
    Excused,
}

/// The half of a connection that reads and writes its socket.
pub struct Driver {
    pub link: Rc<Link>,
    connection: Connection<Coalesced<Stream>, Piece>,
    io: Coalesced<Stream>,
    pings: Option<PingPong>,
}

/// Opens a connection, which does nothing until its driver runs.
pub async fn connect(dialer: &Dialer, budget: &Arc<WindowBudget>) -> Result<(SendRequest<Piece>, Driver), BoxError> {
    let (stream, certificate) = dialer.connect().await?;
    let io = Coalesced::new(stream);
    let (sender, mut connection) = h2::client::Builder::new()
        .initial_window_size(FIRST_STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_frame_size(FRAME_BYTES)
        .max_local_error_reset_streams(None)
        .enable_push(false)
        .handshake(io.clone())
        .await?;
    // Servers written in Go hang up on a client that pings often.
    let pings = connection.ping_pong().filter(|_| dialer.is_member());
    let link = Rc::new(Link {
        certificate: certificate.filter(|_| dialer.is_member()),
        backlog: Backlog::default(),
        windows: Windows::new(budget.clone()),
        was_called: false.into(),
        is_revoked: false.into(),
    });
    Ok((sender, Driver { link, connection, io, pings }))
}

impl Driver {
    /// Returns when the connection has ended or was given up. It runs in the turns of `tenant`, if it is that one's own.
    pub async fn run(self, tenant: Option<&TenantName>, on_beat: impl Fn(Beat) -> Silence) {
        let Self { link, mut connection, io, pings } = self;
        let mut given_up = pin!(watch(&io, &link, pings, on_beat));
        let driven = poll_fn(|cx| {
            if given_up.as_mut().poll(cx).is_ready() {
                return Poll::Ready(());
            }
            io.allow_reads(READS_IN_A_TURN);
            // Before the new calls go out, so that the cell answers them within the new size.
            link.windows.adjust(|size| connection.set_initial_window_size(size));
            let outcome = Pin::new(&mut connection).poll(cx).map(drop);
            // That may have brought the confirmation which the next change was waiting for.
            link.windows.adjust(|size| connection.set_initial_window_size(size).inspect(|()| cx.waker().wake_by_ref()));
            outcome
        });
        let turns = tenant.map_or_else(Turns::default, Turns::of_tenant);
        let _ = turns.run(Work::Connection, pin!(io.drive(driven))).await;
    }
}

/// Returns when the connection must be given up: calls are waiting, and the cell does not even answer a ping.
async fn watch(io: &Coalesced<Stream>, link: &Link, mut pings: Option<PingPong>, on_beat: impl Fn(Beat) -> Silence) {
    let mut silent_beats = 0;
    let mut idle = Duration::ZERO;
    let mut allowed_beats = DEAD_AFTER_BEATS;
    while silent_beats < allowed_beats && !link.is_revoked.get() {
        tokio::time::sleep(BEAT).await;
        let was_heard = io.take_heard();
        let has_calls = link.windows.streams() > 0;
        idle = if link.was_called.take() || has_calls { Duration::ZERO } else { idle + BEAT };
        allowed_beats = match on_beat(Beat { was_heard, idle }) {
            Silence::Suspect => DEAD_AFTER_BEATS,
            Silence::Excused => BUSY_FOR_BEATS,
        };
        let Some(pings) = &mut pings else { continue };
        silent_beats = if was_heard || !has_calls { 0 } else { silent_beats + 1 };
        if silent_beats == PING_AFTER_BEATS {
            // The answer to the last ping has to be taken before another can be sent. Any bytes count as an answer.
            let _ = pings.poll_pong(&mut Context::from_waker(Waker::noop()));
            let _ = pings.send_ping(h2::Ping::opaque());
        }
    }
}
