//! What tenants share in the store, beside its threads and its caches.

use cellgate_fair::{Pool, Share};
use cellgate_model::TenantName;
use rustix::process::{Resource, getrlimit};

use crate::budget::MemoryBudget;

/// Calls whose writes wait for the writer; further ones wait for a place.
const QUEUED_WRITES: u64 = 4096;
/// An open download counts as one file for each so many bytes of its table of blocks.
pub const TABLE_BYTES_PER_FILE: u64 = 4096;
/// Uploads that are unpacked from their spool at one time.
const UNSPOOLING: u64 = 8;
/// About what one pinned key takes in memory.
const PIN_BYTES: u64 = 128;

/// One `T` for each thing that is shared.
pub struct Each<T> {
    pub write_places: T,
    /// In bytes. Nobody waits for these: a transfer without a buffer goes on more slowly.
    pub buffers: T,
    pub open_files: T,
    pub unspooling: T,
    /// In keys.
    pub pins: T,
}

/// The store's pools.
pub type Pools = Each<Pool>;
/// One tenant's handles on the pools.
pub type Shares = Each<Share>;

impl Pools {
    pub fn new(budget: &MemoryBudget) -> Self {
        // The rest of the process's files are for connections, the index and actions.
        let max_files = getrlimit(Resource::Nofile).current.map_or(u64::MAX, |files| files / 4);
        Self {
            write_places: Pool::new(QUEUED_WRITES),
            buffers: Pool::new(budget.buffers),
            open_files: Pool::new(max_files.min(budget.block_tables / TABLE_BYTES_PER_FILE)),
            unspooling: Pool::new(UNSPOOLING),
            pins: Pool::new(budget.pins / PIN_BYTES),
        }
    }

    pub fn shares(&self, tenant: &TenantName) -> Shares {
        let tenant = tenant.as_str();
        Shares {
            write_places: self.write_places.share(tenant),
            buffers: self.buffers.share(tenant),
            open_files: self.open_files.share(tenant),
            unspooling: self.unspooling.share(tenant),
            pins: self.pins.share(tenant),
        }
    }
}
