//! How a cell divides the memory that it may use.

use cellgate_cache::{CacheBudget, Stages};
use cellgate_proto::{GIB, MIB};

/// The bytes for each use. They leave a quarter to the server's connections, and some to the program and its allocator.
///
/// The caches stop growing where more would gain nothing.
pub struct Budget {
    pub store: u64,
    pub cache: CacheBudget,
    pub finished_operations: u64,
    /// What a replica remembers of its owners' answers.
    pub confirmations: u64,
    /// For each serving thread.
    pub sessions: u64,
    /// Archives that one tenant may unpack at once. Each can take a few hundred MiB.
    pub unpackings: usize,
}

impl Budget {
    pub fn new(bytes: u64, threads: usize) -> Self {
        let percent = |part: u64| bytes / 100 * part;
        let calls = Stages {
            requests: percent(9),
            answers: percent(9),
            trees: percent(6),
            fills: percent(2),
            copies: percent(2),
        };
        Self {
            store: percent(35),
            cache: CacheBudget { calls, known_outputs: percent(3).min(64 * MIB) },
            finished_operations: percent(2).min(64 * MIB),
            confirmations: percent(1).min(32 * MIB),
            sessions: (percent(1) / threads.max(1) as u64).min(64 * MIB),
            unpackings: (bytes / GIB).clamp(1, 3) as usize,
        }
    }
}
