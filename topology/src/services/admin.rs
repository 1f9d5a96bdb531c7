//! AdminService.

use std::{path::Path, sync::Arc};

use cellgate_config::{Config, Problems};
use cellgate_model::{AccountName, CellId, Rights, Role, key, time};
use cellgate_net::random;
use cellgate_proto::{
    Refusal,
    v1::{
        Cell, CreateKeyRequest, CreateKeyResponse, Empty, GetStatusResponse, Key, KeyInfo, ListKeysResponse,
        PlanRequest, PlanResponse, PurgeTenantRequest, Revocation, RevokeIdentityRequest, RevokeKeyRequest,
        RotateSecretResponse, Tenant, Version, admin_service_server::AdminService, record::Kind,
    },
};
use tonic::{Request, Response, Status};

use super::Services;
use crate::{
    caller::{Answer, Caller},
    heartbeats::holds,
    reconcile::{self, placement, plan, secrets},
    state::{Draft, State},
    status,
};

const TENANTS_PER_KEY: usize = 1000;
/// A tenant that was only just written to config.toml is in force within this time.
const EDIT_LAG: std::time::Duration = std::time::Duration::from_secs(2);

fn as_admin<T>(request: Request<T>) -> Result<T, Status> {
    Caller::of(&request)?.require(Role::Admin).map(|()| request.into_inner())
}

pub fn find_tenant<'a>(state: &'a State, name: &str) -> Result<&'a Tenant, Status> {
    let name = state.shared.resolve(name)?;
    let absent = || {
        Status::not_found(format!(
            "there is no tenant \"{name}\" in config.toml: add it with `cellgate tenant add {name}`"
        ))
    };
    state.shared.tenants.get(&name).map(|tenant| &**tenant).ok_or_else(absent)
}

impl Services {
    async fn await_tenants(&self, names: &[String]) {
        let mut deltas = self.authority.subscribe();
        let known = async {
            while !names.iter().all(|name| self.authority.state().shared.tenant(name).is_some()) {
                let _ = deltas.recv().await;
            }
        };
        let _ = tokio::time::timeout(EDIT_LAG, known).await;
    }

    /// Has everybody accept a new epoch.
    async fn offer_epoch(&self) -> Result<(u32, Version), Status> {
        let epoch = self.authority.change(|draft| Ok(secrets::add_epoch(draft))).await?;
        let version = self.authority.state().shared.version.clone();
        self.authority.await_propagation(true).await;
        Ok((epoch, version))
    }

    /// A cell that topology does not hear may still be serving routers.
    fn cell_behind(&self, version: &Version) -> Option<CellId> {
        let state = self.authority.state();
        let may_serve =
            |cell: &&Arc<Cell>| !cell.orphaned && state.memos.get(&cell.id).is_some_and(|memo| !memo.left_cleanly);
        let is_behind = |id: &CellId| {
            self.authority.tracker.of_cell(*id).is_none_or(|heartbeat| !holds(&heartbeat.report.applied, version))
        };
        state.shared.cells.values().filter(may_serve).map(|cell| cell.id).filter(is_behind).min()
    }

    async fn sign_with(&self, epoch: u32) -> Result<u32, Status> {
        let activate = |draft: &mut Draft| {
            secrets::activate(draft, epoch, time::now() + secrets::OVERLAP);
            Ok(epoch)
        };
        self.authority.change(activate).await?;
        self.authority.await_propagation(true).await;
        Ok(epoch)
    }
}

#[tonic::async_trait]
impl AdminService for Services {
    async fn create_key(&self, request: Request<CreateKeyRequest>) -> Answer<CreateKeyResponse> {
        let CreateKeyRequest { account, tenants, rights, expires_at } = as_admin(request)?;
        account.parse::<AccountName>().map_err(Refusal::from)?;
        let (rights, created_at) = (Rights::from_bits(rights), time::now());
        if !(1..=TENANTS_PER_KEY).contains(&tenants.len()) || rights == Rights::NONE {
            return Err(Status::invalid_argument(format!("a key needs a right, and 1 to {TENANTS_PER_KEY} tenants")));
        }
        if time::has_passed(expires_at, created_at) {
            return Err(Status::invalid_argument(format!(
                "the key would have expired at {}",
                time::rfc3339(expires_at)
            )));
        }
        self.await_tenants(&tenants).await;
        let (id, text) = key::compose(&random::bytes());
        let create = |draft: &mut Draft| {
            let mut covered = Vec::new();
            for name in &tenants {
                let name = &find_tenant(draft, name)?.name;
                covered.extend((!covered.contains(name)).then(|| name.clone()));
            }
            if draft.shared.keys.contains_key(&id) {
                return Err(Status::aborted("the new key's id is taken: try again"));
            }
            let secret_sha256 = key::hash(&text).to_vec().into();
            let key = Key {
                id: id.clone(),
                secret_sha256,
                account: account.clone(),
                tenants: covered,
                rights: rights.bits(),
                created_at,
                expires_at,
                revoked_at: 0,
            };
            draft.put(Kind::Key(key));
            Ok(())
        };
        self.authority.change(create).await?;
        self.authority.await_propagation(false).await;
        Ok(Response::new(CreateKeyResponse { id, key: text }))
    }

    async fn revoke_key(&self, request: Request<RevokeKeyRequest>) -> Answer<Empty> {
        let (id, at) = (as_admin(request)?.id, time::now());
        let revoke = |draft: &mut Draft| {
            let key = draft
                .shared
                .keys
                .get(&id)
                .cloned()
                .ok_or_else(|| Status::not_found("there is no key with this id: see `cellgate key list`"))?;
            if key.revoked_at == 0 {
                draft.put(Kind::Key(Key { revoked_at: at, ..Key::clone(&key) }));
                draft.put(Kind::Revocation(Revocation {
                    id: id.clone(),
                    at,
                    until: at + secrets::KEY_REVOCATION_KEPT,
                }));
            }
            Ok(())
        };
        self.authority.change(revoke).await?;
        self.authority.await_propagation(false).await;
        Ok(Response::new(Empty {}))
    }

    async fn list_keys(&self, request: Request<Empty>) -> Answer<ListKeysResponse> {
        as_admin(request)?;
        self.authority.sync().await?;
        let (used, state) = (self.authority.database.key_use().await?, self.authority.state());
        let mut keys: Vec<_> = state.shared.keys.values().collect();
        keys.sort_by_key(|key| (key.created_at, &key.id));
        let info = |key: &Key| KeyInfo {
            key: Some(Key { secret_sha256: Default::default(), ..key.clone() }),
            last_used_at: used.get(&key.id).copied().unwrap_or(0),
        };
        Ok(Response::new(ListKeysResponse { keys: keys.into_iter().map(|key| info(key)).collect() }))
    }

    async fn get_status(&self, request: Request<Empty>) -> Answer<GetStatusResponse> {
        as_admin(request)?;
        let json = serde_json::to_string_pretty(&status::gather(&self.authority).await)
            .map_err(|error| Status::internal(error.to_string()))?;
        Ok(Response::new(GetStatusResponse { json }))
    }

    async fn plan(&self, request: Request<PlanRequest>) -> Answer<PlanResponse> {
        let PlanRequest { file_name, content } = as_admin(request)?;
        self.authority.sync().await?;
        let (usage, before, heartbeats) =
            (self.authority.database.usage().await?, self.authority.state(), self.authority.tracker.latest());
        let changes = tokio::task::spawn_blocking(move || {
            let (file, now, mut draft) = (Path::new(&file_name), time::now(), Draft::of(&before));
            let mut config = Config::parse(file, &content)?;
            config.borrow_credentials(&before.shared.settings, |id| before.shared.cells.get(&id).map(|cell| &**cell));
            reconcile::apply_config(&mut draft, &config, "", &heartbeats, now)
                .map_err(|faults| Problems::new(file, faults))?;
            Ok(plan::describe(
                &before,
                &draft,
                |tenant, cell| usage.get(&(tenant.into(), cell)).map_or(0, |usage| usage.used_bytes),
                now,
            ))
        });
        let changes = changes.await.map_err(|error| Status::internal(error.to_string()))?;
        Ok(Response::new(PlanResponse {
            changes: changes.map_err(|problems: Problems| Status::invalid_argument(problems.to_string()))?,
        }))
    }

    async fn purge_tenant(&self, request: Request<PurgeTenantRequest>) -> Answer<Empty> {
        let (name, now) = (as_admin(request)?.tenant, time::now());
        let purge = |draft: &mut Draft| {
            // By its own name first: a retired tenant's name may be another's alias by now.
            let old = draft
                .shared
                .tenants
                .get(name.as_str())
                .map_or_else(|| find_tenant(draft, &name), |tenant| Ok(&**tenant))?
                .clone();
            let mut placed = old.placed().clone();
            if draft.shared.cells.get(&placed.owner).is_some_and(|cell| cell.external.is_some()) {
                return Err(Status::failed_precondition(format!(
                    "{name} is on the external cell {}, whose data cellgate cannot delete",
                    placed.owner
                )));
            }
            // An import would bring it back.
            placed.sources.retain(|source| source.until == 0);
            placement::raise_generation(&mut placed, now);
            reconcile::grants::update_grants(draft, &old, &placed);
            draft.put(Kind::Tenant(Tenant { purge_mark: now.max(old.purge_mark + 1), ownership: Some(placed), ..old }));
            Ok(())
        };
        self.authority.change(purge).await?;
        self.authority.await_propagation(false).await;
        Ok(Response::new(Empty {}))
    }

    async fn rotate_secret(&self, request: Request<Empty>) -> Answer<RotateSecretResponse> {
        as_admin(request)?;
        let (epoch, version) = self.offer_epoch().await?;
        if let Some(cell) = self.cell_behind(&version) {
            return Err(Status::failed_precondition(format!(
                "cell {cell} has not taken the new epoch, so tokens are still signed under the old one: \
                 rotate again when it is back, or set orphaned = true for it"
            )));
        }
        Ok(Response::new(RotateSecretResponse { epoch: self.sign_with(epoch).await? }))
    }

    async fn revoke_identity(&self, request: Request<RevokeIdentityRequest>) -> Answer<Empty> {
        let name = as_admin(request)?.name;
        if name.parse::<Role>().map_err(Refusal::from)? == Role::Topology {
            return Err(Status::invalid_argument(
                "topology holds the CA, so revoking its certificate would not help: see docs/security.md",
            ));
        }
        let revoke = |draft: &mut Draft| {
            draft.put(Kind::Revocation(Revocation {
                id: Revocation::id_of_identity(&name),
                at: time::now(),
                until: 0,
            }));
            Ok(())
        };
        self.authority.change(revoke).await?;
        // A theft does not wait for a cell that is behind.
        self.sign_with(self.offer_epoch().await?.0).await?;
        Ok(Response::new(Empty {}))
    }
}
