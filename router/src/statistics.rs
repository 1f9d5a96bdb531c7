//! What the serving threads count for topology: how each cell's calls went, and which keys are in use.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use cellgate_model::CellId;
use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;

/// The calls to one cell since the last report.
#[derive(Default)]
pub struct CellStatistics {
    total: AtomicU64,
    failed: AtomicU64,
}

impl CellStatistics {
    pub fn count(&self, is_cells_fault: bool) {
        self.total.fetch_add(1, Relaxed);
        if is_cells_fault {
            self.failed.fetch_add(1, Relaxed);
        }
    }
}

/// How some calls to one cell went.
#[derive(Clone, Copy, Default)]
pub struct CallTally {
    pub total: u64,
    /// Through the cell's fault, not the client's.
    pub failed: u64,
}

/// All that was counted since the last report.
#[derive(Default)]
pub struct Statistics {
    cells: Mutex<HashMap<CellId, Arc<CellStatistics>>>,
    used_keys: Mutex<HashSet<Arc<str>>>,
}

impl Statistics {
    pub fn of_cell(&self, cell: CellId) -> Arc<CellStatistics> {
        self.cells.lock().entry(cell).or_default().clone()
    }

    /// Leaves out the cells that had no call.
    pub fn take_calls(&self) -> Vec<(CellId, CallTally)> {
        let take = |cell: &CellStatistics| CallTally {
            failed: cell.failed.swap(0, Relaxed),
            total: cell.total.swap(0, Relaxed),
        };
        self.cells.lock().iter().map(|(id, cell)| (*id, take(cell))).filter(|(_, tally)| tally.total > 0).collect()
    }

    pub fn note_key_use(&self, id: &Arc<str>) {
        self.used_keys.lock().insert(id.clone());
    }

    pub fn take_used_keys(&self) -> HashSet<Arc<str>> {
        std::mem::take(&mut self.used_keys.lock())
    }
}
