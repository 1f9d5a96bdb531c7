//! Uploads whose stream broke, kept for their client to resume. They count against the budget until they expire.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use cellgate_store::{TenantStore, Upload};
use parking_lot::Mutex;

use crate::Cell;

/// Each holds an open file and up to one block of memory.
const PER_CELL: usize = 1024;
const PER_TENANT: usize = 256;
/// Long enough for a client's own retry.
const WHEN_CROWDED: Duration = Duration::from_secs(5);

struct Waiting {
    space: u32,
    /// The whole resource name: one UUID may serve many blobs.
    name: String,
    upload: Upload,
    since: Instant,
}

/// Oldest first.
#[derive(Default)]
pub struct Parked(Mutex<Vec<Waiting>>);

impl Parked {
    pub fn park(&self, store: &TenantStore, name: String, upload: Upload) {
        let space = store.space_number();
        let _replaced = self.take(store, &name);
        let mut waiting = self.0.lock();
        let is_tenant_full = waiting.iter().filter(|other| other.space == space).count() >= PER_TENANT;
        let oldest = waiting.iter().position(|other| other.space == space || !is_tenant_full);
        let _dropped =
            oldest.filter(|_| is_tenant_full || waiting.len() >= PER_CELL).map(|oldest| waiting.remove(oldest));
        waiting.push(Waiting { space, name, upload, since: Instant::now() });
    }

    fn take_first(&self, store: &TenantStore, is_it: impl Fn(&str) -> bool) -> Option<Upload> {
        let mut waiting = self.0.lock();
        let position = waiting.iter().position(|other| other.space == store.space_number() && is_it(&other.name))?;
        Some(waiting.remove(position).upload)
    }

    pub fn take(&self, store: &TenantStore, name: &str) -> Option<Upload> {
        self.take_first(store, |other| other == name)
    }

    /// A new upload goes before old ones that may never be resumed.
    pub async fn make_room(&self, store: &TenantStore, size: u64) {
        while store.staging_room() < size
            && let Some(mut oldest) = self.take_first(store, |_| true)
        {
            // It lets go of its share only once its last work is done.
            let _ = oldest.committed().await;
        }
    }
}

pub async fn expire_parked(cell: Arc<Cell>) {
    loop {
        tokio::time::sleep(Duration::from_millis(500)).await;
        let lifetime = Duration::from_secs(cell.snapshots.load().limits.unfinished_upload_secs);
        // One tenant's broken uploads must not leave the others without room for theirs.
        let disk = cell.store.disk();
        let is_crowded = disk.staged_bytes > disk.capacity_bytes / 2;
        let has_expired =
            |waiting: &mut Waiting| waiting.since.elapsed() > if is_crowded { WHEN_CROWDED } else { lifetime };
        let _expired: Vec<_> = cell.parked.0.lock().extract_if(.., has_expired).collect();
    }
}
