//! Who may see the page, and how much of it.

use std::{net::SocketAddr, sync::Arc};

use cellgate_model::{Key, Rights, Snapshot, TenantName, Timestamp, key, status::Status};
use cellgate_net::{secret_in, server::Incoming};
use cellgate_proto::Refusal;
use foldhash::HashSet;
use http::{
    Request,
    header::{AUTHORIZATION, HOST},
    uri::Authority,
};

/// Someone who may see the page.
pub enum Viewer {
    /// Someone on topology's own host.
    Local,
    /// The holder of a key with the right `admin`, which is a right over the key's tenants only.
    Admin(Arc<Key>),
}

/// A local connection is not enough: it may be a proxy's, or a browser's that a foreign site has pointed here by DNS.
fn is_local(request: &Request<Incoming>, peer: SocketAddr) -> bool {
    let named = request.headers().get(HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
    let names_loopback = request
        .uri()
        .authority()
        .or(named.as_ref())
        .is_some_and(|authority| cellgate_model::is_loopback(authority.host()));
    let is_relayed =
        ["forwarded", "via", "x-forwarded-for", "x-real-ip"].iter().any(|name| request.headers().contains_key(*name));
    peer.ip().to_canonical().is_loopback() && names_loopback && !is_relayed
}

impl Viewer {
    pub fn of(request: &Request<Incoming>, peer: SocketAddr, snapshot: &Snapshot) -> Result<Self, Refusal> {
        if is_local(request, peer) {
            return Ok(Self::Local);
        }
        let secret = request.headers().get(AUTHORIZATION).and_then(secret_in).unwrap_or_default();
        let key = key::id_of(&secret).and_then(|id| snapshot.keys.get(id)).filter(|key| {
            key.matches(&secret)
                && key.revoked_at.is_none()
                && !Timestamp::now().has_reached(key.expires_at)
                && key.rights.has_any(Rights::ADMIN)
        });
        // Not 403 for a lesser key: after that a browser would never ask for another.
        let needed = "from another host this page needs a live key with the right admin, as password or Bearer token";
        key.cloned().map(Self::Admin).ok_or_else(|| Refusal::unauthenticated(needed))
    }

    pub fn may_see(&self, tenant: &str) -> bool {
        match self {
            Self::Local => true,
            Self::Admin(key) => key.covers(tenant),
        }
    }

    /// Leaves out whatever could tell of tenants that the viewer does not administer.
    pub fn narrow(&self, status: Status) -> Status {
        if status.tenants.iter().all(|tenant| self.may_see(&tenant.name)) {
            return status;
        }
        let mut status = keep_tenants(status, |tenant| self.may_see(tenant));
        for cell in &mut status.cells {
            cell.tenants = status.tenants.iter().filter(|tenant| tenant.cell == cell.id).count() as u64;
        }
        // An error quotes the file.
        status.config.error = None;
        status.config.warnings.clear();
        status
    }
}

/// Only some tenants, and the cells that they use.
pub fn keep_tenants(mut status: Status, is_kept: impl Fn(&str) -> bool) -> Status {
    status.tenants.retain(|tenant| is_kept(&tenant.name));
    let used: HashSet<_> = status
        .tenants
        .iter()
        .flat_map(|tenant| {
            let others = tenant.moving_from.iter().chain(&tenant.moving_to).chain(&tenant.standby);
            others.chain(&tenant.replicas).chain([&tenant.cell]).copied()
        })
        .collect();
    status.cells.retain(|cell| used.contains(&cell.id));
    if !is_kept(TenantName::DEFAULT) {
        status.default_callers.clear();
    }
    status
}
