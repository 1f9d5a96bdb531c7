//! One thread's connection to one cell, made when it is first needed and again after each failure.

use std::{
    cell::{Cell, RefCell},
    rc::Rc,
    sync::Arc,
    task::{Context, Poll, Waker},
    time::{Duration, Instant},
};

use bytes::Bytes;
use cellgate_model::Snapshot;
use cellgate_net::{Dialer, Outgoing};
use cellgate_proto::Refusal;
use h2::client::{ResponseFuture, SendRequest};
use http::{
    Request, Uri,
    uri::{Authority, PathAndQuery, Scheme},
};
use tokio::sync::Notify;

use super::{
    connector::Connector,
    link::{self, Link},
};
use crate::statistics::CellStatistics;

/// Calls that come this soon after a failed connect fail with it.
const FAIL_FAST: Duration = Duration::from_millis(40);

/// Why a backend has not answered a call.
pub enum Failure {
    /// The call must end so.
    Refused(Refusal),
    /// The cell gave no answer, for this reason.
    Unreachable(String),
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl From<h2::Error> for Failure {
    fn from(error: h2::Error) -> Self {
        Self::Unreachable(error.to_string())
    }
}

/// A request whose head is on its way.
pub struct Sent {
    pub response: ResponseFuture,
    pub body: Outgoing,
    pub open_call: OpenCall,
}

/// Counts as a call that waits on its connection, for as long as it lives.
pub struct OpenCall(Rc<Link>);

impl OpenCall {
    fn on(link: &Rc<Link>) -> Self {
        link.calls.update(|calls| calls + 1);
        Self(link.clone())
    }
}

impl Drop for OpenCall {
    fn drop(&mut self) {
        self.0.calls.update(|calls| calls - 1);
    }
}

enum State {
    Idle,
    Connecting,
    Open { sender: SendRequest<Bytes>, link: Rc<Link> },
    Failed { at: Instant, why: String },
}

/// The way to one cell.
pub struct Upstream {
    pub statistics: Arc<CellStatistics>,
    cell: Arc<cellgate_model::Cell>,
    dialer: Dialer,
    scheme: Scheme,
    authority: Authority,
    state: RefCell<State>,
    /// Told when an attempt to connect has ended.
    settled: Notify,
    goodbye_at: Cell<Option<Instant>>,
}

impl Upstream {
    pub fn new(cell: &Arc<cellgate_model::Cell>, connector: &Connector) -> anyhow::Result<Rc<Self>> {
        Ok(Rc::new(Self {
            statistics: connector.statistics.of_cell(cell.id),
            cell: cell.clone(),
            dialer: connector.dialer(cell)?,
            scheme: if cell.address.plaintext { Scheme::HTTP } else { Scheme::HTTPS },
            authority: cell.address.to_string().parse()?,
            state: RefCell::new(State::Idle),
            settled: Notify::new(),
            goodbye_at: None.into(),
        }))
    }

    pub fn leads_to(&self, cell: &cellgate_model::Cell) -> bool {
        self.cell.address == cell.address && self.cell.external == cell.external
    }

    pub fn uri(&self, path: Option<PathAndQuery>) -> Uri {
        let mut parts = http::uri::Parts::default();
        parts.scheme = Some(self.scheme.clone());
        parts.authority = Some(self.authority.clone());
        parts.path_and_query = Some(path.unwrap_or(PathAndQuery::from_static("/")));
        Uri::from_parts(parts).unwrap_or_default()
    }

    pub fn since_goodbye(&self) -> Option<Duration> {
        self.goodbye_at.get().map(|at| at.elapsed())
    }

    pub fn hang_up_if_revoked(&self, snapshot: &Snapshot) {
        if let State::Open { link, .. } = &*self.state.borrow() {
            link.hang_up_if_revoked(snapshot);
        }
    }

    pub async fn send(self: &Rc<Self>, request: Request<()>, is_whole: bool) -> Result<Sent, Failure> {
        // A clone of the sender, since one handle can have only one call waiting for a free stream.
        let (mut sender, open_call) = loop {
            match &mut *self.state.borrow_mut() {
                State::Open { sender, link } => break (sender.clone(), OpenCall::on(link)),
                State::Failed { at, why } if at.elapsed() < FAIL_FAST => return Err(Failure::Unreachable(why.clone())),
                State::Connecting => {}
                closed => {
                    *closed = State::Connecting;
                    tokio::task::spawn_local(self.clone().connect());
                }
            }
            Box::pin(self.settled.notified()).await;
            if let State::Failed { why, .. } = &*self.state.borrow() {
                return Err(Failure::Unreachable(why.clone()));
            }
        };
        let (response, body) = sender.send_request(request, is_whole).inspect_err(|_| self.check_open())?;
        Ok(Sent { response, body: Outgoing::new(body), open_call })
    }

    /// Notes why the open connection takes no more calls, if it does not.
    fn check_open(&self) {
        let mut state = self.state.borrow_mut();
        if let State::Open { sender, .. } = &mut *state
            && let Poll::Ready(Err(error)) = sender.clone().poll_ready(&mut Context::from_waker(Waker::noop()))
        {
            // Other servers close connections in good order for many reasons.
            if error.is_go_away() && error.reason() == Some(h2::Reason::NO_ERROR) && self.dialer.is_member() {
                self.goodbye_at.set(Some(Instant::now()));
            }
            *state = State::Idle;
        }
    }

    /// Opens a connection, and drives it until it ends.
    async fn connect(self: Rc<Self>) {
        let (state, driver) = match link::connect(&self.dialer).await {
            Ok((sender, driver)) => (State::Open { sender, link: driver.link.clone() }, Some(driver)),
            Err(error) => (State::Failed { at: Instant::now(), why: error.to_string() }, None),
        };
        self.state.replace(state);
        self.settled.notify_waiters();
        let Some(driver) = driver else { return };

        // Weak, so that the connection closes once the cell is forgotten and its last call has ended.
        let upstream = Rc::downgrade(&self);
        drop(self);
        let link = driver.link.clone();
        let if_still_in_use = || upstream.upgrade().filter(|upstream| upstream.is_on(&link));
        let forget_goodbye = || {
            if let Some(upstream) = if_still_in_use() {
                upstream.goodbye_at.set(None);
            }
        };
        driver.run(forget_goodbye).await;
        if let Some(upstream) = if_still_in_use() {
            upstream.check_open();
            upstream.state.replace(State::Idle);
        }
    }

    fn is_on(&self, other: &Rc<Link>) -> bool {
        matches!(&*self.state.borrow(), State::Open { link, .. } if Rc::ptr_eq(link, other))
    }
}
