//! Which entries an invalidation has removed, though it did not reach them.

use cellgate_model::Tenant;
use cellgate_proto::v1::{Entry, EntryKind};
use cellgate_store::{Key, Kind};

/// Whether one of the tenant's removals covers an entry.
pub fn is_removed(record: &Tenant, key: &Key, entry: &Entry) -> bool {
    let is_opaque = entry.value.as_ref().is_some_and(|value| value.opaque);
    let kind = match key.kind {
        Kind::Result | Kind::Value => EntryKind::Results,
        // An opaque one only lists other assets.
        Kind::Asset if !is_opaque => EntryKind::Assets,
        _ => return false,
    };
    record.removals.iter().any(|removal| removal.covers(kind, entry))
}
