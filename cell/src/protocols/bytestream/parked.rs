//! Uploads whose stream broke, kept for their client to resume. They count against the budget until they expire.

use std::time::{Duration, Instant};

use cellgate_cache::{Cache, SpaceId};
use cellgate_store::{Disk, Upload};
use parking_lot::Mutex;

const MAX_PER_CELL: usize = 1024;
const MAX_PER_TENANT: usize = 256;
/// Long enough for a client's own retry.
const LIFETIME_WHEN_CROWDED: Duration = Duration::from_secs(5);

struct Waiting {
    space: SpaceId,
    /// The whole resource name: one UUID may serve many blobs.
    name: String,
    upload: Upload,
    since: Instant,
}

/// The cell's broken uploads, oldest first.
#[derive(Default)]
pub struct Parked(Mutex<Vec<Waiting>>);

impl Parked {
    pub fn park(&self, space: SpaceId, name: String, upload: Upload) {
        let _replaced = self.take(space, &name);
        let mut waiting = self.0.lock();
        let is_own = |other: &Waiting| other.space == space;
        let displaced = if waiting.iter().filter(|other| is_own(other)).count() >= MAX_PER_TENANT {
            waiting.iter().position(is_own)
        } else {
            (waiting.len() >= MAX_PER_CELL).then_some(0)
        };
        let _displaced = displaced.map(|position| waiting.remove(position));
        waiting.push(Waiting { space, name, upload, since: Instant::now() });
    }

    pub fn take(&self, space: SpaceId, name: &str) -> Option<Upload> {
        self.take_first(|other| other.space == space && other.name == name)
    }

    fn take_first(&self, is_it: impl Fn(&Waiting) -> bool) -> Option<Upload> {
        let mut waiting = self.0.lock();
        let position = waiting.iter().position(is_it)?;
        Some(waiting.remove(position).upload)
    }

    /// A new upload goes before the tenant's old ones, which may never be resumed.
    pub async fn make_room(&self, cache: &Cache, size: u64) {
        while cache.session().local().staging_room() < size
            && let Some(mut oldest) = self.take_first(|other| other.space == cache.space())
        {
            // It lets go of its share only once its last work is done.
            let _ = oldest.committed().await;
        }
    }

    pub fn expire(&self, lifetime: Duration, disk: &Disk) {
        // One tenant's broken uploads must not leave the others without room for theirs.
        let is_crowded = disk.staged_bytes > disk.capacity_bytes / 2;
        let lifetime = if is_crowded { LIFETIME_WHEN_CROWDED } else { lifetime };
        // Collected, so that their files are removed after the lock is released.
        let _expired: Vec<_> = self.0.lock().extract_if(.., |waiting| waiting.since.elapsed() > lifetime).collect();
    }
}
