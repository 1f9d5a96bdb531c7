//! config.toml: reading it, explaining what is wrong with it, and editing it in place.

pub mod edit;
mod problem;
mod sections;
mod table;
pub mod template;
#[cfg(test)]
mod tests;
mod text;
mod values;

use std::{
    collections::BTreeMap,
    fs,
    io::Read,
    path::{Path, PathBuf},
};

use cellgate_model::CellId;
use cellgate_proto::{MIB, v1};

pub use self::{
    problem::{Position, Problems},
    sections::credentials::CredentialFiles,
    values::parse_address,
};

pub const MAX_FILE_BYTES: u64 = 64 * MIB;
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

impl Config {
    pub fn load(path: &Path) -> Result<Self, Problems> {
        Self::parse(path, &read_file(path)?)
    }

    /// `file` only names the source in messages.
    pub fn parse(file: &Path, bytes: &[u8]) -> Result<Self, Problems> {
        let text = text::decode(bytes).map_err(|message| Problems::of_file(file, message))?.text;
        sections::read(file, &text)
    }
}

pub fn read_file(path: &Path) -> Result<Vec<u8>, Problems> {
    let mut bytes = Vec::new();
    fs::File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| Problems::of_file(path, format!("cannot be read: {error}")))?;
    Ok(bytes)
}

/// The folder that relative paths in a file start from.
fn folder_of(file: &Path) -> PathBuf {
    file.parent().map(Path::to_owned).unwrap_or_default()
}
