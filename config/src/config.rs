//! What a valid config.toml holds.

use std::collections::BTreeMap;

use cellgate_model::CellId;
use cellgate_proto::v1;

use crate::problem::Position;

pub const CREDENTIAL_KEYS: [&str; 3] = ["credential_file", "ca_file", "identity_file"];
pub const TOPOLOGY_PORT: u16 = 8970;
pub const CELL_PORT: u16 = 8981;

/// A valid config.toml. Cells and tenants are the records that it asks for, before topology adds its own decisions.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Config {
    pub topology: Topology,
    pub settings: v1::Settings,
    pub cells: BTreeMap<CellId, v1::Cell>,
    pub tenants: Vec<v1::Tenant>,
    /// Where each cell stands in the file, for faults that only topology can see.
    pub cell_positions: BTreeMap<CellId, Position>,
    pub credential_files: Vec<CredentialFiles>,
}

/// The `[topology]` table.
#[derive(Clone, Default, PartialEq)]
pub struct Topology {
    /// `address`, then `replicas`.
    pub addresses: Vec<v1::Address>,
    pub database: Option<String>,
}

impl std::fmt::Debug for Topology {
    /// A database URL may hold a password.
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_struct("Topology").field("addresses", &self.addresses).finish_non_exhaustive()
    }
}

/// A server that is not cellgate: an external cell, or a pool's executor.
#[derive(Clone, Debug, PartialEq)]
pub enum Server {
    Cell(CellId),
    Pool(String),
}

/// The files that config.toml names for one server.
#[derive(Clone, Debug, PartialEq)]
pub struct CredentialFiles {
    pub(crate) server: Server,
    /// In the order of `CREDENTIAL_KEYS`.
    pub(crate) paths: [Option<(String, Position)>; 3],
}
