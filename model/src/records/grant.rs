//! What lets one cell reach one tenant on another cell.

use std::fmt;

use super::{address::Address, cell::External};
use crate::{CellId, TenantName};

/// The right of the cell `holder` to reach `tenant` on the cell `peer`, with all that it needs for that.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Grant {
    pub holder: CellId,
    pub tenant: TenantName,
    pub peer: CellId,
    /// The peer's.
    pub address: Address,
    /// Set if the peer is not cellgate.
    pub external: Option<External>,
    /// Salted for the peer. Topology adds it when it sends the record, and never stores it.
    pub token: Option<String>,
    pub peer_restarting: bool,
}

/// What identifies a grant.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct GrantKey {
    pub tenant: TenantName,
    pub holder: CellId,
    pub peer: CellId,
}

impl Grant {
    pub fn key(&self) -> GrantKey {
        GrantKey { tenant: self.tenant.clone(), holder: self.holder, peer: self.peer }
    }
}

impl fmt::Debug for Grant {
    /// Leaves the token out.
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Grant").field("key", &self.key()).field("address", &self.address).finish_non_exhaustive()
    }
}
