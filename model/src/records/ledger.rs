//! What topology remembers for itself.

use crate::{CellId, Timestamp, sequence::Range};

/// The latest process that registered as a cell.
#[derive(Clone, Debug, PartialEq)]
pub struct CellMemo {
    pub id: CellId,
    /// Random for each start.
    pub process: String,
    /// Random for each data folder.
    pub data_folder: String,
    pub used_ids: Vec<Range>,
    pub left_cleanly: bool,
    pub started_at: Timestamp,
}

/// The part of the cluster's history that later decisions depend on.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Ledger {
    pub spent: Vec<SpentRange>,
    /// Hashes of the config files that were applied lately. The last is in force.
    pub applied_configs: Vec<String>,
}

/// Ids that a cell may have handed out, from a range that it no longer holds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SpentRange {
    pub cell: CellId,
    pub range: Range,
}
