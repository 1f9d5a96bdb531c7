//! One connection to a cell, made when it is first needed and again after each failure.

use std::{
    cell::{Cell, RefCell},
    rc::Rc,
    sync::Arc,
    task::{Context, Poll, Waker},
    time::{Duration, Instant},
};

use cellgate_model::{Snapshot, TenantName};
use cellgate_net::{
    Dialer, Outgoing, Piece,
    windows::{OpenStream, WindowBudget},
};
use cellgate_proto::Refusal;
use h2::client::SendRequest;
use http::Request;
use tokio::sync::Notify;

use super::{
    link::{self, Link, Silence},
    stream::{PendingResponse, Sending},
};

/// Calls that come this soon after a failed connect fail with it.
const FAIL_FAST: Duration = Duration::from_millis(40);
/// A tenant's own connection is closed after this long without a call.
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);

/// A cell that was heard this lately is alive. A dead one is thus still noticed as soon as a connection's pings allow.
const ALIVE_FOR: Duration = Duration::from_millis(1400);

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
    pub response: PendingResponse,
    pub body: Sending,
    /// A call within the process is on no connection.
    pub open_call: Option<OpenCall>,
}

/// Counts as a call that waits on its connection, for as long as it lives.
pub struct OpenCall {
    _stream: OpenStream,
    _of_tenant: Option<Counted>,
}

/// Adds one to a count for as long as it lives.
struct Counted(Rc<Cell<usize>>);

impl Counted {
    fn among(count: &Rc<Cell<usize>>) -> Self {
        count.update(|count| count + 1);
        Self(count.clone())
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.update(|count| count - 1);
    }
}

/// What all of one thread's lanes to one cell have in common.
pub struct Endpoint {
    dialer: Dialer,
    windows: Arc<WindowBudget>,
    /// Those that are open or being opened.
    connections: Rc<Cell<usize>>,
    goodbye_at: Cell<Option<Instant>>,
    /// On any connection.
    heard_at: Cell<Option<Instant>>,
    quickest_answer: Cell<Duration>,
}

impl Endpoint {
    pub fn new(dialer: Dialer, windows: Arc<WindowBudget>) -> Rc<Self> {
        let quickest_answer = Duration::MAX.into();
        Rc::new(Self {
            dialer,
            windows,
            connections: Rc::default(),
            goodbye_at: None.into(),
            heard_at: None.into(),
            quickest_answer,
        })
    }

    pub fn connections(&self) -> usize {
        self.connections.get()
    }

    pub fn since_goodbye(&self) -> Option<Duration> {
        self.goodbye_at.get().map(|at| at.elapsed())
    }

    /// The quickest answer so far stands for the round trip.
    pub fn beyond_round_trip(&self, answered_in: Duration) -> Duration {
        self.quickest_answer.update(|quickest| quickest.min(answered_in));
        answered_in - self.quickest_answer.get()
    }
}

enum State {
    Idle,
    Connecting,
    Open { sender: SendRequest<Piece>, link: Rc<Link> },
    Failed { at: Instant, why: String },
}

/// A place for one connection.
pub struct Lane {
    endpoint: Rc<Endpoint>,
    /// Set if it is one tenant's own.
    tenant: Option<TenantName>,
    state: RefCell<State>,
    /// Told when an attempt to connect has ended.
    settled: Notify,
}

impl Lane {
    pub fn new(endpoint: &Rc<Endpoint>, tenant: Option<TenantName>) -> Rc<Self> {
        Rc::new(Self { endpoint: endpoint.clone(), tenant, state: RefCell::new(State::Idle), settled: Notify::new() })
    }

    pub fn is_in_use(&self) -> bool {
        matches!(*self.state.borrow(), State::Connecting | State::Open { .. })
    }

    pub fn hang_up_if_revoked(&self, snapshot: &Snapshot) {
        if let State::Open { link, .. } = &*self.state.borrow() {
            link.hang_up_if_revoked(snapshot);
        }
    }

    /// The call counts among `tenants_calls` from now until it ends.
    pub async fn send(
        self: &Rc<Self>,
        request: Request<()>,
        is_whole: bool,
        tenants_calls: Option<&Rc<Cell<usize>>>,
    ) -> Result<Sent, Failure> {
        let _of_tenant = tenants_calls.map(Counted::among);
        // A clone of the sender, since one handle can have only one call waiting for a free stream.
        let (mut sender, link) = loop {
            match &mut *self.state.borrow_mut() {
                State::Open { sender, link } => break (sender.clone(), link.clone()),
                State::Failed { at, why } if at.elapsed() < FAIL_FAST => return Err(Failure::Unreachable(why.clone())),
                State::Connecting => {}
                closed => {
                    *closed = State::Connecting;
                    tokio::task::spawn_local(self.clone().connect(Counted::among(&self.endpoint.connections)));
                }
            }
            Box::pin(self.settled.notified()).await;
            if let State::Failed { why, .. } = &*self.state.borrow() {
                return Err(Failure::Unreachable(why.clone()));
            }
        };
        let (response, body) = sender.send_request(request, is_whole).inspect_err(|_| self.check_open())?;
        let open_call = OpenCall { _stream: link.open_stream(), _of_tenant };
        let body = Sending::Remote(Outgoing::new(body, link.backlog.clone()));
        Ok(Sent { response: PendingResponse::Remote(response), body, open_call: Some(open_call) })
    }

    /// Notes why the open connection takes no more calls, if it does not.
    fn check_open(&self) {
        let mut state = self.state.borrow_mut();
        if let State::Open { sender, .. } = &mut *state
            && let Poll::Ready(Err(error)) = sender.clone().poll_ready(&mut Context::from_waker(Waker::noop()))
        {
            // Other servers close connections in good order for many reasons.
            if error.is_go_away() && error.reason() == Some(h2::Reason::NO_ERROR) && self.endpoint.dialer.is_member() {
                self.endpoint.goodbye_at.set(Some(Instant::now()));
            }
            *state = State::Idle;
        }
    }

    /// Opens a connection, and drives it until it ends.
    async fn connect(self: Rc<Self>, _connection: Counted) {
        let connected = link::connect(&self.endpoint.dialer, &self.endpoint.windows).await;
        let (state, driver) = match connected {
            Ok((sender, driver)) => (State::Open { sender, link: driver.link.clone() }, Some(driver)),
            Err(error) => (State::Failed { at: Instant::now(), why: error.to_string() }, None),
        };
        self.state.replace(state);
        self.settled.notify_waiters();
        let Some(driver) = driver else { return };

        // Weak, so that the connection closes once the cell is forgotten and its last call has ended.
        let lane = Rc::downgrade(&self);
        let tenant = self.tenant.clone();
        drop(self);
        let link = driver.link.clone();
        let if_still_in_use = || lane.upgrade().filter(|lane| lane.is_on(&link));
        let on_beat = |beat| if_still_in_use().map_or(Silence::Suspect, |lane| lane.note_beat(beat));
        driver.run(tenant.as_ref(), on_beat).await;
        if let Some(lane) = if_still_in_use() {
            lane.check_open();
            lane.state.replace(State::Idle);
        }
    }

    fn note_beat(&self, beat: link::Beat) -> Silence {
        if beat.was_heard {
            self.endpoint.heard_at.set(Some(Instant::now()));
            // A cell that drains still sends, so that only counts on a connection which it has not said goodbye on.
            self.endpoint.goodbye_at.set(None);
            self.check_open();
        }
        if self.tenant.is_some() && beat.idle >= IDLE_TIMEOUT {
            self.state.replace(State::Idle);
        }
        let is_cell_alive = self.endpoint.heard_at.get().is_some_and(|at| at.elapsed() < ALIVE_FOR);
        if self.tenant.is_some() && is_cell_alive { Silence::Excused } else { Silence::Suspect }
    }

    fn is_on(&self, other: &Rc<Link>) -> bool {
        matches!(&*self.state.borrow(), State::Open { link, .. } if Rc::ptr_eq(link, other))
    }
}
