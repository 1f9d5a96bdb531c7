//! Epochs of the master secret, and how long revocations are kept.

use std::time::Duration;

use cellgate_model::{Epoch, Record, RecordKey, Secrets, Timestamp};

use crate::state::Draft;

/// How long an older epoch still holds. It is longer than any token lives, so that a rotation ends none.
const OVERLAP: Duration = Duration::from_mins(20);
/// Cells need a key's revocation only while a router that was cut off might still be signing for that key.
pub const KEY_REVOCATION_KEPT: Duration = Duration::from_hours(30 * 24);

/// Random bytes, from which and the secret file an epoch's master secret is derived.
pub type Salt = [u8; 32];

/// Gives a new cluster its first epoch, and says whether the cluster was new.
pub fn ensure_epoch(draft: &mut Draft, salt: Salt, now: Timestamp) -> bool {
    let is_new = draft.snapshot.secrets.epochs.is_empty();
    if is_new {
        let first = add_epoch(draft, salt);
        activate(draft, first, now);
    }
    is_new
}

/// Returns the number of a new epoch. Everyone accepts it from now on, and nobody signs with it yet.
pub fn add_epoch(draft: &mut Draft, salt: Salt) -> u32 {
    let mut secrets = draft.snapshot.secrets.clone();
    let number = secrets.epochs.iter().map(|epoch| epoch.number + 1).max().unwrap_or(1);
    secrets.epochs.push(Epoch { number, secret: salt.to_vec().into(), retire_at: None });
    draft.put(Record::Secrets(secrets));
    number
}

/// Has tokens signed under an epoch, and sets an end to the older ones.
pub fn activate(draft: &mut Draft, number: u32, now: Timestamp) {
    let mut secrets = draft.snapshot.secrets.clone();
    secrets.active = secrets.active.max(number);
    for older in secrets.epochs.iter_mut().filter(|epoch| epoch.number < number) {
        older.retire_at.get_or_insert(now + OVERLAP);
    }
    draft.put(Record::Secrets(secrets));
}

pub fn forget_expired(draft: &mut Draft, now: Timestamp) {
    let Secrets { epochs, active } = &draft.snapshot.secrets;
    let in_force: Vec<_> = epochs.iter().filter(|epoch| !now.has_reached(epoch.retire_at)).cloned().collect();
    if in_force.len() < epochs.len() {
        let secrets = Secrets { epochs: in_force, active: *active };
        draft.put(Record::Secrets(secrets));
    }
    let revocations = draft.snapshot.revocations.clone();
    for expired in revocations.values().filter(|revocation| now.has_reached(revocation.until)) {
        draft.remove(RecordKey::Revocation(expired.id.clone()));
    }
}
