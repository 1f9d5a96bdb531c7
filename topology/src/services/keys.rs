//! Creates, revokes and lists API keys.

use std::time::Duration;

use cellgate_model::{
    AccountName, Key, Record, Revocation, Rights, TenantName, Timestamp, key,
    wire::{optional_time, time_field},
};
use cellgate_net::random;
use cellgate_proto::{
    Refusal,
    v1::{self, CreateKeyRequest, CreateKeyResponse, KeyInfo},
};
use tonic::Status;

use crate::{
    authority::Authority,
    reconcile::secrets::KEY_REVOCATION_KEPT,
    state::{Draft, State},
};

const MAX_TENANTS_PER_KEY: usize = 1000;
/// A tenant that was only just written to config.toml is in force within this time.
const EDIT_LAG: Duration = Duration::from_secs(2);

pub async fn create(authority: &Authority, request: CreateKeyRequest) -> Result<CreateKeyResponse, Status> {
    let account: AccountName = request.account.parse().map_err(Refusal::from)?;
    let rights = Rights::from_bits(request.rights);
    let allowed = if request.all_tenants { 0..=0 } else { 1..=MAX_TENANTS_PER_KEY };
    if !allowed.contains(&request.tenants.len()) || rights == Rights::NONE {
        let rule = format!("a key needs a right, and either 1 to {MAX_TENANTS_PER_KEY} tenants or all of them");
        return Err(Status::invalid_argument(rule));
    }
    let created_at = Timestamp::now();
    let expires_at = optional_time(request.expires_at);
    if let Some(past) = expires_at.filter(|expiry| *expiry <= created_at) {
        return Err(Status::invalid_argument(format!("the key would have expired at {past}")));
    }
    await_tenants(authority, &request.tenants).await;
    let (id, text) = key::compose(&random::bytes());
    let add = |draft: &mut Draft| {
        let tenants = resolve_all(draft, &request.tenants)?;
        if draft.snapshot.keys.contains_key(&id) {
            return Err(Status::aborted("the new key's id is taken: try again"));
        }
        draft.put(Record::Key(Key {
            id: id.clone(),
            secret_sha256: key::hash(&text).to_vec().into(),
            account: account.clone(),
            tenants,
            all_tenants: request.all_tenants,
            rights,
            created_at,
            expires_at,
            revoked_at: None,
            revocation_seal: Default::default(),
        }));
        Ok(())
    };
    authority.change(add).await?;
    authority.await_routers().await;
    Ok(CreateKeyResponse { id, key: text })
}

async fn await_tenants(authority: &Authority, instances: &[String]) {
    let mut deltas = authority.subscribe();
    let all_known = async {
        while resolve_all(&authority.state(), instances).is_err() {
            let _ = deltas.recv().await;
        }
    };
    let _ = tokio::time::timeout(EDIT_LAG, all_known).await;
}

/// The tenants that have these instance names, in order, and each once.
fn resolve_all(state: &State, instances: &[String]) -> Result<Vec<TenantName>, Refusal> {
    let mut names = Vec::new();
    for instance in instances {
        let name = &state.find_tenant(instance)?.name;
        if !names.contains(name) {
            names.push(name.clone());
        }
    }
    Ok(names)
}

pub async fn revoke(authority: &Authority, id: &str) -> Result<(), Status> {
    let now = Timestamp::now();
    let revoke = |draft: &mut Draft| {
        let Some(key) = draft.snapshot.keys.get(id).cloned() else {
            return Err(Status::not_found("there is no key with this id: see `cellgate key list`"));
        };
        if key.revoked_at.is_none() {
            let revocation = Revocation::new(id.into(), now, Some(now + KEY_REVOCATION_KEPT));
            draft.put(Record::Key(Key { revoked_at: Some(now), ..Key::clone(&key) }));
            draft.put(Record::Revocation(revocation));
        }
        Ok(())
    };
    authority.change(revoke).await?;
    authority.await_routers().await;
    Ok(())
}

/// Every key, oldest first, without its hash.
pub async fn list(authority: &Authority) -> Result<Vec<KeyInfo>, Status> {
    authority.sync().await?;
    let last_used = authority.database.key_use().await?;
    let state = authority.state();
    let mut keys: Vec<&Key> = state.snapshot.keys.values().map(|key| &**key).collect();
    keys.sort_by_key(|key| (key.created_at, &key.id));
    let info = |key: &Key| KeyInfo {
        key: Some(v1::Key { secret_sha256: Default::default(), ..key.into() }),
        last_used_at: time_field(last_used.get(&key.id).copied()),
    };
    Ok(keys.into_iter().map(info).collect())
}
