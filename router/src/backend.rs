//! What a call is relayed to. A backend owns its credential, its headers, and whose fault a failure is.
//!
//! Everything that differs between a cell of ours and an external cache stands behind [`Dialect`], one file for each.

mod cell;
mod connector;
mod dialect;
mod external;
mod lane;
mod link;
mod name_guard;
mod stream;
mod upstream;

use std::{cell::RefCell, net::IpAddr, rc::Rc, sync::Arc, time::Duration};

use cellgate_model::{Cell, CellId, Rpc, Snapshot, Timestamp, http_route};
use cellgate_proto::{Refusal, request_metadata};
use cellgate_telemetry::trace;
use foldhash::HashMap;
use http::{
    HeaderName, HeaderValue, Method, Request, Version,
    header::{CONTENT_TYPE, TE},
    request::Parts,
    uri::PathAndQuery,
};

use self::{
    cell::OwnCell,
    external::ExternalCache,
    upstream::{Tenancy, Upstream},
};
pub use self::{
    connector::{Connector, LocalCell, keep_probing},
    dialect::{Access, Dialect},
    lane::{Failure, OpenCall, Sent},
    name_guard::NameGuard,
    stream::{Receiving, Sending},
    upstream::Traffic,
};

/// One thread's connections to the cells.
pub struct Backends {
    connector: Arc<Connector>,
    upstreams: RefCell<HashMap<CellId, Rc<Upstream>>>,
}

impl Backends {
    pub fn new(connector: Arc<Connector>) -> Self {
        Self { connector, upstreams: RefCell::default() }
    }

    /// The cell as one caller reaches it. Nothing is sent yet.
    pub fn open(
        &self,
        cell: &Arc<Cell>,
        access: Access,
        snapshot: &Snapshot,
        now: Timestamp,
    ) -> Result<Backend, Refusal> {
        let dialect: Box<dyn Dialect> = match &cell.external {
            None => Box::new(OwnCell::new(cell.id, access, snapshot, now)?),
            Some(settings) => Box::new(ExternalCache::new(settings, access, snapshot)),
        };
        let upstream = self.upstream(cell)?;
        Ok(Backend { id: cell.id, dialect, tenancy: upstream.tenancy(&access.tenant.name), upstream })
    }

    fn upstream(&self, cell: &Arc<Cell>) -> Result<Rc<Upstream>, Refusal> {
        let mut upstreams = self.upstreams.borrow_mut();
        if let Some(upstream) = upstreams.get(&cell.id).filter(|upstream| upstream.leads_to(cell)) {
            return Ok(upstream.clone());
        }
        let upstream = Upstream::new(cell, &self.connector)
            .map_err(|error| Refusal::unavailable(format!("cell {} cannot be used: {error:#}", cell.id)))?;
        upstreams.insert(cell.id, upstream.clone());
        Ok(upstream)
    }

    /// Lets go of cells that are gone or elsewhere, and hangs up on those whose certificate was revoked.
    pub fn forget_outdated(&self, snapshot: &Snapshot) {
        self.upstreams.borrow_mut().retain(|id, upstream| {
            upstream.tidy(snapshot);
            snapshot.cells.get(id).is_some_and(|cell| upstream.leads_to(cell))
        });
    }
}

/// One cell, as one caller reaches it for one tenant.
pub struct Backend {
    id: CellId,
    pub dialect: Box<dyn Dialect>,
    upstream: Rc<Upstream>,
    tenancy: Rc<Tenancy>,
}

impl Backend {
    pub fn id(&self) -> CellId {
        self.id
    }

    pub fn serves(&self, rpc: Rpc) -> bool {
        self.dialect.check_serves(rpc).is_ok()
    }

    /// A request of the router's own, with the backend's credential and no other header.
    pub fn own_request(&self, method: Method, path: Option<PathAndQuery>) -> Request<()> {
        let mut request = Request::new(());
        *request.method_mut() = method;
        *request.uri_mut() = self.upstream.uri(path);
        *request.version_mut() = Version::HTTP_2;
        self.dialect.add_credential(request.headers_mut());
        request
    }

    /// A client's request as the backend gets it. Only what a cache needs is passed on, so no header can carry the
    /// client's credential.
    pub fn relayed_request(&self, rpc: Rpc, head: &Parts, peer: IpAddr) -> Request<()> {
        let mut request = self.own_request(head.method.clone(), head.uri.path_and_query().cloned());
        let headers = request.headers_mut();
        for (name, value) in head.headers.iter().filter(|(name, _)| is_passed_on(name, rpc)) {
            headers.insert(name.clone(), value.clone());
        }
        if rpc.is_grpc() {
            // Never the client's: HTTP/2 refuses any other value, which would count as the cell's fault.
            headers.insert(TE, HeaderValue::from_static("trailers"));
        }
        self.dialect.add_context(headers, &head.headers, peer);
        request
    }

    /// Sends a request's head. `is_whole` says that no body follows.
    pub async fn send(&self, traffic: Traffic, request: Request<()>, is_whole: bool) -> Result<Sent, Failure> {
        self.upstream.send(&self.tenancy, traffic, request, is_whole).await
    }

    /// Says that a call has moved much data, so that the tenant's next calls leave the shared connection.
    pub fn note_bulk(&self) {
        self.tenancy.note_bulk();
    }

    /// What is left of the time that an answer took, once the network's own round trip is taken off.
    pub fn beyond_round_trip(&self, answered_in: Duration) -> Duration {
        self.upstream.beyond_round_trip(answered_in)
    }

    /// For topology's judgement of the cell's health.
    pub fn count_call(&self, is_cells_fault: bool) {
        self.upstream.statistics.count(is_cells_fault);
    }

    /// How long ago it announced a restart by closing a connection in good order.
    pub fn since_goodbye(&self) -> Option<Duration> {
        self.upstream.since_goodbye()
    }

    /// What a client is told when the backend gives no answer.
    pub fn unavailable(&self, why: &str) -> Refusal {
        Refusal::unavailable(format!("cell {}, which holds this instance, is not available: {why}", self.id))
    }
}

fn is_passed_on(name: &HeaderName, rpc: Rpc) -> bool {
    if rpc.is_grpc() {
        *name == CONTENT_TYPE || *name == request_metadata::HEADER || *name == trace::PARENT || name == "grpc-encoding"
    } else {
        http_route::is_passed_on(name) || *name == trace::PARENT
    }
}
