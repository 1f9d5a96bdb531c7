//! One thread's connections to one cell.
//!
//! Tenants with little traffic share one, which saves system calls. A busy tenant gets one of its own, so that its
//! backlog and its megabytes never stand in a socket ahead of a neighbour's call, and only its own windows shrink.
//! A cell in the router's own process needs no connection.

use std::{
    cell::{Cell, RefCell},
    rc::Rc,
    sync::Arc,
    time::Duration,
};

use cellgate_model::{Snapshot, TenantName};
use cellgate_net::server::LocalClient;
use foldhash::HashMap;
use http::{
    Request, Uri,
    uri::{Authority, PathAndQuery, Scheme},
};

use super::{
    connector::Connector,
    lane::{Endpoint, Failure, Lane, Sent},
    stream::{PendingResponse, Sending},
};
use crate::statistics::CellStatistics;

/// The most calls that one tenant has on the shared connection.
const SHARED_CALLS: usize = 8;
/// Further busy tenants stay on the shared connection.
const MAX_OWN_CONNECTIONS: usize = 256;

/// What a call asks of a connection.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Traffic {
    /// It is small, or nothing is known of its size.
    Light,
    /// It moves much data.
    Bulk,
    /// It waits for an action. Thousands of these are open at once, and would shrink the windows of other calls.
    Execution,
}

/// One tenant's use of one upstream.
pub struct Tenancy {
    own: Rc<Lane>,
    shared_calls: Rc<Cell<usize>>,
    /// A call of unknown size has turned out to be bulk.
    was_bulky: Cell<bool>,
}

impl Tenancy {
    pub fn note_bulk(&self) {
        self.was_bulky.set(true);
    }
}

/// The way to one cell.
pub struct Upstream {
    pub statistics: Arc<CellStatistics>,
    cell: Arc<cellgate_model::Cell>,
    /// Set if the cell is in this process.
    local: Option<LocalClient>,
    endpoint: Rc<Endpoint>,
    scheme: Scheme,
    authority: Authority,
    shared: Rc<Lane>,
    executions: Rc<Lane>,
    tenants: RefCell<HashMap<TenantName, Rc<Tenancy>>>,
}

impl Upstream {
    pub fn new(cell: &Arc<cellgate_model::Cell>, connector: &Connector) -> anyhow::Result<Rc<Self>> {
        let endpoint = Endpoint::new(connector.dialer(cell)?, connector.windows.clone());
        Ok(Rc::new(Self {
            statistics: connector.statistics.of_cell(cell.id),
            cell: cell.clone(),
            local: connector.local_client(cell),
            scheme: if cell.address.plaintext { Scheme::HTTP } else { Scheme::HTTPS },
            authority: cell.address.to_string().parse()?,
            shared: Lane::new(&endpoint, None),
            executions: Lane::new(&endpoint, None),
            tenants: RefCell::default(),
            endpoint,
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
        match &self.local {
            // Calls wait for it while it opens its store, as they do for any cell that restarts.
            Some(client) => (!client.is_open()).then_some(Duration::ZERO),
            None => self.endpoint.since_goodbye(),
        }
    }

    /// What is left of the time that an answer took, once the network's own round trip is taken off.
    pub fn beyond_round_trip(&self, answered_in: Duration) -> Duration {
        self.endpoint.beyond_round_trip(answered_in)
    }

    pub fn tenancy(&self, tenant: &TenantName) -> Rc<Tenancy> {
        let new = || {
            let own = Lane::new(&self.endpoint, Some(tenant.clone()));
            Rc::new(Tenancy { own, shared_calls: Rc::default(), was_bulky: false.into() })
        };
        self.tenants.borrow_mut().entry(tenant.clone()).or_insert_with(new).clone()
    }

    /// Hangs up if the cell's certificate was revoked, and forgets the tenants that have no use for it just now.
    pub fn tidy(&self, snapshot: &Snapshot) {
        self.shared.hang_up_if_revoked(snapshot);
        self.executions.hang_up_if_revoked(snapshot);
        self.tenants.borrow_mut().retain(|_, tenancy| {
            tenancy.own.hang_up_if_revoked(snapshot);
            tenancy.own.is_in_use() || Rc::strong_count(tenancy) > 1
        });
    }

    pub async fn send(
        &self,
        tenancy: &Tenancy,
        traffic: Traffic,
        request: Request<()>,
        is_whole: bool,
    ) -> Result<Sent, Failure> {
        if let Some(client) = &self.local {
            return send_locally(client, request, is_whole);
        }
        let is_busy =
            traffic == Traffic::Bulk || tenancy.was_bulky.take() || tenancy.shared_calls.get() >= SHARED_CALLS;
        let may_connect = self.endpoint.connections() < MAX_OWN_CONNECTIONS;
        if traffic == Traffic::Execution {
            self.executions.send(request, is_whole, None).await
        } else if tenancy.own.is_in_use() || (is_busy && may_connect) {
            tenancy.own.send(request, is_whole, None).await
        } else {
            self.shared.send(request, is_whole, Some(&tenancy.shared_calls)).await
        }
    }
}

fn send_locally(client: &LocalClient, request: Request<()>, is_whole: bool) -> Result<Sent, Failure> {
    let closed = || Failure::Unreachable("it is starting or stopping".into());
    let (response, body) = client.send(request, is_whole).ok_or_else(closed)?;
    Ok(Sent { response: PendingResponse::Local(response), body: Sending::Local(body), open_call: None })
}
