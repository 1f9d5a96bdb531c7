//! This cell's part in `ls`, `invalidate` and `transfer`, for one tenant.

mod import;

use std::sync::Arc;

use cellgate_cache::{Session, Writer, is_removed};
use cellgate_model::{
    CellId, Timestamp,
    catalog::{EntryFilter, Page},
};
use cellgate_proto::{
    Hash, Refusal,
    v1::{Entry, EntryKind, Filter, InvalidateRequest, ListRequest, ListResponse, Listed, Tally},
};
use cellgate_store::{Key, Kind};

use crate::{assets::AssetIndex, call_log::CallLog};

/// Entries that are read at a time.
const SCAN: usize = 4096;

/// A kind of entry that the catalog shows.
struct ListedKind {
    kind: Kind,
    name: &'static str,
    /// The filter that selects it.
    selected_by: EntryKind,
}

const LISTED_KINDS: [ListedKind; 4] = [
    ListedKind { kind: Kind::Result, name: "result", selected_by: EntryKind::Results },
    ListedKind { kind: Kind::Value, name: "value", selected_by: EntryKind::Results },
    ListedKind { kind: Kind::Asset, name: "asset", selected_by: EntryKind::Assets },
    ListedKind { kind: Kind::Blob, name: "blob", selected_by: EntryKind::Blobs },
];

fn listed_kind(kind: Kind) -> Option<&'static ListedKind> {
    LISTED_KINDS.iter().find(|listed| listed.kind == kind)
}

/// Lists, removes and imports a tenant's entries.
pub struct Catalog {
    cell: CellId,
    assets: Arc<AssetIndex>,
    log: Arc<CallLog>,
}

impl Catalog {
    pub fn new(cell: CellId, assets: Arc<AssetIndex>, log: Arc<CallLog>) -> Self {
        Self { cell, assets, log }
    }

    pub(super) async fn list(&self, session: &Session, request: ListRequest) -> Result<ListResponse, Refusal> {
        let mut page = Page::of(&request)?;
        let mut scan = Scan::new(session, request.filter);
        while let Some(entries) = scan.next().await? {
            page.extend(entries.into_iter().map(|(key, entry)| Listed {
                tenant: session.tenant().to_string(),
                cell: self.cell.get(),
                kind: listed_kind(key.kind).map_or("", |listed| listed.name).into(),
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

    pub(super) async fn invalidate(&self, writer: &Writer, request: InvalidateRequest) -> Result<Tally, Refusal> {
        let mut scan = Scan::new(writer.session(), request.filter);
        let mut tally = Tally { began_at: Timestamp::now().millis(), ..Tally::default() };
        while let Some(entries) = scan.next().await? {
            let hashes: Vec<Hash> = entries.iter().map(|(key, _)| key.hash).collect();
            let bytes: u64 = entries.iter().map(|(_, entry)| entry.size).sum();
            tally.entries += hashes.len() as u64;
            tally.bytes += bytes;
            if !request.dry_run && !hashes.is_empty() {
                writer.remove_values(entries).await?;
                self.log.catalog_change(writer.session(), "Invalidate", hashes, bytes);
            }
        }
        Ok(tally)
    }
}

/// Reads all of a tenant's entries for those that a filter admits.
struct Scan<'a> {
    session: &'a Session,
    kind: EntryKind,
    filter: EntryFilter,
    after: Option<Key>,
}

impl<'a> Scan<'a> {
    fn new(session: &'a Session, filter: Option<Filter>) -> Self {
        let filter = filter.unwrap_or_default();
        Self { session, kind: filter.kind(), filter: EntryFilter::from(&filter), after: None }
    }

    /// The next matches, which may be none; `None` at the end.
    async fn next(&mut self) -> Result<Option<Vec<(Key, Entry)>>, Refusal> {
        let mut entries = self.session.local().list(self.after, SCAN).await?;
        let Some((last, _)) = entries.last() else { return Ok(None) };
        self.after = Some(*last);
        entries.retain(|(key, entry)| self.admits(key, entry));
        Ok(Some(entries))
    }

    fn admits(&self, key: &Key, entry: &Entry) -> bool {
        let is_asset_list = key.kind == Kind::Asset && entry.value.as_ref().is_some_and(|value| value.opaque);
        let is_selected = listed_kind(key.kind).is_some_and(|listed| listed.selected_by == self.kind);
        is_selected && !is_asset_list && self.filter.admits(entry) && !is_removed(&self.session.record, key, entry)
    }
}
