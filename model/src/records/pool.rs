//! Where actions run.

use std::{collections::BTreeMap, time::Duration};

use cellgate_proto::GIB;

use super::address::{Address, Credentials};
use crate::{CellId, TenantName};

/// A queue of actions, and what runs them.
#[derive(Clone, Debug, PartialEq)]
pub struct Pool {
    pub name: String,
    /// If none is named, every tenant that may execute can use it.
    pub tenants: Vec<TenantName>,
    /// If none is named, every cell has it.
    pub cells: Vec<CellId>,
    /// The platform properties on offer, as patterns in which `*` stands for any text.
    pub properties: BTreeMap<String, String>,
    /// Without it, there is one for each processor.
    pub slots: Option<u32>,
    /// How many actions may wait.
    pub queue: u32,
    pub timeout: Duration,
    pub kind: PoolKind,
}

/// What runs a pool's actions.
#[derive(Clone, Debug, PartialEq)]
pub enum PoolKind {
    Sandbox(Sandbox),
    Executor(Executor),
    /// A later release has added it.
    Unknown,
}

/// The limits of an action on the cell's own machine.
#[derive(Clone, Debug, PartialEq)]
pub struct Sandbox {
    pub network: bool,
    pub tool_dirs: Vec<String>,
    pub memory_bytes: u64,
    pub processes: u64,
    pub output_bytes: u64,
}

/// An existing remote execution service.
#[derive(Clone, Debug, PartialEq)]
pub struct Executor {
    pub address: Address,
    pub credentials: Credentials,
    pub instance_name: String,
}

impl Sandbox {
    pub fn standard() -> Self {
        Self {
            network: false,
            tool_dirs: ["/usr", "/bin", "/lib", "/lib64"].map(String::from).to_vec(),
            memory_bytes: 8 * GIB,
            processes: 1024,
            output_bytes: 10 * GIB,
        }
    }
}

impl Pool {
    /// What runs actions where config.toml names no pool, and what a pool's absent keys default to.
    pub fn standard() -> Self {
        Self {
            name: "built-in".into(),
            tenants: Vec::new(),
            cells: Vec::new(),
            properties: BTreeMap::new(),
            slots: None,
            queue: 50_000,
            timeout: Duration::from_hours(1),
            kind: PoolKind::Sandbox(Sandbox::standard()),
        }
    }
}
