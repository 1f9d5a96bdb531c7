//! Puts revocations back that a restore has lost. Like the decisions in `reconcile`, this does no I/O.

use cellgate_model::{Key, Record, Revocation, Timestamp, key};

use crate::{reconcile::secrets::KEY_REVOCATION_KEPT, state::Draft};

const MAX_NAMED: usize = 20;

/// Returns those that did not hold before.
pub fn reinstate(draft: &mut Draft, revocations: &[Revocation], now: Timestamp) -> Vec<Revocation> {
    let mut reinstated = Vec::new();
    for revocation in revocations {
        if draft.snapshot.upholds(revocation) {
            continue;
        }
        let (id, at) = (revocation.id.clone(), revocation.at.unwrap_or(now));
        let until = match draft.snapshot.keys.get(&id).cloned() {
            Some(key) => {
                draft.put(Record::Key(Key { revoked_at: Some(at), ..Key::clone(&key) }));
                Some(now + KEY_REVOCATION_KEPT)
            }
            // A key that was made after the backup is gone, and needs no revocation without an end.
            None if key::is_id(&id) && revocation.until.is_none() => continue,
            None if now.has_reached(revocation.until) => continue,
            None => revocation.until,
        };
        let record = Revocation::new(id, at, until);
        draft.put(Record::Revocation(record.clone()));
        reinstated.push(record);
    }
    reinstated
}

/// `the key 0123…, the certificates of router, a session token`
pub fn in_words(revocations: &[Revocation]) -> String {
    let name = |revocation: &Revocation| match revocation.identity() {
        Some(name) => format!("the certificates of {name}"),
        None if key::is_id(&revocation.id) => format!("the key {}", revocation.id),
        None => "a session token".into(),
    };
    let named = revocations.iter().take(MAX_NAMED).map(name).collect::<Vec<_>>().join(", ");
    match revocations.len().saturating_sub(MAX_NAMED) {
        0 => named,
        others => format!("{named} and {others} more"),
    }
}
