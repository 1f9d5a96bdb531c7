//! Whom a call to the catalog is made for, and which tenants it may reach.

use std::{collections::BTreeMap, sync::Arc};

use cellgate_model::{AccountName, Rights, Role, Tenant, TenantName, Timestamp, access, catalog::CALLER_HEADER};
use cellgate_proto::v1;
use prost::Message;
use tonic::{Request, Status};

use crate::{caller::Caller, state::State};

/// An admin, or a client whose call a router passes on.
pub struct Requester {
    pub account: AccountName,
    scope: Scope,
}

enum Scope {
    /// An admin certificate may do everything.
    Cluster,
    /// The rights of a key for all tenants.
    AllTenants(Rights),
    /// A client's rights, by tenant.
    Tenants(BTreeMap<String, Rights>),
}

impl Requester {
    pub fn of<T>(request: &Request<T>) -> Result<Self, Status> {
        let caller = Caller::of(request)?;
        if caller.role == Role::Admin {
            return Ok(Self { account: AccountName::lossy(&caller.certificate.name), scope: Scope::Cluster });
        }
        caller.require(Role::Router)?;
        let header = request.metadata().get_bin(CALLER_HEADER).and_then(|value| value.to_bytes().ok());
        let client = header.and_then(|bytes| v1::Caller::decode(bytes).ok()).unwrap_or_default();
        let rights = client.rights.into_iter().map(|(tenant, bits)| (tenant, Rights::from_bits(bits))).collect();
        let scope = match Rights::from_bits(client.rights_on_all) {
            Rights::NONE => Scope::Tenants(rights),
            on_all => Scope::AllTenants(on_all),
        };
        Ok(Self { account: AccountName::lossy(&client.account), scope })
    }

    /// Whether it administers the cluster as a whole, with what belongs to no tenant.
    pub fn administers_all(&self) -> bool {
        match self.scope {
            Scope::Cluster => true,
            Scope::AllTenants(rights) => rights.has_any(Rights::ADMIN),
            Scope::Tenants(_) => false,
        }
    }

    fn rights_on(&self, state: &State, tenant: &TenantName) -> Option<Rights> {
        match &self.scope {
            Scope::Cluster => Some(Rights::ALL),
            Scope::AllTenants(rights) => Some(
                state.snapshot.tenants.get(tenant).map_or(*rights, |tenant| tenant.narrow(*rights, Timestamp::now())),
            ),
            Scope::Tenants(rights) => rights.get(tenant.as_str()).copied(),
        }
    }

    /// Rights are checked first, so that the answer does not tell whether another's tenant exists.
    pub fn tenant(&self, state: &State, instance: &str, needed: Rights) -> Result<Arc<Tenant>, Status> {
        let name = state.snapshot.resolve(instance)?;
        let rights = self.rights_on(state, &name).ok_or_else(access::not_covered)?;
        if rights & needed != needed {
            return Err(Status::permission_denied(format!("this needs the rights {needed} on {name}")));
        }
        Ok(state.find_tenant(instance)?.clone())
    }

    /// The tenants that are named or, if none is, all on which the requester has the right.
    pub fn tenants(&self, state: &State, named: &[String], needed: Rights) -> Result<Vec<Arc<Tenant>>, Status> {
        let mut tenants: Vec<_> = if named.is_empty() {
            let is_allowed =
                |tenant: &Tenant| self.rights_on(state, &tenant.name).is_some_and(|rights| rights.has_any(needed));
            state.snapshot.tenants.values().filter(|tenant| is_allowed(tenant)).cloned().collect()
        } else {
            named.iter().map(|instance| self.tenant(state, instance, needed)).collect::<Result<_, _>>()?
        };
        if tenants.is_empty() && !matches!(self.scope, Scope::Cluster) {
            return Err(Status::permission_denied(format!("this credential has the right {needed} on no tenant")));
        }
        tenants.sort_by(|a, b| a.name.cmp(&b.name));
        tenants.dedup();
        Ok(tenants)
    }
}
