//! AdminService.

use std::path::Path;

use cellgate_config::{Config, Problems};
use cellgate_model::{Role, Timestamp};
use cellgate_proto::v1::{
    self, CreateKeyRequest, CreateKeyResponse, Empty, GetStatusResponse, ListKeysResponse, PlanRequest, PlanResponse,
    PurgeTenantRequest, RevokeIdentityRequest, RevokeKeyRequest, RotateSecretResponse,
    admin_service_server::AdminService,
};
use tonic::{Request, Response, Status};

use super::{Services, editing, keys, rotation};
use crate::{
    caller::{Answer, Caller},
    heartbeats::Heartbeats,
    identities::Identities,
    reconcile::{self, placement, plan},
    reports::UsageTable,
    state::{Draft, State},
    status,
};

fn as_admin<T>(request: Request<T>) -> Result<T, Status> {
    Caller::of(&request)?.require(Role::Admin)?;
    Ok(request.into_inner())
}

#[tonic::async_trait]
impl AdminService for Services {
    async fn create_key(&self, request: Request<CreateKeyRequest>) -> Answer<CreateKeyResponse> {
        keys::create(&self.authority, as_admin(request)?).await.map(Response::new)
    }

    async fn revoke_key(&self, request: Request<RevokeKeyRequest>) -> Answer<Empty> {
        keys::revoke(&self.authority, &as_admin(request)?.id).await?;
        Ok(Response::new(Empty {}))
    }

    async fn list_keys(&self, request: Request<Empty>) -> Answer<ListKeysResponse> {
        as_admin(request)?;
        Ok(Response::new(ListKeysResponse { keys: keys::list(&self.authority).await? }))
    }

    async fn get_status(&self, request: Request<Empty>) -> Answer<GetStatusResponse> {
        as_admin(request)?;
        let status = status::gather(&self.authority).await;
        let json = serde_json::to_string_pretty(&status).map_err(|error| Status::internal(error.to_string()))?;
        Ok(Response::new(GetStatusResponse { json }))
    }

    async fn plan(&self, request: Request<PlanRequest>) -> Answer<PlanResponse> {
        let request = as_admin(request)?;
        self.authority.sync().await?;
        let usage = self.authority.database.usage().await?;
        let state = self.authority.state();
        let heartbeats = self.authority.tracker.latest();
        let applied = self.folder.applied_config();
        let plan = move || dry_run(&request, &state, Config::load(&applied).ok(), &heartbeats, &usage);
        let planned = tokio::task::spawn_blocking(plan).await;
        match planned.map_err(|error| Status::internal(error.to_string()))? {
            Ok(changes) => Ok(Response::new(PlanResponse { changes })),
            Err(problems) => Err(Status::invalid_argument(problems.to_string())),
        }
    }

    async fn purge_tenant(&self, request: Request<PurgeTenantRequest>) -> Answer<Empty> {
        let name = as_admin(request)?.tenant;
        self.authority.change(|draft| purge(draft, &name, Timestamp::now())).await?;
        self.authority.await_routers().await;
        Ok(Response::new(Empty {}))
    }

    async fn rotate_secret(&self, request: Request<Empty>) -> Answer<RotateSecretResponse> {
        as_admin(request)?;
        Ok(Response::new(RotateSecretResponse { epoch: rotation::rotate(&self.authority).await? }))
    }

    async fn revoke_identity(&self, request: Request<RevokeIdentityRequest>) -> Answer<Empty> {
        rotation::revoke_identity(&self.authority, &as_admin(request)?.name).await?;
        Ok(Response::new(Empty {}))
    }

    async fn list_identities(&self, request: Request<Empty>) -> Answer<v1::ListIdentitiesResponse> {
        as_admin(request)?;
        self.authority.sync().await?;
        let mut known = Identities::in_folder(&self.folder);
        known.extend(self.callers.lock().clone().into_list());
        known.add_records(&self.authority.state().snapshot);
        Ok(Response::new(v1::ListIdentitiesResponse { identities: known.into_list() }))
    }

    async fn list_tenants(&self, request: Request<Empty>) -> Answer<v1::ListTenantsResponse> {
        as_admin(request)?;
        let state = self.authority.state();
        let listed = state.snapshot.tenants.values().filter(|tenant| tenant.removed_at.is_none());
        let mut tenants: Vec<v1::Tenant> = listed.map(|tenant| (&**tenant).into()).collect();
        tenants.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(Response::new(v1::ListTenantsResponse { tenants }))
    }

    async fn edit_config(&self, request: Request<v1::EditConfigRequest>) -> Answer<v1::EditConfigResponse> {
        let change = as_admin(request)?.edit.ok_or_else(|| Status::unimplemented("this edit is not known"))?;
        editing::edit(&self.authority, self.config.clone(), change).await.map(Response::new)
    }
}

/// Applies a file to a draft that is never committed, and says what changed.
fn dry_run(
    request: &PlanRequest,
    state: &State,
    applied: Option<Config>,
    heartbeats: &Heartbeats,
    usage: &UsageTable,
) -> Result<Vec<String>, Problems> {
    let file = Path::new(&request.file_name);
    let mut config = Config::parse(file, &request.content)?;
    config.borrow_credentials(&state.snapshot);
    let now = Timestamp::now();
    let mut draft = Draft::of(state);
    reconcile::apply_config(&mut draft, &config, heartbeats, now).map_err(|faults| Problems::new(file, faults))?;
    let mut changes = plan::describe(state, &draft, usage, now);
    changes.extend(applied.iter().flat_map(|applied| plan::describe_files(applied, &config)));
    Ok(changes)
}

fn purge(draft: &mut Draft, name: &str, now: Timestamp) -> Result<(), Status> {
    // Its own name comes first, since a retired tenant's name may be another's alias by now.
    let tenant = match draft.snapshot.tenants.get(name) {
        Some(tenant) => tenant.clone(),
        None => draft.find_tenant(name)?.clone(),
    };
    if let Some(owner) = tenant.placement.owner.filter(|owner| draft.is_external(*owner)) {
        return Err(Status::failed_precondition(format!(
            "{name} is on the external cell {owner}, whose data cellgate cannot delete"
        )));
    }
    placement::purge(draft, &tenant, now);
    Ok(())
}
