//! Keeps a move from ending while the old cell may still take a write.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::SeqCst},
};

/// Counts one tenant's work that may still write. It outlasts snapshots and sessions.
#[derive(Default)]
pub struct Fence {
    open_writes: AtomicU64,
}

/// Counts as an open write while it lives.
pub struct OpenWrite(Arc<Fence>);

impl Fence {
    pub fn open_write(self: &Arc<Self>) -> OpenWrite {
        self.open_writes.fetch_add(1, SeqCst);
        OpenWrite(self.clone())
    }

    pub fn has_open_writes(&self) -> bool {
        self.open_writes.load(SeqCst) > 0
    }
}

impl Clone for OpenWrite {
    fn clone(&self) -> Self {
        self.0.open_write()
    }
}

impl Drop for OpenWrite {
    fn drop(&mut self) {
        self.0.open_writes.fetch_sub(1, SeqCst);
    }
}
