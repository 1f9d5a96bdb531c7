//! Who gets which answer: from a caller and an instance name to the backends that may serve the call.

mod resolve;

use std::{rc::Rc, sync::Arc};

use cellgate_model::{CellId, Rights, Rpc, Snapshot, Tenant, TenantName, Timestamp};
use cellgate_proto::Refusal;

pub use self::resolve::{Denial, Resolution, resolve};
use crate::{
    auth::Credential,
    backend::{Access, Backend, Backends},
    tenants::TenantState,
};

/// One caller's access to one tenant, under one snapshot.
pub struct Route {
    pub tenant: Arc<Tenant>,
    pub state: Arc<TenantState>,
    pub rights: Rights,
    pub credential: Rc<Credential>,
    owner: Result<Rc<Backend>, Refusal>,
    replica: Option<Rc<Backend>>,
    earlier_owners: Vec<Rc<Backend>>,
}

impl Route {
    /// Makes a backend, with a credential for this caller, of each cell that was resolved.
    pub fn bind(
        resolution: Resolution,
        credential: Rc<Credential>,
        state: Arc<TenantState>,
        backends: &Backends,
        snapshot: &Snapshot,
        now: Timestamp,
    ) -> Self {
        let Resolution { tenant, rights, owner, replica, earlier_owners } = resolution;
        let access = Access { tenant: &tenant, credential: &credential, rights };
        let open = |cell| backends.open(&cell, access, snapshot, now).map(Rc::new);
        Self {
            owner: owner.and_then(open),
            replica: replica.and_then(|cell| open(cell).ok()),
            earlier_owners: earlier_owners.into_iter().filter_map(|cell| open(cell).ok()).collect(),
            tenant,
            state,
            rights,
            credential,
        }
    }

    pub fn owner(&self) -> Result<&Rc<Backend>, Refusal> {
        self.owner.as_ref().map_err(Refusal::clone)
    }

    /// The backend to try before the owner: a near replica, or the cell that began the call's operation.
    pub fn detour(&self, rpc: Rpc, operation_cell: Option<CellId>) -> Option<&Rc<Backend>> {
        match operation_cell {
            Some(id) => self.earlier_owners.iter().find(|backend| backend.id() == id && backend.serves(rpc)),
            None => self.replica.as_ref().filter(|_| rpc.is_fetch()),
        }
    }

    /// Whether topology has given the tenant to another cell since this route was decided.
    pub fn has_moved(&self, latest: &Snapshot) -> bool {
        let record = latest.tenants.get(&self.tenant.name);
        record.is_some_and(|record| record.placement.generation != self.tenant.placement.generation)
    }
}

/// A call that gets no route, with what its record should say.
pub struct Rejection {
    pub denial: Denial,
    pub subject: Unrouted,
}

/// As much as is known of who called for what, where there is no route.
pub struct Unrouted {
    pub named: Named,
    pub credential: Option<Rc<Credential>>,
}

/// The instance that a call without a route named.
pub enum Named {
    Nothing,
    /// A name that no tenant could have, cut to a bounded length.
    Invalid(String),
    /// The tenant need not exist.
    Tenant(TenantName, Arc<TenantState>),
}
