//! A call in flight: its deadlines, what it holds, and the record that it leaves.
//!
//! A call sets no timer. One task for each thread looks at all of them ten times a second, which also lets it end a
//! call that nobody polls, such as one whose client has stopped reading.

use std::{
    cell::{Cell, RefCell},
    future::poll_fn,
    net::IpAddr,
    pin::pin,
    rc::{Rc, Weak},
    sync::{Arc, atomic::Ordering::Relaxed},
    task::{Context, Poll, Waker},
    time::{Duration, Instant},
};

use cellgate_model::{
    Outcome, Rpc, TenantName, access,
    time::{self, Millis},
};
use cellgate_net::{cluster::Snapshot, grpc};
use cellgate_proto::{Refusal, v1::TenantState as State};
use cellgate_telemetry::{CallName, CallRecord, Instance, trace};
use http::{HeaderValue, request::Parts};
use slab::Slab;
use tonic::Code;

use crate::{
    admission::Permit,
    auth::Credential,
    relay::Streams,
    route::Route,
    tenants::TenantState,
    worker::{Client, Worker},
};

const LOOK_EVERY: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Flights(RefCell<Slab<Weak<Flight>>>);

/// As much as is known of who called for what.
#[derive(Default)]
enum Subject {
    #[default]
    Unknown,
    Refused {
        instance: Result<TenantName, String>,
        state: Arc<TenantState>,
        credential: Option<Rc<Credential>>,
    },
    Routed(Rc<Route>),
}

impl Subject {
    fn credential(&self) -> Option<&Credential> {
        match self {
            Self::Unknown => None,
            Self::Refused { credential, .. } => credential.as_deref(),
            Self::Routed(route) => Some(&route.credential),
        }
    }

    fn tenant(&self) -> Option<&TenantName> {
        match self {
            Self::Refused { instance: Ok(tenant), .. } => Some(tenant),
            Self::Routed(route) => Some(&route.tenant),
            _ => None,
        }
    }
}

pub struct Flight {
    worker: Rc<Worker>,
    slot: usize,
    started: Instant,
    peer: IpAddr,
    metadata: Option<HeaderValue>,
    rpc: Cell<Option<Rpc>>,
    /// For the audit record of a call that has no `Rpc`.
    name: Cell<&'static str>,
    deadline: Cell<Option<Duration>>,
    /// Looks since anything moved.
    idle: Cell<u64>,
    subject: RefCell<Subject>,
    is_uncovered: Cell<bool>,
    waker: RefCell<Option<Waker>>,
    /// Why the router ended it.
    refusal: RefCell<Option<Refusal>>,
    outcome: Cell<Outcome>,
    /// False once a cell of ours has it, which then writes the audit record.
    is_audited_here: Cell<bool>,
    bytes: Cell<u64>,
    permit: Cell<Option<Permit>>,
    pub streams: RefCell<Option<Streams>>,
    pub span: Option<Box<trace::Span>>,
}

impl Flight {
    pub fn begin(worker: &Rc<Worker>, rpc: Option<Rpc>, head: &Parts, client: &Client) -> Rc<Self> {
        Rc::new_cyclic(|flight| Self {
            worker: worker.clone(),
            slot: worker.flights.0.borrow_mut().insert(flight.clone()),
            started: Instant::now(),
            peer: client.peer.ip(),
            metadata: grpc::header(&head.headers, cellgate_proto::request_metadata::HEADER).cloned(),
            rpc: rpc.into(),
            name: "Unknown".into(),
            deadline: grpc::timeout(&head.headers).into(),
            idle: 0.into(),
            subject: RefCell::default(),
            is_uncovered: false.into(),
            waker: None.into(),
            refusal: None.into(),
            outcome: Outcome::Error.into(),
            is_audited_here: true.into(),
            bytes: 0.into(),
            permit: None.into(),
            streams: None.into(),
            span: trace::Span::begin(&head.headers),
        })
    }

    pub fn rpc(&self) -> Option<Rpc> {
        self.rpc.get()
    }

    pub fn set_rpc(&self, rpc: Rpc) {
        self.rpc.set(Some(rpc));
    }

    pub fn set_name(&self, name: &'static str) {
        self.name.set(name);
    }

    pub fn set_deadline(&self, deadline: Duration) {
        self.deadline.set(Some(deadline));
    }

    pub fn set_unresolved(&self, instance: &str, credential: Option<&Rc<Credential>>) {
        let instance = Err(instance[..instance.floor_char_boundary(256)].into());
        self.subject.replace(Subject::Refused {
            instance,
            state: TenantState::unknown(),
            credential: credential.cloned(),
        });
    }

    pub fn set_tenant(&self, tenant: &TenantName, state: &Arc<TenantState>, credential: Option<&Rc<Credential>>) {
        let instance = Ok(tenant.clone());
        self.subject.replace(Subject::Refused { instance, state: state.clone(), credential: credential.cloned() });
    }

    pub fn set_route(&self, route: &Rc<Route>) {
        self.subject.replace(Subject::Routed(route.clone()));
    }

    pub fn set_uncovered(&self) {
        self.is_uncovered.set(true);
    }

    pub fn is_uncovered(&self) -> bool {
        self.is_uncovered.get()
    }

    pub fn debugs_denials(&self) -> bool {
        self.worker.verdicts().snapshot.settings.debug_denials
    }

    pub fn hold(&self, permit: Permit) {
        self.permit.set(Some(permit));
    }

    pub fn leave_audit_to_cell(&self) {
        self.is_audited_here.set(false);
    }

    pub fn finish(&self, outcome: Outcome) {
        self.outcome.set(outcome);
    }

    pub fn moved(&self, bytes: usize) {
        self.idle.set(0);
        self.bytes.update(|total| total + bytes as u64);
    }

    /// Notes the router's own refusal, and gives it as the client should see it.
    pub fn refuse(&self, refusal: Refusal) -> Refusal {
        self.outcome.set(refusal.code.into());
        self.refusal.replace(Some(refusal.clone()));
        let is_default = self.subject.borrow().tenant().is_some_and(TenantName::is_default);
        if is_default && Outcome::from(refusal.code) == Outcome::Denied {
            access::with_default_hint(refusal)
        } else {
            refusal
        }
    }

    /// `Err` once the call has been ended from outside; until then that wakes the task.
    pub fn check(&self, cx: &Context<'_>) -> Result<(), Refusal> {
        if let Some(refusal) = &*self.refusal.borrow() {
            return Err(refusal.clone());
        }
        let mut waker = self.waker.borrow_mut();
        if !waker.as_ref().is_some_and(|known| known.will_wake(cx.waker())) {
            *waker = Some(cx.waker().clone());
        }
        Ok(())
    }

    /// Runs a step of the call, unless the call is ended first.
    pub async fn guard<T>(&self, step: impl Future<Output = Result<T, Refusal>>) -> Result<T, Refusal> {
        let mut step = pin!(step);
        poll_fn(|cx| self.check(cx).map_or_else(|refusal| Poll::Ready(Err(refusal)), |()| step.as_mut().poll(cx))).await
    }

    fn end(&self, refusal: Refusal) {
        self.outcome.set(refusal.code.into());
        self.refusal.replace(Some(refusal));
        drop((self.streams.take(), self.permit.take()));
        self.waker.take().into_iter().for_each(Waker::wake);
    }

    /// Why the call must end now, if it must.
    fn overdue(&self, snapshot: &Snapshot, instant: Instant, now: Millis) -> Option<Refusal> {
        let (age, limits) = (instant.saturating_duration_since(self.started), &snapshot.limits);
        if self.deadline.get().is_some_and(|deadline| age >= deadline) {
            return Some(Refusal::deadline("the call's deadline has passed"));
        }
        let idle = LOOK_EVERY * self.idle.replace(self.idle.get() + 1) as u32;
        let subject = self.subject.borrow();
        // The call that revokes a token is made with that token.
        let is_revoked = subject.credential().is_some_and(|credential| snapshot.is_revoked(&credential.ids));
        if is_revoked && self.rpc() != Some(Rpc::HttpAuth) {
            return Some(Refusal::unauthenticated("this credential was revoked"));
        }
        let Subject::Routed(route) = &*subject else {
            let is_late =
                age.as_secs() >= limits.first_message_secs && self.deadline.get().is_none_or(|_| self.rpc().is_some());
            return is_late.then(|| {
                Refusal::deadline("the request was too slow to name its instance (limits.first_message_secs)")
            });
        };
        if snapshot.tenants.get(&route.tenant).is_none_or(|record| record.state_at(now) == State::Disabled) {
            Some(Refusal::denied(format!("instance \"{}\" is disabled", route.tenant)))
        } else {
            let is_idle = idle.as_secs() >= limits.idle_secs && !self.rpc().is_some_and(Rpc::may_stay_silent);
            is_idle.then(|| Refusal::deadline("nothing has moved on this call for too long (limits.idle_secs)"))
        }
    }
}

impl Flights {
    pub async fn keep_watch(worker: Rc<Worker>) {
        loop {
            tokio::time::sleep(LOOK_EVERY).await;
            let (snapshot, instant, now) = (worker.verdicts().snapshot.clone(), Instant::now(), time::now());
            let flights: Vec<_> = worker.flights.0.borrow().iter().filter_map(|(_, flight)| flight.upgrade()).collect();
            for flight in flights.iter().filter(|flight| flight.refusal.borrow().is_none()) {
                if let Some(refusal) = flight.overdue(&snapshot, instant, now) {
                    flight.end(refusal);
                }
            }
            if flights.is_empty() {
                worker.flights.0.borrow_mut().shrink_to_fit();
            }
        }
    }
}

impl Drop for Flight {
    fn drop(&mut self) {
        let recorder = &self.worker.router.recorder;
        self.worker.flights.0.borrow_mut().remove(self.slot);
        let (refusal, outcome, subject) = (self.refusal.take(), self.outcome.get(), self.subject.take());
        let unknown;
        let (instance, state) = match &subject {
            Subject::Unknown => {
                unknown = TenantState::unknown();
                (Instance::Unnamed, &unknown)
            }
            Subject::Refused { instance: Ok(tenant), state, .. } => (Instance::Tenant(tenant), state),
            Subject::Refused { instance: Err(name), state, .. } => (Instance::Unresolved(name), state),
            Subject::Routed(route) => (Instance::Tenant(&route.tenant), &route.state),
        };
        if refusal.as_ref().is_some_and(|refusal| outcome == Outcome::Denied || refusal.code == Code::ResourceExhausted)
        {
            state.refusals.fetch_add(1, Relaxed);
        }
        let is_audited_here = refusal.is_some() || self.is_audited_here.get() || !matches!(subject, Subject::Routed(_));
        let name = self.rpc().map_or(CallName::Other(self.name.get()), CallName::Rpc);
        let record = CallRecord {
            account: subject.credential().map(|credential| &credential.account),
            key_id: subject.credential().and_then(|credential| credential.key_id.as_ref()),
            peer: Some(self.peer),
            duration: self.started.elapsed(),
            reason: refusal.map(|refusal| refusal.message),
            bytes: self.bytes.get(),
            metadata: self.metadata.take(),
            ..CallRecord::new(name, instance, outcome)
        };
        recorder.measure(&record, &state.counters, self.span.as_deref());
        if is_audited_here {
            recorder.audit(record);
        }
    }
}
