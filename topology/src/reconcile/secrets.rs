//! Epochs of the master secret, and how long revocations are kept.

use cellgate_model::time::{self, DAY, MINUTE, Millis};
use cellgate_net::random;
use cellgate_proto::v1::{Epoch, Revocation, Secrets, record::Kind};

use crate::state::Draft;

/// Longer than any token lives, so that rotation ends none.
pub const OVERLAP: Millis = 20 * MINUTE;
/// Cells need a key's revocation only while a router that was cut off might still be signing for that key.
pub const KEY_REVOCATION_KEPT: Millis = 30 * DAY;

/// Says whether the cluster is new.
pub fn ensure_epoch(draft: &mut Draft) -> bool {
    let is_new = draft.shared.secrets.epochs.is_empty();
    if is_new {
        let first = add_epoch(draft);
        activate(draft, first, 0);
    }
    is_new
}

/// Everyone accepts it from now on, and nobody signs with it yet.
pub fn add_epoch(draft: &mut Draft) -> u32 {
    let mut secrets = draft.shared.secrets.clone();
    let number = secrets.epochs.iter().map(|epoch| epoch.number).max().unwrap_or(0) + 1;
    secrets.epochs.push(Epoch { number, secret: random::bytes::<32>().to_vec().into(), retire_at: 0 });
    draft.put(Kind::Secrets(secrets));
    number
}

pub fn activate(draft: &mut Draft, number: u32, retire_others_at: Millis) {
    let mut secrets = Secrets { active: number.max(draft.shared.secrets.active), ..draft.shared.secrets.clone() };
    for older in secrets.epochs.iter_mut().filter(|epoch| epoch.number < number && epoch.retire_at == 0) {
        older.retire_at = retire_others_at;
    }
    draft.put(Kind::Secrets(secrets));
}

pub fn forget_expired(draft: &mut Draft, now: Millis) {
    if draft.shared.secrets.epochs.iter().any(|epoch| time::has_passed(epoch.retire_at, now)) {
        let mut secrets = draft.shared.secrets.clone();
        secrets.epochs.retain(|epoch| !time::has_passed(epoch.retire_at, now));
        draft.put(Kind::Secrets(secrets));
    }
    let expired: Vec<Revocation> =
        draft.shared.revocations.values().filter(|entry| time::has_passed(entry.until, now)).cloned().collect();
    expired.into_iter().for_each(|entry| draft.remove(Kind::Revocation(entry)));
}
