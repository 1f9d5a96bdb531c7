//! A call while it is open: what it holds, how it is ended from outside, and the record that it leaves.

mod interrupt;
mod log;
mod watchdog;

use std::{
    cell::{Cell, RefCell},
    future::poll_fn,
    pin::pin,
    rc::{Rc, Weak},
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use cellgate_model::Rpc;
use cellgate_net::{grpc, server::Connection, turns};
use cellgate_proto::Refusal;
use cellgate_telemetry::Recorder;
use http::request::Parts;
use slab::Slab;

pub use self::watchdog::keep_watch;
use self::{interrupt::Interrupt, log::CallLog};
use crate::{
    admission::Permit,
    route::{Denial, Rejection, Route},
};

/// The open calls of one thread.
pub struct OpenCalls {
    calls: RefCell<Slab<Weak<Call>>>,
    recorder: Arc<Recorder>,
}

impl OpenCalls {
    pub fn new(recorder: Arc<Recorder>) -> Rc<Self> {
        Rc::new(Self { calls: RefCell::default(), recorder })
    }

    /// `rpc` is `None` until an HTTP call's path has been read, and for a call that is none of the cache's.
    pub fn begin(self: &Rc<Self>, rpc: Option<Rpc>, head: &Parts, connection: &Connection) -> Rc<Call> {
        Rc::new_cyclic(|call| Call {
            log: CallLog::begin(rpc, &head.headers, connection.peer.ip()),
            interrupt: Interrupt::default(),
            deadline: grpc::timeout(&head.headers).into(),
            idle: Cell::default(),
            waited: turns::waited().into(),
            permit: None.into(),
            streams: None.into(),
            table: self.clone(),
            slot: self.calls.borrow_mut().insert(call.clone()),
        })
    }
}

/// Something that must be let go when its call is ended, even if nobody polls it any more.
pub trait Abort {
    fn abort(&self);
}

/// The context of one call. Dropping it records the call, so one that is cancelled leaves a record too.
pub struct Call {
    pub log: CallLog,
    interrupt: Interrupt,
    /// From the call's start.
    deadline: Cell<Option<Duration>>,
    /// Since anything moved, as the watchdog counts it.
    idle: Cell<Duration>,
    /// For its first turn on the thread, and for its slot.
    waited: Cell<Duration>,
    permit: Cell<Option<Permit>>,
    streams: Cell<Option<Weak<dyn Abort>>>,
    table: Rc<OpenCalls>,
    slot: usize,
}

impl Call {
    pub fn rpc(&self) -> Option<Rpc> {
        self.log.rpc()
    }

    pub fn set_deadline(&self, deadline: Duration) {
        self.deadline.set(Some(deadline));
    }

    /// Keeps the call's slot until the call ends.
    pub fn hold(&self, permit: Permit) {
        self.waited.update(|waited| waited + permit.waited());
        self.permit.set(Some(permit));
    }

    /// How long it has waited in this router, other than for its tenant's own limits.
    pub fn waited(&self) -> Duration {
        self.waited.get()
    }

    pub fn abort_when_ended(&self, streams: Weak<dyn Abort>) {
        self.streams.set(Some(streams));
    }

    /// Notes that the call is not idle, and what it has moved.
    pub fn note_progress(&self, bytes: usize) {
        self.idle.set(Duration::ZERO);
        self.log.add_bytes(bytes);
    }

    /// Notes who called for what, whether or not the call may go on.
    pub fn note_route(&self, routed: Result<Rc<Route>, Box<Rejection>>) -> Result<Rc<Route>, Denial> {
        match routed {
            Ok(route) => {
                self.log.set_route(route.clone());
                Ok(route)
            }
            Err(rejection) => {
                self.log.set_unrouted(rejection.subject);
                Err(rejection.denial)
            }
        }
    }

    /// Notes the router's own refusal, and gives it as the client should see it.
    pub fn refuse(&self, refusal: Refusal) -> Refusal {
        self.log.set_refusal(refusal.clone());
        self.log.with_hint(refusal)
    }

    /// `Err` once the call has been ended from outside. Until then, that wakes the task.
    pub fn check(&self, cx: &Context<'_>) -> Result<(), Refusal> {
        self.interrupt.check(cx)
    }

    /// Runs a step of the call, unless the call is ended first.
    pub async fn guard<T>(&self, step: impl Future<Output = Result<T, Refusal>>) -> Result<T, Refusal> {
        let mut step = pin!(step);
        poll_fn(|cx| match self.check(cx) {
            Ok(()) => step.as_mut().poll(cx),
            Err(refusal) => Poll::Ready(Err(refusal)),
        })
        .await
    }

    fn end(&self, refusal: Refusal) {
        self.log.set_refusal(refusal.clone());
        if let Some(streams) = self.streams.take().as_ref().and_then(Weak::upgrade) {
            streams.abort();
        }
        self.permit.take();
        self.interrupt.raise(refusal);
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        self.table.calls.borrow_mut().remove(self.slot);
        self.log.record(&self.table.recorder);
    }
}
