//! Ties a data folder to a bucket, and fills an empty one from it.

use std::sync::atomic::Ordering::Relaxed;

use cellgate_model::{PurgeMark, Tenant, TenantName};
use cellgate_proto::{DigestFunction, Hash};

use super::{BucketTier, in_parallel, log::Log, outage};
use crate::{Error, Key, Result, Shared, index::Note, key::Slot, writer::Writer};

/// Stands in the folder's note until a restore is whole, so that a crash midway starts it again.
const RESTORING: &str = "restoring ";
const OWNER: &str = "CELL";

pub(crate) fn attach(shared: &Shared, writer: &mut Writer) -> Result<()> {
    let tied_to = shared.with_index(|index| Ok(index.notes.get(Note::Bucket.key(&[]))?))?;
    let tied_to = tied_to.map(|name| String::from_utf8_lossy(&name).into_owned());
    let wanted = shared.bucket_tier.as_ref().map(|tier| tier.bucket.name());
    if tied_to == wanted {
        return Ok(());
    }
    let was_restoring = tied_to.as_ref().is_some_and(|name| name.strip_prefix(RESTORING) == wanted.as_deref());
    let (Some(tier), Some(name), true) = (&shared.bucket_tier, &wanted, tied_to.is_none() || was_restoring) else {
        let (folder, name) = (shared.folder.path().display(), tied_to.unwrap_or_default());
        return Err(Error::Folder(format!(
            "the data folder {folder} keeps its content in {name}: name that as the cell's object_store, or drain the \
             cell and start it on an empty folder"
        )));
    };
    claim_bucket(shared, tier)?;
    let log = Log::open(&*tier.bucket)?;
    let spaces = shared.spaces.live();
    if log.is_empty() {
        // A cell that gains a bucket uploads what it has.
        for space in spaces.iter().filter(|space| !space.tenant.is_system()) {
            for item in shared.with_index(|index| Ok(index.scan(space.number, None)))? {
                writer.post(&Slot { space: space.number, key: item?.0 }.to_bytes());
                writer.commit_if_full()?;
            }
        }
    } else if was_restoring || spaces.is_empty() {
        tracing::info!("restoring the index from {name}");
        writer.tie_to_bucket(&format!("{RESTORING}{name}"))?;
        tier.restoring.store(true, Relaxed);
        log.replay(|row| {
            let (Ok(tenant), Some(key)) = (row.tenant.parse::<TenantName>(), Key::from_bytes(&row.item.key)) else {
                return Ok(());
            };
            let record = Tenant { purge_mark: PurgeMark(row.purge_mark), ..Tenant::new(tenant) };
            let space = shared.spaces.open(&record.name, &record);
            if space.purge_mark == record.purge_mark { writer.restore(&space, key, row.item.entry) } else { Ok(()) }
        })?;
        tier.restoring.store(false, Relaxed);
        tier.was_restored.store(true, Relaxed);
    } else {
        let folder = shared.folder.path().display();
        return Err(Error::Folder(format!("both the data folder {folder} and {name} hold entries: empty one of them")));
    }
    writer.tie_to_bucket(name)
}

/// Cells share no storage: each would delete what the other still needs.
fn claim_bucket(shared: &Shared, tier: &BucketTier) -> Result<()> {
    let (own, mut found) = (format!("cellgate bucket 1\ncell {}\n", shared.folder.cell()), Vec::new());
    if !tier.bucket.get(OWNER, &mut found).map_err(outage)? {
        return tier.bucket.put(OWNER, own.len() as u64, &mut own.as_bytes()).map_err(outage);
    }
    if found == own.as_bytes() {
        return Ok(());
    }
    let says = String::from_utf8_lossy(&found[..found.len().min(60)]).trim().replace('\n', ", ");
    Err(Error::Folder(format!("{} is another cell's, or of a newer format: it says {says:?}", tier.bucket.name())))
}

/// Deletes content that was uploaded just before an earlier disk was lost, and never logged.
pub fn delete_strays(shared: &Shared, tier: &BucketTier) -> Result<()> {
    if !tier.was_restored.load(Relaxed) {
        return Ok(());
    }
    let mut strays = Vec::new();
    let mut check = |object: &str| {
        let hash = DigestFunction::ALL.into_iter().find_map(|function| {
            let hex = object.strip_prefix("cas/")?.strip_prefix(function.name())?.strip_prefix('-')?;
            Hash::from_hex(function, hex.as_bytes()).ok()
        });
        strays.extend(hash.filter(|hash| matches!(shared.with_index(|index| index.content(hash)), Ok(None))));
    };
    tier.bucket.list("cas", &mut check).map_err(outage)?;
    in_parallel(&strays, |hash| tier.delete_unless_held(shared, hash))
}
