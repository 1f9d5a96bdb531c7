//! MetadataService.

use cellgate_model::{CellId, Role};
use cellgate_proto::v1::{
    CreateMetadataRequest, DestroyMetadataRequest, Empty, GetMetadataRequest, GetMetadataResponse, TenantUsage,
    metadata_service_server::MetadataService,
};
use tonic::{Request, Response, Status};

use super::{Registry, claims::check_text};
use crate::caller::{Answer, Caller};

const VALUE_BYTES: usize = 64 * 1024;

impl Registry {
    fn check_resource(&self, caller: &Caller, resource: &str) -> Result<(), Status> {
        check_text("a resource id", resource, 512)?;
        let is_own =
            |name: &str| self.authority.state().snapshot.tenants.get(name).is_some_and(|tenant| caller.may_see(tenant));
        match (caller.role, resource.strip_prefix(TenantUsage::PREFIX)) {
            (Role::Cell(_), Some(name)) if !is_own(name) => {
                Err(Status::permission_denied("this is not one of the cell's tenants"))
            }
            _ => Ok(()),
        }
    }

    /// Without a cell, the entry is the global one.
    fn check_writer(&self, caller: &Caller, resource: &str, cell: Option<CellId>) -> Result<(), Status> {
        self.check_resource(caller, resource)?;
        if caller.role == Role::Admin { Ok(()) } else { caller.acting_for(cell).map(drop) }
    }
}

#[tonic::async_trait]
impl MetadataService for Registry {
    async fn create_metadata(&self, request: Request<CreateMetadataRequest>) -> Answer<Empty> {
        let caller = Caller::of(&request)?;
        let CreateMetadataRequest { resource_id, entry } = request.into_inner();
        let entry = entry.ok_or_else(|| Status::invalid_argument("the entry is missing"))?;
        self.check_writer(&caller, &resource_id, CellId::new(entry.cell))?;
        if entry.value.len() > VALUE_BYTES {
            return Err(Status::invalid_argument(format!("a value may have {VALUE_BYTES} bytes at most")));
        }
        self.authority.database.put_metadata(&resource_id, &entry).await?;
        Ok(Response::new(Empty {}))
    }

    async fn get_metadata(&self, request: Request<GetMetadataRequest>) -> Answer<GetMetadataResponse> {
        self.check_resource(&Caller::of(&request)?, &request.get_ref().resource_id)?;
        Ok(Response::new(GetMetadataResponse {
            entries: self.authority.database.metadata(&request.get_ref().resource_id).await?,
        }))
    }

    async fn destroy_metadata(&self, request: Request<DestroyMetadataRequest>) -> Answer<Empty> {
        let DestroyMetadataRequest { resource_id, cell } = request.get_ref();
        self.check_writer(&Caller::of(&request)?, resource_id, CellId::new(*cell))?;
        self.authority.database.remove_metadata(resource_id, *cell).await?;
        Ok(Response::new(Empty {}))
    }
}
