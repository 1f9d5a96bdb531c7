//! This cell's part in `ls`, `invalidate` and `transfer`, for one tenant.

mod import;

use cellgate_model::{Outcome, catalog::Page};
use cellgate_proto::{
    Hash, Refusal,
    v1::{Entry, EntryKind, Filter, InvalidateRequest, ListRequest, ListResponse, Listed, Tally},
};
use cellgate_store::{Key, Kind};
use cellgate_telemetry::{CallName, CallRecord, Instance};

pub use self::import::import;
use crate::session::Session;

const SCAN: usize = 4096;
const KINDS: [(Kind, &str, EntryKind); 4] = [
    (Kind::Result, "result", EntryKind::Results),
    (Kind::Value, "value", EntryKind::Results),
    (Kind::Asset, "asset", EntryKind::Assets),
    (Kind::Blob, "blob", EntryKind::Blobs),
];

/// The next matches after `cursor`; `None` at the end.
async fn next_matches(
    session: &Session,
    filter: &Filter,
    cursor: &mut Option<Key>,
) -> Result<Option<Vec<(Key, Entry)>>, Refusal> {
    let mut entries = session.store.list(*cursor, SCAN).await?;
    let Some((last, _)) = entries.last() else { return Ok(None) };
    *cursor = Some(*last);
    entries.retain(|(key, entry)| {
        let is_index = key.kind == Kind::Asset && entry.value.as_ref().is_some_and(|value| value.opaque);
        !is_index && KINDS.iter().any(|kind| (kind.0, kind.2) == (key.kind, filter.kind())) && filter.admits(entry)
    });
    Ok(Some(entries))
}

pub async fn list(session: &Session, request: ListRequest) -> Result<ListResponse, Refusal> {
    let (mut page, filter, mut cursor) = (Page::of(&request)?, request.filter.unwrap_or_default(), None);
    while let Some(entries) = next_matches(session, &filter, &mut cursor).await? {
        page.extend(entries.into_iter().map(|(key, entry)| Listed {
            tenant: session.tenant().to_string(),
            cell: session.cell.id,
            kind: KINDS.iter().find(|kind| kind.0 == key.kind).map_or("", |kind| kind.1).into(),
            key: key.hash.to_string(),
            size: entry.size,
            created_at: entry.created_at,
            used_at: entry.used_at,
            account: entry.account,
            target: entry.target,
        }));
    }
    Ok(page.finish())
}

fn record(session: &Session, rpc: &'static str, digests: Vec<Hash>, bytes: u64) {
    session.cell.recorder.audit(CallRecord {
        account: Some(session.token.account()),
        digests,
        bytes,
        ..CallRecord::new(CallName::Other(rpc), Instance::Tenant(session.tenant()), Outcome::Ok)
    });
}

pub async fn invalidate(session: &Session, request: InvalidateRequest) -> Result<Tally, Refusal> {
    let (filter, mut cursor, mut tally) = (request.filter.unwrap_or_default(), None, Tally::default());
    while let Some(entries) = next_matches(session, &filter, &mut cursor).await? {
        let (hashes, bytes): (Vec<_>, u64) =
            (entries.iter().map(|(key, _)| key.hash).collect(), entries.iter().map(|(_, entry)| entry.size).sum());
        tally.entries += hashes.len() as u64;
        tally.bytes += bytes;
        if !request.dry_run && !hashes.is_empty() {
            session.store.remove_values(entries).await?;
            record(session, "Invalidate", hashes, bytes);
        }
    }
    Ok(tally)
}
