//! ClaimService.
//!
//! Topology's own claims are read from the records themselves. They are unique because a record changes only under the
//! database's version, and they follow their tenant because they are never stored apart from it.

use cellgate_model::{CellId, Role, Tenant, wire::cell_field};
use cellgate_proto::v1::{
    Claim, CreateClaimRequest, DestroyClaimRequest, Empty, GetClaimRequest, GetOwnerRequest, Owner, Pair,
    claim_service_server::ClaimService,
};
use tonic::{Request, Response, Status};

use super::Registry;
use crate::{
    caller::{Answer, Caller},
    state::{State, login, no_such_cell},
};

const TENANT: &str = "tenant";
const ROUTE: &str = "route";
const LOGIN: &str = "login";
const KEY: &str = "key";
const PAIRS_PER_CALL: usize = 100;

/// Also for the resource ids of metadata.
pub fn check_text(what: &str, text: &str, max_bytes: usize) -> Result<(), Status> {
    if (1..=max_bytes).contains(&text.len()) && !text.chars().any(char::is_control) {
        return Ok(());
    }
    Err(Status::invalid_argument(format!("{what} must have 1 to {max_bytes} bytes, and no control characters")))
}

fn check(bucket: &str, name: &str) -> Result<(), Status> {
    check_text("a bucket", bucket, 64).and_then(|()| check_text("an id or a value", name, 512))
}

fn checked(owner: &Option<Owner>) -> Result<&Owner, Status> {
    let owner = owner.as_ref().ok_or_else(|| Status::invalid_argument("the owner is missing"))?;
    check(&owner.bucket, &owner.id).map(|()| owner)
}

fn check_writable(bucket: &str) -> Result<(), Status> {
    match [TENANT, ROUTE, LOGIN, KEY].contains(&bucket) {
        true => Err(Status::permission_denied(format!(
            "the bucket {bucket:?} is topology's own: edit config.toml, or use `cellgate key`"
        ))),
        false => Ok(()),
    }
}

fn pair(bucket: &str, value: &str) -> Pair {
    Pair { bucket: bucket.into(), value: value.into() }
}

fn claim_of(tenant: &Tenant, pairs: Vec<Pair>) -> Claim {
    Claim {
        owner: Some(Owner { bucket: TENANT.into(), id: tenant.name.to_string() }),
        cell: cell_field(tenant.placement.owner),
        pairs,
    }
}

fn all_pairs(state: &State, tenant: &Tenant) -> Vec<Pair> {
    let mut pairs = vec![pair(ROUTE, tenant.name.as_str())];
    pairs.extend(tenant.aliases.iter().map(|alias| pair(ROUTE, alias.as_str())));
    for key in state.snapshot.keys.values().filter(|key| key.tenants.contains(&tenant.name)) {
        pairs.push(pair(LOGIN, &login(&key.account, &tenant.name)));
        // A key for several tenants belongs to the first.
        if key.tenants.first() == Some(&tenant.name) {
            pairs.push(pair(KEY, &key.id));
        }
    }
    pairs.sort_by(|a, b| (&a.bucket, &a.value).cmp(&(&b.bucket, &b.value)));
    pairs.dedup();
    pairs
}

fn found(claim: Option<Claim>) -> Answer<Claim> {
    claim.map(Response::new).ok_or_else(|| Status::not_found("there is no such claim"))
}

#[tonic::async_trait]
impl ClaimService for Registry {
    async fn create_claim(&self, request: Request<CreateClaimRequest>) -> Answer<Claim> {
        let cell = Caller::of(&request)?.acting_for(CellId::new(request.get_ref().cell))?;
        let owner = checked(&request.get_ref().owner)?;
        let pairs = &request.get_ref().pairs;
        check_writable(&owner.bucket)?;
        if !(1..=PAIRS_PER_CALL).contains(&pairs.len()) {
            return Err(Status::invalid_argument(format!("a call claims 1 to {PAIRS_PER_CALL} pairs")));
        }
        pairs
            .iter()
            .try_for_each(|pair| check(&pair.bucket, &pair.value).and_then(|()| check_writable(&pair.bucket)))?;
        if !self.authority.state().snapshot.cells.contains_key(&cell) {
            return Err(no_such_cell(cell).into());
        }
        self.authority.database.create_claim(owner, cell, pairs).await?;
        Ok(Response::new(Claim { owner: Some(owner.clone()), cell: cell.get(), pairs: pairs.clone() }))
    }

    async fn get_claim(&self, request: Request<GetClaimRequest>) -> Answer<Claim> {
        let caller = Caller::of(&request)?;
        let owner = checked(&request.get_ref().owner)?;
        if owner.bucket != TENANT {
            return found(self.authority.database.claim_of_owner(owner).await?);
        }
        let state = self.authority.state();
        let tenant = state.snapshot.tenants.get(owner.id.as_str()).filter(|tenant| caller.may_see(tenant));
        found(tenant.map(|tenant| claim_of(tenant, all_pairs(&state, tenant))))
    }

    async fn get_owner(&self, request: Request<GetOwnerRequest>) -> Answer<Claim> {
        let caller = Caller::of(&request)?;
        let pair = request.into_inner().pair.ok_or_else(|| Status::invalid_argument("the pair is missing"))?;
        check(&pair.bucket, &pair.value)?;
        let state = self.authority.state();
        let snapshot = &state.snapshot;
        let tenant = match pair.bucket.as_str() {
            ROUTE => snapshot.tenant(&pair.value),
            LOGIN => state.tenant_of_login(&pair.value),
            KEY => snapshot.keys.get(&pair.value).and_then(|key| snapshot.tenants.get(key.tenants.first()?)),
            _ => return found(self.authority.database.claim_of_pair(&pair).await?),
        };
        found(tenant.filter(|tenant| caller.may_see(tenant)).map(|tenant| claim_of(tenant, vec![pair.clone()])))
    }

    async fn destroy_claim(&self, request: Request<DestroyClaimRequest>) -> Answer<Empty> {
        let caller = Caller::of(&request)?;
        let owner = checked(&request.get_ref().owner)?;
        let only_of = if caller.role == Role::Admin { None } else { Some(caller.acting_for(None)?) };
        check_writable(&owner.bucket)?;
        self.authority.database.destroy_claim(owner, only_of).await?;
        Ok(Response::new(Empty {}))
    }
}
