//! Who makes a call to topology's port, and what the name in its certificate allows.

use std::sync::Arc;

use cellgate_model::{CellId, Role, Tenant};
use cellgate_net::tls::Certificate;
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

    /// The cell that a call is about. A cell acts for itself, and need not say so. An admin names any cell.
    pub fn acting_for(&self, named: Option<CellId>) -> Result<CellId, Status> {
        match (self.role, named) {
            (Role::Admin, Some(named)) => Ok(named),
            (Role::Admin, None) => Err(Status::invalid_argument("name a cell: the caller is not one")),
            (_, Some(named)) => self.require(Role::Cell(named)).map(|()| named),
            (Role::Cell(own), None) => Ok(own),
            (_, None) => Err(Status::permission_denied("this call needs the identity of a cell or an admin")),
        }
    }

    /// Checks that the caller is the cell whose id a request holds.
    pub fn require_cell(&self, id: u32) -> Result<CellId, Status> {
        let id =
            CellId::new(id).ok_or_else(|| Status::permission_denied("this call must name the caller's own cell"))?;
        self.require(Role::Cell(id)).map(|()| id)
    }

    /// A cell sees only the tenants in which it has a part.
    pub fn may_see(&self, tenant: &Tenant) -> bool {
        match self.role {
            Role::Cell(own) => tenant.placement.involves(own),
            _ => true,
        }
    }
}
