//! Gathers what the record of a call will say.

use std::{
    cell::{Cell, Ref, RefCell},
    net::IpAddr,
    rc::Rc,
    sync::atomic::Ordering::Relaxed,
    time::Instant,
};

use cellgate_model::{Outcome, Rpc, access};
use cellgate_net::grpc;
use cellgate_proto::{Refusal, request_metadata};
use cellgate_telemetry::{CallName, CallRecord, Instance, Recorder, trace::Span};
use http::{HeaderMap, HeaderValue};
use tonic::Code;

use crate::{
    auth::Credential,
    route::{Named, Route, Unrouted},
    tenants::TenantState,
};

/// As much as is known of who called for what.
#[derive(Default)]
pub enum Subject {
    #[default]
    Unknown,
    Unrouted(Unrouted),
    Routed(Rc<Route>),
}

impl Subject {
    pub fn credential(&self) -> Option<&Credential> {
        match self {
            Self::Unknown => None,
            Self::Unrouted(unrouted) => unrouted.credential.as_deref(),
            Self::Routed(route) => Some(&route.credential),
        }
    }

    fn instance(&self) -> Instance<'_> {
        match self {
            Self::Unknown | Self::Unrouted(Unrouted { named: Named::Nothing, .. }) => Instance::Unnamed,
            Self::Unrouted(Unrouted { named: Named::Invalid(name), .. }) => Instance::Unresolved(name),
            Self::Unrouted(Unrouted { named: Named::Tenant(name, _), .. }) => Instance::Tenant(name),
            Self::Routed(route) => Instance::Tenant(&route.tenant.name),
        }
    }

    fn tenant_state(&self) -> &TenantState {
        match self {
            Self::Routed(route) => &route.state,
            Self::Unrouted(Unrouted { named: Named::Tenant(_, state), .. }) => state,
            Self::Unknown | Self::Unrouted(_) => TenantState::unknown(),
        }
    }
}

/// What is known so far of one call.
pub struct CallLog {
    pub started: Instant,
    pub span: Option<Box<Span>>,
    name: Cell<CallName>,
    peer: IpAddr,
    metadata: Option<HeaderValue>,
    subject: RefCell<Subject>,
    outcome: Cell<Outcome>,
    /// Why the router ended it.
    refusal: RefCell<Option<Box<Refusal>>>,
    bytes: Cell<u64>,
    /// A cell of ours has it, and writes its line of the audit log.
    is_audited_by_cell: Cell<bool>,
}

impl CallLog {
    pub fn begin(rpc: Option<Rpc>, headers: &HeaderMap, peer: IpAddr) -> Self {
        Self {
            started: Instant::now(),
            span: Span::begin(headers),
            name: rpc.map_or(CallName::UNKNOWN, CallName::Rpc).into(),
            peer,
            metadata: grpc::header(headers, request_metadata::HEADER).cloned(),
            subject: RefCell::default(),
            outcome: Outcome::Error.into(),
            refusal: None.into(),
            bytes: 0.into(),
            is_audited_by_cell: false.into(),
        }
    }

    pub fn rpc(&self) -> Option<Rpc> {
        match self.name.get() {
            CallName::Rpc(rpc) => Some(rpc),
            CallName::Other(_) => None,
        }
    }

    pub fn set_rpc(&self, rpc: Rpc) {
        self.name.set(CallName::Rpc(rpc));
    }

    /// For a call that is none of the cache's.
    pub fn set_name(&self, name: &'static str) {
        self.name.set(CallName::Other(name));
    }

    pub fn subject(&self) -> Ref<'_, Subject> {
        self.subject.borrow()
    }

    pub fn set_route(&self, route: Rc<Route>) {
        self.subject.replace(Subject::Routed(route));
    }

    pub fn set_unrouted(&self, unrouted: Unrouted) {
        self.subject.replace(Subject::Unrouted(unrouted));
    }

    /// What it has moved so far, in both directions.
    pub fn bytes(&self) -> u64 {
        self.bytes.get()
    }

    pub fn add_bytes(&self, bytes: usize) {
        self.bytes.update(|total| total + bytes as u64);
    }

    pub fn set_outcome(&self, outcome: Outcome) {
        self.outcome.set(outcome);
    }

    pub fn set_refusal(&self, refusal: Refusal) {
        self.outcome.set(refusal.code.into());
        self.refusal.replace(Some(Box::new(refusal)));
    }

    pub fn is_refused(&self) -> bool {
        self.refusal.borrow().is_some()
    }

    pub fn leave_audit_to_cell(&self) {
        self.is_audited_by_cell.set(true);
    }

    /// A client that is denied the tenant `default` has most likely forgotten its instance name.
    pub fn with_hint(&self, refusal: Refusal) -> Refusal {
        let is_default = matches!(self.subject().instance(), Instance::Tenant(name) if name.is_default());
        if is_default && Outcome::from(refusal.code) == Outcome::Denied {
            access::with_default_hint(refusal)
        } else {
            refusal
        }
    }

    /// Called once, when the call is over.
    pub fn record(&mut self, recorder: &Recorder) {
        let subject = self.subject.take();
        let refusal = self.refusal.take();
        let outcome = self.outcome.get();
        let state = subject.tenant_state();
        if refusal.as_ref().is_some_and(|refusal| outcome == Outcome::Denied || refusal.code == Code::ResourceExhausted)
        {
            state.refusals.fetch_add(1, Relaxed);
        }
        let is_audited_here = refusal.is_some() || !self.is_audited_by_cell.get();
        let credential = subject.credential();
        let record = CallRecord {
            account: credential.map(|credential| &credential.account),
            key_id: credential.and_then(|credential| credential.key_id.as_ref()),
            peer: Some(self.peer),
            duration: self.started.elapsed(),
            reason: refusal.map(|refusal| refusal.message),
            bytes: self.bytes.get(),
            metadata: self.metadata.take(),
            ..CallRecord::new(self.name.get(), subject.instance(), outcome)
        };
        recorder.measure(&record, &state.counters, self.span.as_deref());
        if is_audited_here {
            recorder.audit(record);
        }
    }
}
