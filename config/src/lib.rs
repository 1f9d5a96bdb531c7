//! config.toml: reading it, explaining what is wrong with it, and editing it in place.

mod config;
mod credentials;
pub mod edit;
mod file;
mod problem;
mod sections;
mod table;
pub mod template;
#[cfg(test)]
mod tests;
mod text;
mod values;

pub use self::{
    config::{CELL_PORT, Config, CredentialFiles, TOPOLOGY_PORT, Topology},
    file::read_file,
    problem::{Position, Problems, suggestion},
    text::MAX_FILE_BYTES,
    values::parse_address,
};
