//! Who makes a call to topology's port, and what the name in its certificate allows.

use std::sync::Arc;

use cellgate_model::{CellId, Role};
use cellgate_net::tls::Certificate;
use cellgate_proto::v1::Tenant;
use tonic::{Request, Response, Status};

/// What a gRPC method returns.
pub type Answer<T> = Result<Response<T>, Status>;

/// The holder of a cluster certificate that has not been revoked.
#[derive(Clone)]
pub struct Caller {
    pub role: Role,
    pub certificate: Arc<Certificate>,
}

impl Caller {
    pub fn of<T>(request: &Request<T>) -> Result<Self, Status> {
        request.extensions().get().cloned().ok_or_else(|| Status::unauthenticated("a cluster certificate is needed"))
    }

    pub fn require(&self, role: Role) -> Result<(), Status> {
        if self.role == role {
            return Ok(());
        }
        Err(Status::permission_denied(format!(
            "this call needs the identity {role}, and the caller is {}",
            self.certificate.name
        )))
    }

    /// The cell that a call is about: a cell's own, which zero also means, or any for an admin.
    pub fn acting_for(&self, named: CellId) -> Result<CellId, Status> {
        match self.role {
            Role::Cell(own) if named == 0 => Ok(own),
            Role::Admin if named == 0 => Err(Status::invalid_argument("name a cell: the caller is not one")),
            Role::Admin => Ok(named),
            _ if named == 0 => Err(Status::permission_denied("this call needs the identity of a cell or an admin")),
            _ => self.require(Role::Cell(named)).map(|()| named),
        }
    }

    pub fn may_see(&self, tenant: &Tenant) -> bool {
        !matches!(self.role, Role::Cell(id) if !tenant.placed().involves(id))
    }
}

pub fn no_such_cell(id: CellId) -> Status {
    Status::not_found(format!("there is no cell {id} in config.toml: add it under [[cells]]"))
}
