//! Who gets which answer: from a caller and an instance name to a cell and a token for it.

use std::{rc::Rc, sync::Arc};

use cellgate_model::{
    CellId, Rights, Rpc, TenantName, access,
    time::{self, Millis},
    token::{self, Claims},
};
use cellgate_proto::{
    Refusal,
    v1::{Cell, Tenant},
};
use http::HeaderValue;

use crate::{
    auth::{Caller, Credential},
    flight::Flight,
    relay::Upstream,
    tenants::TenantState,
    worker::Worker,
};

/// One caller's access to one tenant. It is decided once, and kept until the snapshot changes or its tokens age.
pub struct Route {
    pub tenant: TenantName,
    pub record: Arc<Tenant>,
    pub state: Arc<TenantState>,
    pub rights: Rights,
    pub credential: Rc<Credential>,
    pub good_until: Millis,
    pub owner: Result<Target, Refusal>,
    replica: Option<Target>,
    /// The tenant's other cells, which may hold operations from when they owned it.
    others: Vec<Target>,
}

pub struct Target {
    pub cell: Arc<Cell>,
    pub upstream: Rc<Upstream>,
    /// The cell's salted token or, for an external cell, its own credential.
    pub credential: Option<HeaderValue>,
}

impl Route {
    /// The checks stand in the order of the table in docs/security.md.
    pub fn decide(
        worker: &Worker,
        flight: &Flight,
        caller: Result<Rc<Caller>, Refusal>,
        instance: &str,
    ) -> Result<Rc<Self>, Refusal> {
        let snapshot =
            caller.as_ref().map_or_else(|_| worker.router.snapshots.load(), |caller| caller.snapshot.clone());
        let credential = caller.as_ref().ok().map(|caller| &caller.credential);
        let tenant = snapshot.resolve(instance).inspect_err(|_| flight.set_unresolved(instance, credential))?;
        let record = snapshot.tenants.get(&tenant);
        let state = worker.router.tenants.open(&tenant, record.map(|record| &**record));
        flight.set_tenant(&tenant, &state, credential);

        let caller = caller?;
        let rights = match caller.is_anonymous() {
            true => Rights::from_bits(record.map_or(0, |record| record.anonymous_rights)),
            false => caller.rights_on(tenant.as_str()),
        };
        if caller.is_anonymous() && rights == Rights::NONE {
            return Err(Refusal::unauthenticated(
                "a credential is needed: send the header \"authorization: Bearer KEY\", or the key as a Basic password",
            ));
        }
        if tenant.is_system() {
            return Err(access::system_is_reserved());
        }
        let Some(record) = record.filter(|_| rights != Rights::NONE).cloned() else {
            flight.set_uncovered();
            return Err(access::not_covered());
        };

        let now = time::now();
        let target = |id: CellId| Target::new(worker, &caller, &record, rights, id, now);
        let is_near = |id: &CellId| {
            snapshot
                .cells
                .get(id)
                .is_some_and(|cell| Some(&cell.region) == worker.router.region.as_ref() && cell.is_up())
        };
        let placed = record.placed();
        let replica =
            placed.replicas.iter().find(|id| is_near(id) && !is_near(&placed.owner)).and_then(|id| target(*id).ok());
        let owner = target(placed.owner);
        let others = placed.cells().filter(|id| record.execute && *id != placed.owner);
        let others = others.filter_map(|id| target(id).ok()).filter(|other| other.cell.external.is_none()).collect();
        if let Some(key) = &caller.credential.key_id {
            worker.router.sightings.saw_key(key);
        }
        // Far sooner than the tokens expire, which leaves room for clocks that differ, and tells topology of the key's use.
        let good_until = now + time::MINUTE;
        let route = Rc::new(Self {
            tenant,
            record,
            state,
            rights,
            credential: caller.credential.clone(),
            good_until,
            owner,
            replica,
            others,
        });
        caller.remember_route(instance, &route);
        Ok(route)
    }

    /// The cell to try before the owner: a near replica, or the one that began the call's operation.
    pub fn detour(&self, rpc: Rpc, begun_on: Option<CellId>) -> Option<&Target> {
        match begun_on {
            Some(id) => self.others.iter().find(|other| other.cell.id == id),
            None => self.replica.as_ref().filter(|_| rpc.is_fetch()),
        }
    }
}

impl Target {
    fn new(
        worker: &Worker,
        caller: &Caller,
        record: &Tenant,
        rights: Rights,
        id: CellId,
        now: Millis,
    ) -> Result<Self, Refusal> {
        let snapshot = &caller.snapshot;
        let cell = snapshot
            .cells
            .get(&id)
            .ok_or_else(|| Refusal::unavailable("topology has no cell to place this instance on"))?;
        if cell.orphaned && record.placed().home == id {
            return Err(Refusal::unavailable(format!(
                "cell {id} is orphaned, and no other cell can take this instance"
            )));
        }
        let text = match &cell.external {
            Some(external) => {
                external.credentials.as_ref().map(|credentials| credentials.authorization.clone()).unwrap_or_default()
            }
            None => {
                let epoch = snapshot.secrets.active;
                let master = snapshot
                    .secret(epoch, now)
                    .ok_or_else(|| Refusal::unavailable("the router has no secret to sign with"))?;
                let claims = Claims {
                    cell: id,
                    epoch,
                    tenant: record.name.clone(),
                    generation: record.placed().generation,
                    account: caller.credential.account.to_string(),
                    rights: rights.bits(),
                    expires_at: now + token::LIFETIME,
                    credential_ids: caller.credential.ids.clone(),
                    holder: 0,
                };
                claims.sign(&master.cell_key(epoch, id))
            }
        };
        let credential = HeaderValue::try_from(text).ok().filter(|value| !value.is_empty());
        Ok(Self { cell: cell.clone(), upstream: worker.upstreams.open(&worker.router, cell)?, credential })
    }
}
