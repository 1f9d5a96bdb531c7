//! Decides a route. This is a pure function of the snapshot, the caller and the tenant's name.

use std::sync::Arc;

use cellgate_model::{Cell, CellId, Rights, Snapshot, Tenant, TenantName, access};
use cellgate_proto::Refusal;

use crate::auth::Caller;

/// The cells that may serve one caller's calls on one tenant.
pub struct Resolution {
    pub tenant: Arc<Tenant>,
    pub rights: Rights,
    /// A tenant without a usable cell still has a route, since the router answers some calls itself.
    pub owner: Result<Arc<Cell>, Refusal>,
    /// One in the router's region, if the owner is not.
    pub replica: Option<Arc<Cell>>,
    /// The tenant's other cells, which may hold operations from when they owned it.
    pub earlier_owners: Vec<Arc<Cell>>,
}

/// Why a caller gets no route.
#[derive(Debug)]
pub enum Denial {
    /// The credential is valid, but not for this tenant. The answer must not tell whether the tenant exists.
    NotCovered,
    Refused(Refusal),
}

impl From<Denial> for Refusal {
    fn from(denial: Denial) -> Self {
        match denial {
            Denial::NotCovered => access::not_covered(),
            Denial::Refused(refusal) => refusal,
        }
    }
}

/// The checks stand in the order of the table in docs/security.md. `region` is the router's.
pub fn resolve(
    snapshot: &Snapshot,
    caller: &Caller,
    name: &TenantName,
    region: Option<&str>,
) -> Result<Resolution, Denial> {
    let tenant = snapshot.tenants.get(name);
    let rights = match caller.is_anonymous() {
        true => tenant.map_or(Rights::NONE, |tenant| tenant.anonymous_rights),
        false => caller.rights_on(name),
    };
    if caller.is_anonymous() && rights == Rights::NONE {
        return Err(Denial::Refused(Refusal::unauthenticated(
            "a credential is needed: send the header \"authorization: Bearer KEY\", or the key as a Basic password",
        )));
    }
    if name.is_system() {
        return Err(Denial::Refused(access::system_is_reserved()));
    }
    let tenant = tenant.filter(|_| rights != Rights::NONE).ok_or(Denial::NotCovered)?;

    let placement = &tenant.placement;
    let usable = |id| usable_cell(snapshot, tenant, Some(id)).ok();
    let is_near = |id: CellId| {
        snapshot.cells.get(&id).is_some_and(|cell| region.is_some() && cell.region.as_deref() == region && cell.is_up())
    };
    let replica = match placement.owner.is_some_and(is_near) {
        true => None,
        false => placement.replicas.iter().copied().find(|id| is_near(*id)).and_then(usable),
    };
    let earlier_owners = match tenant.execute {
        true => placement.cells().filter(|id| !placement.is_owner(*id)).filter_map(usable).collect(),
        false => Vec::new(),
    };
    let owner = usable_cell(snapshot, tenant, placement.owner);
    Ok(Resolution { tenant: tenant.clone(), rights, owner, replica, earlier_owners })
}

fn usable_cell(snapshot: &Snapshot, tenant: &Tenant, id: Option<CellId>) -> Result<Arc<Cell>, Refusal> {
    let Some(cell) = id.and_then(|id| snapshot.cells.get(&id)) else {
        return Err(Refusal::unavailable("topology has no cell to place this instance on"));
    };
    if cell.orphaned && tenant.placement.home == id {
        let id = cell.id;
        return Err(Refusal::unavailable(format!("cell {id} is orphaned, and no other cell can take this instance")));
    }
    Ok(cell.clone())
}

#[cfg(test)]
mod tests {
    use cellgate_model::{AccountName, Address, CertificateAccount, Health, Placement, Record};
    use tonic::Code;

    use super::*;

    fn name(text: &str) -> TenantName {
        text.parse().unwrap()
    }

    /// Cell 1 in "us" owns every tenant. Cell 2 in "eu" is a replica, and so is cell 3 in "asia", which is down.
    fn snapshot() -> Snapshot {
        let mut snapshot = Snapshot::default();
        let ids = [1, 2, 3].map(|number| CellId::new(number).unwrap());
        let address = Address { host: "cell".into(), port: 1, plaintext: false };
        for (id, region, health) in
            [(ids[0], "us", Health::Up), (ids[1], "eu", Health::Up), (ids[2], "asia", Health::Silent)]
        {
            snapshot.put(Record::Cell(Cell { region: Some(region.into()), health, ..Cell::new(id, address.clone()) }));
        }
        let placement = Placement { owner: Some(ids[0]), replicas: ids[1..].to_vec(), ..Placement::default() };
        for (tenant, anonymous_rights) in
            [("spoke-own", Rights::NONE), ("spoke-other", Rights::NONE), ("spoke-open", Rights::READ)]
        {
            let tenant = Tenant { anonymous_rights, placement: placement.clone(), ..Tenant::new(name(tenant)) };
            snapshot.put(Record::Tenant(tenant));
        }
        snapshot
    }

    fn member() -> Caller {
        Caller::of_certificate(&CertificateAccount {
            subject: "ci".into(),
            account: AccountName::lossy("ci"),
            tenants: vec![name("spoke-own"), name("spoke-gone"), name("system")],
            rights: Rights::WRITE,
        })
    }

    #[test]
    fn no_answer_tells_whether_a_tenant_exists() {
        let not_covered = Err(None);
        for (caller, tenant, expected) in [
            (member(), "spoke-own", Ok(Rights::WRITE)),
            (member(), "spoke-other", not_covered),
            (member(), "spoke-absent", not_covered),
            (member(), "spoke-gone", not_covered),
            (member(), "spoke-open", not_covered),
            (member(), "system", Err(Some(Code::PermissionDenied))),
            (Caller::anonymous(), "spoke-open", Ok(Rights::READ)),
            (Caller::anonymous(), "spoke-own", Err(Some(Code::Unauthenticated))),
            (Caller::anonymous(), "spoke-absent", Err(Some(Code::Unauthenticated))),
        ] {
            let outcome = match resolve(&snapshot(), &caller, &name(tenant), None) {
                Ok(resolution) => Ok(resolution.rights),
                Err(Denial::NotCovered) => not_covered,
                Err(Denial::Refused(refusal)) => Err(Some(refusal.code)),
            };
            assert_eq!(outcome, expected, "{} on {tenant}", caller.credential.account);
        }
    }

    #[test]
    fn a_replica_is_used_only_if_it_is_up_and_nearer_than_the_owner() {
        for (region, expected) in [(Some("eu"), Some(2)), (Some("us"), None), (Some("asia"), None), (None, None)] {
            let resolution = resolve(&snapshot(), &member(), &name("spoke-own"), region).unwrap();
            assert_eq!(resolution.replica.map(|cell| cell.id.get()), expected, "{region:?}");
            assert_eq!(resolution.owner.unwrap().id.get(), 1);
        }
    }
}
