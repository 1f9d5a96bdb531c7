//! One thread's connection to one cell, made when it is first needed and again after each failure.

use std::{
    cell::{Cell, RefCell},
    future::poll_fn,
    rc::Rc,
    sync::Arc,
    task::{Context, Poll, Waker},
    time::{Duration, Instant},
};

use bytes::Bytes;
use cellgate_model::{CellId, Role};
use cellgate_net::{
    Coalesced, Dialer, Outgoing, Stream,
    cluster::Snapshot,
    server::{CONNECTION_WINDOW, STREAM_WINDOW},
    tls::Certificate,
};
use cellgate_proto::{Refusal, v1};
use foldhash::HashMap;
use h2::{
    PingPong,
    client::{ResponseFuture, SendRequest},
};
use http::{
    Request, Uri,
    uri::{Authority, PathAndQuery, Scheme},
};
use tokio::sync::Notify;

use super::Failure;
use crate::{Router, report::CallCounts};

const FRAME_BYTES: u32 = 512 * 1024;
/// Calls that come this soon after a failed connect fail with it.
const FAIL_FAST: Duration = Duration::from_millis(40);
/// Silence is counted in these, not by the clock, so that a router which was itself frozen blames nobody.
const BEAT: Duration = Duration::from_millis(200);
const PING_AFTER_BEATS: u32 = 2;
const DEAD_AFTER_BEATS: u32 = 8;

#[derive(Default)]
pub struct Upstreams(RefCell<HashMap<CellId, Rc<Upstream>>>);

pub fn dialer(router: &Router, cell: &v1::Cell) -> anyhow::Result<Dialer> {
    let address = cell.address.clone().unwrap_or_default();
    match &cell.external {
        Some(external) => Dialer::to_outsider(&address, external.credentials.as_ref()),
        None => {
            Ok(Dialer::to_member(&address, Role::Cell(cell.id), router.topology.identity(), Some(&router.snapshots)))
        }
    }
}

impl Upstreams {
    pub fn open(&self, router: &Router, cell: &Arc<v1::Cell>) -> Result<Rc<Upstream>, Refusal> {
        let mut all = self.0.borrow_mut();
        if let Some(upstream) = all.get(&cell.id).filter(|upstream| upstream.leads_to(cell)) {
            return Ok(upstream.clone());
        }
        let unusable =
            |error: anyhow::Error| Refusal::unavailable(format!("cell {} cannot be used: {error:#}", cell.id));
        let dialer = dialer(router, cell).map_err(unusable)?;
        let upstream = Rc::new(Upstream {
            scheme: if dialer.address().plaintext { Scheme::HTTP } else { Scheme::HTTPS },
            authority: cell.address_text().parse().map_err(|error: http::uri::InvalidUri| unusable(error.into()))?,
            dialer,
            counts: router.sightings.of_cell(cell.id),
            cell: cell.clone(),
            state: RefCell::new(State::Idle),
            settled: Notify::new(),
            goodbye_at: None.into(),
        });
        all.insert(cell.id, upstream.clone());
        Ok(upstream)
    }

    /// Lets go of cells that are gone or elsewhere, and hangs up on those whose certificate was revoked.
    pub fn forget_outdated(&self, snapshot: &Snapshot) {
        self.0.borrow_mut().retain(|id, upstream| {
            if let State::Open(_, link) = &*upstream.state.borrow() {
                link.is_void.set(
                    upstream.cell.external.is_none()
                        && link.certificate.as_ref().is_some_and(|own| snapshot.voids(own)),
                );
            }
            snapshot.cells.get(id).is_some_and(|cell| upstream.leads_to(cell))
        });
    }
}

enum State {
    Idle,
    Connecting,
    Open(SendRequest<Bytes>, Rc<Link>),
    Failed(Instant, String),
}

/// One connection.
struct Link {
    certificate: Option<Certificate>,
    is_void: Cell<bool>,
    calls: Cell<usize>,
}

/// A call's hold on its connection.
pub struct Lease(Rc<Upstream>, Rc<Link>);

impl Lease {
    pub fn upstream(&self) -> &Upstream {
        &self.0
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.1.calls.update(|calls| calls - 1);
    }
}

pub struct Upstream {
    cell: Arc<v1::Cell>,
    dialer: Dialer,
    scheme: Scheme,
    authority: Authority,
    counts: Arc<CallCounts>,
    state: RefCell<State>,
    settled: Notify,
    /// When the cell last closed a connection in good order, which announces a restart even while topology is down.
    goodbye_at: Cell<Option<Instant>>,
}

impl Upstream {
    fn leads_to(&self, cell: &v1::Cell) -> bool {
        (&self.cell.address, &self.cell.external) == (&cell.address, &cell.external)
    }

    pub fn uri(&self, path: Option<PathAndQuery>) -> Uri {
        let mut parts = http::uri::Parts::default();
        (parts.scheme, parts.authority) = (Some(self.scheme.clone()), Some(self.authority.clone()));
        parts.path_and_query = Some(path.unwrap_or(PathAndQuery::from_static("/")));
        Uri::from_parts(parts).unwrap_or_default()
    }

    /// For topology's judgement of the cell's health.
    pub fn count(&self, is_cells_fault: bool) {
        self.counts.add(is_cells_fault);
    }

    pub fn said_goodbye_within(&self, span: Duration) -> bool {
        self.goodbye_at.get().is_some_and(|at| at.elapsed() < span)
    }

    /// Notes why the open connection takes no more calls, if it does not.
    fn check_open(&self) {
        let mut state = self.state.borrow_mut();
        if let State::Open(sender, _) = &mut *state
            && let Poll::Ready(Err(error)) = sender.clone().poll_ready(&mut Context::from_waker(Waker::noop()))
        {
            if error.is_go_away() && error.reason() == Some(h2::Reason::NO_ERROR) {
                self.goodbye_at.set(Some(Instant::now()));
            }
            *state = State::Idle;
        }
    }

    pub async fn send(
        self: &Rc<Self>,
        request: Request<()>,
        is_whole: bool,
    ) -> Result<(ResponseFuture, Outgoing, Lease), Failure> {
        let (sent, lease) = loop {
            match &mut *self.state.borrow_mut() {
                State::Open(sender, link) => {
                    // A clone, since one handle can have only one call waiting for a free stream.
                    let sent = sender.clone().send_request(request, is_whole);
                    link.calls.update(|calls| calls + 1);
                    break (sent, Lease(self.clone(), link.clone()));
                }
                State::Failed(at, why) if at.elapsed() < FAIL_FAST => return Err(Failure::Unreachable(why.clone())),
                State::Connecting => {}
                idle => {
                    *idle = State::Connecting;
                    tokio::task::spawn_local(self.clone().connect());
                }
            }
            Box::pin(self.settled.notified()).await;
            if let State::Failed(_, why) = &*self.state.borrow() {
                return Err(Failure::Unreachable(why.clone()));
            }
        };
        let (response, sending) = sent.inspect_err(|_| self.check_open())?;
        Ok((response, Outgoing::new(sending), lease))
    }

    async fn connect(self: Rc<Self>) {
        let opened = async {
            let (stream, certificate) = self.dialer.connect().await.map_err(|error| error.to_string())?;
            let io = Coalesced::new(stream);
            let mut builder = h2::client::Builder::new();
            builder
                .initial_window_size(STREAM_WINDOW)
                .initial_connection_window_size(CONNECTION_WINDOW)
                .max_frame_size(FRAME_BYTES)
                .max_local_error_reset_streams(None)
                .enable_push(false);
            let (sender, connection) = builder.handshake(io.clone()).await.map_err(|error| error.to_string())?;
            Ok((sender, connection, io, Rc::new(Link { certificate, is_void: false.into(), calls: 0.into() })))
        };
        let (sender, mut connection, io, link) = match opened.await {
            Ok(opened) => opened,
            Err(why) => {
                self.state.replace(State::Failed(Instant::now(), why));
                return self.settled.notify_waiters();
            }
        };
        self.state.replace(State::Open(sender, link.clone()));
        self.settled.notify_waiters();
        // Servers written in Go hang up on a client that pings often.
        let pings = connection.ping_pong().filter(|_| self.cell.external.is_none());
        // Weak, so that the connection closes once the cell is forgotten and its last call has ended.
        let upstream = Rc::downgrade(&self);
        drop(self);
        let heard = || {
            upstream
                .upgrade()
                .filter(|upstream| upstream.is_on(&link))
                .into_iter()
                .for_each(|upstream| upstream.goodbye_at.set(None))
        };
        let mut watching = std::pin::pin!(watch(&io, &link, pings, heard));
        let mut connection = std::pin::pin!(connection);
        let driven = poll_fn(|cx| {
            io.allow_reads(64);
            if watching.as_mut().poll(cx).is_ready() { Poll::Ready(()) } else { connection.as_mut().poll(cx).map(drop) }
        });
        let _ = io.drive(driven).await;
        if let Some(upstream) = upstream.upgrade().filter(|upstream| upstream.is_on(&link)) {
            upstream.check_open();
            upstream.state.replace(State::Idle);
        }
    }

    fn is_on(&self, link: &Rc<Link>) -> bool {
        matches!(&*self.state.borrow(), State::Open(_, open) if Rc::ptr_eq(open, link))
    }
}

/// Returns when the connection must be given up: calls are waiting, and the cell does not even answer a ping.
async fn watch(io: &Coalesced<Stream>, link: &Link, mut pings: Option<PingPong>, on_heard: impl Fn()) {
    let mut silent_beats = 0;
    while silent_beats < DEAD_AFTER_BEATS && !link.is_void.get() {
        tokio::time::sleep(BEAT).await;
        let heard = io.take_heard();
        if heard {
            on_heard();
        }
        silent_beats = if heard || link.calls.get() == 0 || pings.is_none() { 0 } else { silent_beats + 1 };
        if let Some(pings) = pings.as_mut().filter(|_| silent_beats == PING_AFTER_BEATS) {
            // The answer to the last ping has to be taken before another can be sent. Any bytes count as an answer.
            let _ = pings.poll_pong(&mut Context::from_waker(Waker::noop()));
            let _ = pings.send_ping(h2::Ping::opaque());
        }
    }
}
