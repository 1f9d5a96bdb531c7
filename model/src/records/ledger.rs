//! What topology remembers for itself.

use crate::{CellId, Timestamp, sequence::Range};

/// The latest process that registered as a cell.
#[derive(Clone, Debug, PartialEq)]
pub struct CellMemo {
    pub id: CellId,
    /// Random for each start.
    pub process: String,
    /// Random for each data folder. After an `@` follows what tells the folder from its copies.
    pub data_folder: String,
    pub used_ids: Vec<Range>,
    pub left_cleanly: bool,
    pub started_at: Timestamp,
    /// The id of the last inventory that the cell gave of its store.
    pub inventory: Option<String>,
}

/// The part of the cluster's history that later decisions depend on.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Ledger {
    pub spent: Vec<SpentRange>,
    /// Hashes of the config files that were applied lately. The last is in force.
    pub applied_configs: Vec<String>,
    /// The lineage that began with an empty database, unless it was meant to replace another.
    pub founded_in: Option<String>,
    /// The highest version that a process has held before the database went back in time.
    pub rewound_from: u64,
}

/// Ids that a cell may have handed out, from a range that it no longer holds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SpentRange {
    pub cell: CellId,
    pub range: Range,
}
