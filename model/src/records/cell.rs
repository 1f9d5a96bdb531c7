//! A cell, as config.toml describes it and as topology judges it.

use std::time::Duration;

use super::address::{Address, Credentials};
use crate::{CellId, sequence::Range};

/// One cache server.
#[derive(Clone, Debug, PartialEq)]
pub struct Cell {
    pub id: CellId,
    pub address: Address,
    pub region: Option<String>,
    /// What the ids that it hands out begin with.
    pub session_prefix: Option<String>,
    /// Without it, the cell goes by the size of its disk.
    pub capacity_bytes: Option<u64>,
    /// It is being drained: it hands its tenants over, and gets no new ones.
    pub orphaned: bool,
    /// Set for a cache that is not cellgate.
    pub external: Option<External>,
    /// The ids that it may hand out.
    pub ranges: Vec<Range>,
    /// Topology chose the ranges, and adds to them.
    pub ranges_allotted: bool,
    pub health: Health,
    pub object_store: Option<ObjectStore>,
    /// Some router reports that calls to it fail, so all routers try it.
    pub suspect: bool,
}

impl Cell {
    /// A cell with no further setting, which has never registered.
    pub fn new(id: CellId, address: Address) -> Self {
        Self {
            id,
            address,
            region: None,
            session_prefix: None,
            capacity_bytes: None,
            orphaned: false,
            external: None,
            ranges: Vec::new(),
            ranges_allotted: false,
            health: Health::Unknown,
            object_store: None,
            suspect: false,
        }
    }

    /// What stands before its ids. A session prefix that ends in a digit gets a colon, or `cell-1` and `cell-12` would clash.
    pub fn id_prefix(&self) -> Option<String> {
        let prefix = self.session_prefix.as_ref()?;
        let separator = if prefix.ends_with(|c: char| c.is_ascii_digit()) { ":" } else { "" };
        Some(format!("{prefix}{separator}"))
    }

    pub fn is_up(&self) -> bool {
        self.health == Health::Up
    }

    /// Declared dead. A cell that is restarting, or has yet to start, is neither up nor down.
    pub fn is_down(&self) -> bool {
        matches!(self.health, Health::Silent | Health::Failing)
    }
}

/// Topology's verdict on a cell.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    /// It has never registered.
    Unknown,
    Up,
    /// It announced that it stops, so routers hold its calls.
    Restarting,
    /// Its heartbeats ceased.
    Silent,
    /// Most routers report that calls to it fail.
    Failing,
}

/// The settings of a cache that is not cellgate.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct External {
    pub credentials: Credentials,
    /// Whether it keeps the data of different instance names apart.
    pub isolates_instances: bool,
    /// How long a tenant that leaves it keeps reading through.
    pub import_period: Duration,
}

/// The bucket behind a cell's disk.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ObjectStore {
    /// `s3://bucket/prefix`
    pub url: String,
    /// Set for a server other than AWS.
    pub endpoint: Option<String>,
    pub region: Option<String>,
}
