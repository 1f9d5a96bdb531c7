//! Ties a data folder to a bucket, and fills it with what the bucket has and it lacks.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use cellgate_model::{PurgeMark, Tenant, TenantName};

use super::{
    BucketTier,
    jobs::Jobs,
    log::{Log, Replayed},
    objects::Place,
    outbox::Post,
    owner,
    segment::{Row, Segment},
    survey::Listing,
};
use crate::{
    Error, Key, Kind, Result, Shared,
    index::{self, Note},
    key::Slot,
    writer::{TierChange, Writer},
};

/// Stands in the folder's note until a restore is whole, so that a crash midway starts it again.
const RESTORING: &str = "restoring ";
/// Follows the bucket's name in that note. A release that knows no packs then refuses the folder.
const WITH_PACKS: &str = " (bucket format 2)";
/// Under `Note::Bucket`: the number of the last segment that the index agrees with.
pub const LAST_SEGMENT: &[u8] = b"segment";
/// How long a folder that has its index waits for the bucket at a start.
const START_TIMEOUT: Duration = Duration::from_secs(3);

/// What a replay starts from.
#[derive(Clone, Copy, PartialEq)]
enum Base {
    Nothing,
    /// An index that has missed the segments after this one, and may have changes of its own.
    IndexAt(u64),
}

pub fn last_segment(shared: &Shared) -> Result<Option<u64>> {
    let note = shared.with_index(|index| Ok(index.notes.get(Note::Bucket.key(LAST_SEGMENT))?))?;
    Ok(note.map(|number| index::number_from(&number)))
}

pub(crate) fn attach(shared: &Shared, writer: &mut Writer) -> Result<()> {
    let note = shared.with_index(|index| Ok(index.notes.get(Note::Bucket.key(&[]))?))?;
    let note = note.map(|note| String::from_utf8_lossy(&note).into_owned());
    let unfinished = note.as_deref().and_then(|note| note.strip_prefix(RESTORING));
    let tied_to = unfinished.or(note.as_deref()).map(|name| name.trim_end_matches(WITH_PACKS));
    let wanted = shared.bucket_tier.as_ref().map(|tier| tier.bucket.name());
    if let Some(name) = tied_to.filter(|name| Some(*name) != wanted.as_deref()) {
        return Err(Error::Folder(format!(
            "the data folder {} keeps its content in {name}: name that as the cell's object_store, or drain the cell \
             and start it on an empty folder",
            shared.folder.path().display()
        )));
    }
    let Some((tier, name)) = shared.bucket_tier.as_ref().zip(wanted) else { return Ok(()) };
    let backlog = shared.with_index(|index| Ok(index.notes(Note::Outbox, &[]).take_while(Result::is_ok).count()))?;
    tier.health.backlog.set(backlog as f64);

    if tied_to.is_some() && unfinished.is_none() {
        catch_up(shared, tier, writer)?;
    } else {
        tie(shared, tier, writer, unfinished.is_some())?;
    }
    let tie = format!("{name}{WITH_PACKS}");
    if note.as_ref() == Some(&tie) { Ok(()) } else { writer.tie_to_bucket(&tie) }
}

fn tie(shared: &Shared, tier: &BucketTier, writer: &mut Writer, was_restoring: bool) -> Result<()> {
    owner::claim(tier, &owner::author(shared, tier), false)?;
    let (log, name) = (Log::open(tier)?, tier.bucket.name());
    let spaces: Vec<_> = shared.spaces.live().into_iter().filter(|space| !space.tenant.is_system()).collect();
    if log.is_empty() {
        // A cell that gains a bucket uploads what it has.
        for space in spaces {
            for item in shared.with_index(|index| Ok(index.scan(space.number, None)))? {
                writer.post(&Post::Entry(Slot { space: space.number, key: item?.0 }).to_bytes());
                writer.commit_if_full()?;
            }
        }
        Ok(())
    } else if was_restoring || spaces.is_empty() {
        tracing::info!("restoring the index from {name}");
        writer.tie_to_bucket(&format!("{RESTORING}{name}{WITH_PACKS}"))?;
        restore(shared, tier, writer, &log, Base::Nothing)
    } else {
        let folder = shared.folder.path().display();
        Err(Error::Folder(format!("both the data folder {folder} and {name} hold entries: empty one of them")))
    }
}

/// A folder is behind its bucket after a power loss, or if it is an older copy. It serves without a bucket that does not
/// answer, and the sender then checks the prefix before it writes.
fn catch_up(shared: &Shared, tier: &BucketTier, writer: &mut Writer) -> Result<()> {
    let (for_job, author) = (tier.clone(), owner::author(shared, tier));
    let mut jobs = Jobs::new();
    jobs.spawn(move || owner::claim(&for_job, &author, true).and_then(|()| Log::open(&for_job)), |outcome| outcome);
    let log = match jobs.next_report(START_TIMEOUT) {
        Some(Ok(log)) => log,
        Some(Err(foreign @ Error::Folder(_))) => return Err(foreign),
        Some(Err(_)) | None => return Ok(()),
    };
    // A kill can come between a segment and the note of it.
    let Some(noted) = last_segment(shared)?.filter(|noted| noted + 2 < log.needed.end) else { return Ok(()) };
    tracing::warn!("the data folder is behind {}, and takes in what it lacks", tier.bucket.name());
    restore(shared, tier, writer, &log, Base::IndexAt(noted))
}

fn restore(shared: &Shared, tier: &BucketTier, writer: &mut Writer, log: &Log, base: Base) -> Result<()> {
    let from = match base {
        Base::Nothing => 0,
        Base::IndexAt(segment) => segment + 1,
    };
    tier.restoring.store(true, Relaxed);
    let lost = log.replay(tier, from, |replayed| match replayed {
        Replayed::Segment(segment) => apply_segment(shared, writer, segment, base),
        Replayed::ValuesInDoubt => remove_values(shared, writer),
    })?;
    tier.restoring.store(false, Relaxed);
    tier.health.note_lost_segments(lost);
    if lost > 0 || base != Base::Nothing {
        writer.post(&Post::Cleared.to_bytes());
    }
    writer.commit_tier(Vec::new())?;
    // Before the cell serves, or it would report content that the bucket has lost.
    Listing::read(shared, tier)?.mend_entries(shared, tier, |changes| writer.commit_tier(changes))?;
    writer.commit_tier(vec![TierChange::Logged { segment: log.needed.end - 1 }])
}

fn apply_segment(shared: &Shared, writer: &mut Writer, segment: Segment, base: Base) -> Result<()> {
    for Row { tenant, purge_mark, item, packed } in segment.rows {
        let (Ok(tenant), Some(key)) = (tenant.parse::<TenantName>(), Key::from_bytes(&item.key)) else { continue };
        let record = Tenant { purge_mark: PurgeMark(purge_mark), ..Tenant::new(tenant) };
        let space = shared.spaces.open(&record.name, &record);
        match (base, item.entry) {
            _ if space.purge_mark != record.purge_mark => {}
            (Base::Nothing, entry) => writer.restore(&space, key, entry, Place::new(packed))?,
            (Base::IndexAt(_), entry) => writer.restore_if_newer(&space, key, entry, Place::new(packed))?,
        }
    }
    for moved in segment.moves {
        if let Some(hash) = index::hash_from(&moved.hash) {
            writer.restore_place(hash, Place::Packed(moved.to))?;
        }
    }
    Ok(())
}

/// Blobs stay, since a blob's key never stood for other bytes. So do tombstones.
fn remove_values(shared: &Shared, writer: &mut Writer) -> Result<()> {
    writer.commit_tier(Vec::new())?;
    for space in shared.spaces.live() {
        for item in shared.with_index(|index| Ok(index.scan(space.number, None)))? {
            let (key, entry) = item?;
            if key.kind != Kind::Blob && !entry.is_removal() {
                writer.restore(&space, key, None, Place::OwnObject)?;
            }
        }
    }
    Ok(())
}
