//! What a valid config.toml holds.

use std::collections::BTreeMap;

use cellgate_model::{Address, Cell, CellId, Settings, Tenant};

use crate::problem::Position;

pub const TOPOLOGY_PORT: u16 = 8970;
pub const CELL_PORT: u16 = 8981;

/// A valid config.toml. Cells and tenants are the records that it asks for, before topology adds its own decisions.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Config {
    pub topology: Topology,
    pub settings: Settings,
    pub cells: BTreeMap<CellId, Cell>,
    pub tenants: Vec<Tenant>,
    /// Where each cell stands in the file, for faults that only topology can see.
    pub cell_positions: BTreeMap<CellId, Position>,
    pub credential_files: Vec<CredentialFiles>,
}

/// The `[topology]` table.
#[derive(Clone, Default, PartialEq)]
pub struct Topology {
    /// `address`, then `replicas`.
    pub addresses: Vec<Address>,
    pub database: Option<String>,
}

impl std::fmt::Debug for Topology {
    /// A database URL may hold a password.
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_struct("Topology").field("addresses", &self.addresses).finish_non_exhaustive()
    }
}

/// A server that is not cellgate: an external cell, a pool's executor, or an issuer.
#[derive(Clone, Debug, PartialEq)]
pub enum Server {
    Cell(CellId),
    Pool(String),
    /// By its URL.
    Issuer(String),
}

impl std::fmt::Display for Server {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Cell(id) => write!(out, "cell {id}"),
            Self::Pool(name) => write!(out, "pool {name}"),
            Self::Issuer(url) => write!(out, "issuer {url}"),
        }
    }
}

/// The files that config.toml names for one server.
#[derive(Clone, Debug, PartialEq)]
pub struct CredentialFiles {
    pub(crate) server: Server,
    pub(crate) paths: CredentialPaths,
}

/// The values of the keys `credential_file`, `ca_file`, `identity_file` and `jwks_file`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct CredentialPaths {
    pub credential: Option<NamedFile>,
    pub ca: Option<NamedFile>,
    pub identity: Option<NamedFile>,
    pub key_set: Option<NamedFile>,
}

/// A path as config.toml writes it, and where it does.
#[derive(Clone, Debug, PartialEq)]
pub struct NamedFile {
    pub key: &'static str,
    pub path: String,
    pub position: Position,
}

impl CredentialPaths {
    pub fn files(&self) -> impl Iterator<Item = &NamedFile> {
        [&self.credential, &self.ca, &self.identity, &self.key_set].into_iter().flatten()
    }
}

impl Config {
    /// Each file that config.toml names: whose it is, the key that names it, and its path as written.
    pub fn named_files(&self) -> impl Iterator<Item = (String, &'static str, &str)> {
        self.credential_files.iter().flat_map(|files| {
            files.paths.files().map(|named| (files.server.to_string(), named.key, named.path.as_str()))
        })
    }

    pub(crate) fn add_credential_files(&mut self, server: Server, paths: CredentialPaths) {
        if paths.files().next().is_some() {
            self.credential_files.push(CredentialFiles { server, paths });
        }
    }
}
