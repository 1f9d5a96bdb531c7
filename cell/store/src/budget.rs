//! How the store divides the memory that it may use.

use cellgate_proto::MIB;

/// Below this the caches would hold too little to work.
const MIN_BYTES: u64 = 16 * MIB;

/// The bytes for each use. Together they leave a sixteenth for memtables that are being flushed.
///
/// The caches stop growing where the system's page cache behind them does as well.
#[derive(Clone, Copy, Debug)]
pub struct MemoryBudget {
    pub entries: u64,
    pub content: u64,
    pub memtables: u64,
    pub index_blocks: u64,
    /// What downloads read ahead, and what uploads hold until it is written.
    pub buffers: u64,
    /// The tables of blocks that open downloads hold.
    pub block_tables: u64,
    pub unsaved_uses: u64,
    pub pins: u64,
    pub hot_keys: u64,
}

impl MemoryBudget {
    pub fn new(bytes: u64) -> Self {
        let bytes = bytes.max(MIN_BYTES);
        Self {
            entries: (bytes / 4).min(192 * MIB),
            content: (bytes / 4).min(256 * MIB),
            memtables: bytes / 8,
            index_blocks: (bytes / 16).min(16 * MIB),
            buffers: bytes / 8,
            block_tables: bytes / 32,
            unsaved_uses: (bytes / 32).min(64 * MIB),
            pins: bytes / 32,
            hot_keys: (bytes / 32).min(32 * MIB),
        }
    }
}
