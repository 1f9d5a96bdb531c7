//! What a restore must not undo: purges, invalidations, revocations, and the identities that were issued to replace
//! revoked ones.

use std::{fs, path::Path};

use cellgate_model::{Revocation, Snapshot, Timestamp, Version};
use cellgate_net::{cluster::read_saved_snapshot, random, tls::Certificate};

use crate::{
    database::Database,
    folder::ClusterFolder,
    identities,
    reconcile::{removals, secrets},
    revocations,
    state::{Draft, State},
};

/// What this host knew of the cluster before the restore.
#[derive(Default)]
pub struct Survivors {
    is_same_cluster: bool,
    snapshots: Vec<Snapshot>,
}

impl Survivors {
    /// Reads the database that is about to be replaced, and the snapshots of the routers and cells in the folder.
    pub async fn gather(folder: &ClusterFolder, database: &Database, ca_in_backup: Option<&Vec<u8>>) -> Self {
        // Another cluster has certificates of the same names.
        if fs::read(folder.ca_certificate()).is_ok_and(|own| Some(&own) != ca_in_backup) {
            return Self::default();
        }
        let subfolders = fs::read_dir(&folder.0).into_iter().flatten().flatten();
        let saved = subfolders.map(|entry| entry.path().join("snapshot")).filter(|path| path.is_file());
        let mut snapshots: Vec<_> = saved.filter_map(|path| read_saved_snapshot(&path).ok()?).collect();
        if let Ok(Some(everything)) = database.records_since(&Version::default()).await {
            let mut state = State::default();
            state.apply(everything);
            snapshots.extend(Some(state.snapshot).filter(|snapshot| !snapshot.secrets.epochs.is_empty()));
        }
        Self { is_same_cluster: true, snapshots }
    }

    pub fn knows_anything(&self) -> bool {
        !self.snapshots.is_empty()
    }

    /// Returns the revocations that the backup lacked.
    pub fn reinstate(&self, draft: &mut Draft, now: Timestamp) -> Vec<Revocation> {
        for later in self.snapshots.iter().flat_map(|snapshot| snapshot.tenants.values()) {
            removals::carry_over(draft, later, now);
        }
        let lost = self.snapshots.iter().flat_map(|snapshot| snapshot.revocations_lost_in(&draft.snapshot, now));
        let lost: Vec<_> = lost.collect();
        let reinstated = revocations::reinstate(draft, &lost, now);
        // Whoever had that certificate knows the backup's epoch.
        if reinstated.iter().any(|revocation| revocation.identity().is_some()) {
            let epoch = secrets::add_epoch(draft, random::bytes());
            secrets::activate(draft, epoch, now);
        }
        reinstated
    }

    /// Whether a file of the folder is newer than the backup's, and must stay.
    pub fn keeps(&self, path: &Path, in_backup: &[u8]) -> bool {
        let Some(own) = fs::read(path).ok().filter(|_| self.is_same_cluster) else { return false };
        if path.ends_with(identities::REGISTER) {
            // It only ever grows.
            return own.starts_with(in_backup);
        }
        let issued_at = |file| Some(Certificate::first_in(file).filter(|own| own.role().is_some())?.issued_at);
        issued_at(&own).zip(issued_at(in_backup)).is_some_and(|(own, older)| own > older)
    }
}
