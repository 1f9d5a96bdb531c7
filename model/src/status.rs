//! The document that `cellgate status --json` prints. Fields are added, never renamed.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::CellId;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Status {
    pub env: String,
    pub config: ConfigStatus,
    pub cells: Vec<CellStatus>,
    pub tenants: Vec<TenantStatus>,
    pub routers: Vec<RouterStatus>,
    /// Calls on the tenant `default`, by account.
    pub default_callers: BTreeMap<String, u64>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ConfigStatus {
    pub valid: bool,
    /// The file of the replica that answered is valid, but another replica's is in force.
    pub set_aside: bool,
    /// Why the file as it stands is not in force.
    pub error: Option<String>,
    /// The SHA-256 of the file that is in force.
    pub applied_sha256: String,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct CellStatus {
    pub id: CellId,
    pub healthy: bool,
    /// The reason for `healthy`, in words.
    pub health: String,
    pub address: String,
    pub region: String,
    pub external: bool,
    pub orphaned: bool,
    pub version: String,
    pub tenants: u64,
    pub stored_bytes: u64,
    pub capacity_bytes: u64,
    pub disk_free_bytes: u64,
    pub sequence_saturation: f64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct TenantStatus {
    pub name: String,
    pub cell: CellId,
    pub state: String,
    /// It is gone from config.toml.
    pub removed: bool,
    pub moving: bool,
    pub moving_to: Option<CellId>,
    pub moving_from: Vec<CellId>,
    /// When reading through to an external cell ends.
    pub importing_until: Option<String>,
    pub copied_bytes: u64,
    pub to_copy_bytes: u64,
    pub standby: Option<CellId>,
    pub standby_caught_up: bool,
    pub replicas: Vec<CellId>,
    /// The cells that have yet to finish a purge.
    pub purging: Vec<CellId>,
    /// What counts against the budget: the bytes on the owner or, in a move, on the fullest cell involved.
    pub used_bytes: u64,
    /// The sum over all cells, with standby and replicas.
    pub total_bytes: u64,
    pub budget_bytes: Option<u64>,
    pub entries: u64,
    pub calls: u64,
    pub hits: u64,
    pub misses: u64,
    pub evictions: u64,
    pub refusals: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct RouterStatus {
    pub listen: String,
    pub region: String,
    pub version: String,
    /// It holds topology's latest snapshot.
    pub current: bool,
    pub queue_skew: f64,
}

impl CellStatus {
    /// An orphaned cell is not healthy, but still serves and hands its tenants over.
    pub fn is_up(&self) -> bool {
        self.healthy || self.health.starts_with("orphaned")
    }

    /// Until then it has no figures.
    pub fn has_reported(&self) -> bool {
        !self.version.is_empty()
    }
}

impl TenantStatus {
    /// The old cell has listed only a part while the move begins.
    pub fn bytes_to_move(&self) -> u64 {
        self.to_copy_bytes.max(self.used_bytes)
    }

    /// The share of action-cache look-ups that hit.
    pub fn hit_rate(&self) -> Option<f64> {
        let lookups = self.hits + self.misses;
        (lookups > 0).then(|| self.hits as f64 / lookups as f64)
    }
}

/// `1.5 GiB`
pub fn bytes_in_words(bytes: u64) -> String {
    let unit = (bytes.max(1).ilog2() / 10).min(5) as usize;
    match unit {
        0 => format!("{bytes} B"),
        _ => format!("{:.1} {}iB", bytes as f64 / (1u64 << (10 * unit)) as f64, ["", "K", "M", "G", "T", "P"][unit]),
    }
}
