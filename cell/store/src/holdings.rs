//! What the store holds of each tenant, whatever topology believes.

use std::sync::atomic::Ordering::Relaxed;

use cellgate_model::{PurgeMark, TenantName};

use crate::Store;

/// One tenant's copy.
pub struct Holding {
    pub tenant: TenantName,
    /// The purge that it comes after.
    pub purge_mark: PurgeMark,
    pub entries: u64,
}

impl Store {
    /// How often the index was repaired, from the opening on.
    pub fn repairs(&self) -> u64 {
        self.shared.repairs.load(Relaxed)
    }

    /// How many contents have failed their checksum, and have not been replaced yet.
    pub fn damaged_contents(&self) -> usize {
        self.shared.damaged.read().len()
    }

    /// In no order, and without the cell's own probe. It also answers once the store is closed.
    pub fn holdings(&self) -> Vec<Holding> {
        let spaces = self.shared.spaces.live().into_iter().filter(|space| !space.tenant.is_system());
        spaces
            .map(|space| Holding {
                tenant: space.tenant.clone(),
                purge_mark: space.purge_mark,
                entries: space.entries.load(Relaxed),
            })
            .collect()
    }
}
