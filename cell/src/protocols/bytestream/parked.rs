//! Uploads whose stream broke, kept for their client to resume. They count against the budget until they expire.

use std::time::{Duration, Instant};

use cellgate_cache::{Cache, SpaceId};
use cellgate_store::{Disk, Upload};
use foldhash::HashMap;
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
    /// What its client has sent.
    bytes: u64,
    since: Instant,
}

/// The cell's broken uploads, oldest first.
#[derive(Default)]
pub struct Parked(Mutex<Vec<Waiting>>);

impl Parked {
    pub fn park(&self, space: SpaceId, name: String, upload: Upload, bytes: u64) {
        let _replaced = self.take(space, &name);
        let mut waiting = self.0.lock();
        let _displaced = displaced(waiting.iter().map(|other| other.space), space).map(|at| waiting.remove(at));
        waiting.push(Waiting { space, name, upload, bytes, since: Instant::now() });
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
        let mut waiting = self.0.lock();
        let mut held: HashMap<SpaceId, u64> = HashMap::default();
        for upload in waiting.iter() {
            *held.entry(upload.space).or_default() += upload.bytes;
        }
        // When room is short, only those who take much of it lose their time to resume.
        let room = disk.capacity_bytes / 2;
        let equal_share = room / (held.len() as u64 + 1);
        let has_expired = |upload: &mut Waiting| {
            let is_crowding = disk.staged_bytes > room && held[&upload.space] > equal_share;
            let lifetime = if is_crowding { lifetime.min(LIFETIME_WHEN_CROWDED) } else { lifetime };
            upload.since.elapsed() > lifetime
        };
        let expired: Vec<_> = waiting.extract_if(.., has_expired).collect();
        // Their files are removed after the lock is released.
        drop(waiting);
        drop(expired);
    }
}

/// Which of the parked uploads of `owners`, oldest first, makes room for one more of `newcomer`.
fn displaced(mut owners: impl ExactSizeIterator<Item = SpaceId> + Clone, newcomer: SpaceId) -> Option<usize> {
    let loser = if owners.clone().filter(|owner| *owner == newcomer).count() >= MAX_PER_TENANT {
        newcomer
    } else if owners.len() >= MAX_PER_CELL {
        let mut counts: HashMap<SpaceId, usize> = HashMap::default();
        for owner in owners.clone() {
            *counts.entry(owner).or_default() += 1;
        }
        counts.into_iter().max_by_key(|(_, count)| *count)?.0
    } else {
        return None;
    };
    owners.position(|owner| owner == loser)
}

#[cfg(test)]
#[test]
fn the_tenant_with_most_parked_uploads_makes_room() {
    let displaced = |counts: &[usize], newcomer| {
        let lines = (0..).zip(counts).flat_map(|(tenant, count)| vec![SpaceId(tenant); *count]);
        displaced(lines.collect::<Vec<_>>().into_iter(), SpaceId(newcomer))
    };
    assert_eq!(displaced(&[1, MAX_PER_TENANT], 0), None);
    assert_eq!(displaced(&[1, MAX_PER_TENANT], 1), Some(1));
    assert_eq!(displaced(&[4, 255, 256, 255, 254], 0), Some(4 + 255));
}
