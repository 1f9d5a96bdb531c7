//! Writes the removal log anew from a sound index, so that it names all that it must, and no more.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use cellgate_proto::v1::Entry;
use fjall::AbstractTree;
use prost::Message;

use super::{
    Tree, journal,
    salvage::{files_in, table_records},
    window::Window,
};
use crate::{
    Error, Folder, Kind, Result,
    index::{Index, Note},
    key::Slot,
    removals::{Record, RemovalLog},
};

/// Lists each value that still lies in a journal or a table, and is not the current one. It may run beside the writer.
pub(crate) fn rewrite_removal_log(folder: &Folder, index: &Index, log: &RemovalLog, stop: &AtomicBool) -> Result<()> {
    let path = folder.index_path();
    log.rewrite(|add| {
        // A record moves from a journal to a table, and from table to table. It is seen wherever it is at first, since
        // an open journal can still be read, and a version keeps its tables.
        let journals = open_all(journal::files(&path)?)?;
        let _version = index.entries.tree.current_version();
        let tables = open_all(files_in(&Tree::Entries.path(&path).join("tables"))?)?;

        if let Some(name) = index.notes.get(Note::Bucket.key(&[]))? {
            add(Record::of_bucket(&name))?;
        }
        let mut check = |key: &[u8], value: &[u8]| {
            if stop.load(Relaxed) {
                return Err(Error::Closed);
            }
            Ok(record_for(index, key, value)?.map_or(Ok(()), &mut *add)?)
        };
        let mut outcome = Ok(());
        for file in journals {
            journal::read_items(file, &mut |item| {
                if item.keyspace == Tree::Entries as u64 && outcome.is_ok() {
                    outcome = check(item.key, item.value);
                }
            });
        }
        outcome?;
        tables.into_iter().flat_map(table_records).try_for_each(|record| check(&record.key.user_key, &record.value))
    })
}

/// Those that are still there.
fn open_all(paths: Vec<std::path::PathBuf>) -> std::io::Result<Vec<Window>> {
    let is_gone = |error: &std::io::Error| error.kind() == std::io::ErrorKind::NotFound;
    paths.iter().map(|path| Window::open(path)).filter(|file| !file.as_ref().is_err_and(is_gone)).collect()
}

fn record_for(index: &Index, key: &[u8], stored: &[u8]) -> Result<Option<Record>> {
    let Some(slot) = Slot::from_bytes(key).filter(|slot| slot.key.kind != Kind::Blob) else { return Ok(None) };
    let Some(value) = Entry::decode(stored).ok().and_then(|entry| entry.value) else { return Ok(None) };
    let is_current = index.entry(slot)?.and_then(|entry| entry.value).is_some_and(|now| now.sha256 == value.sha256);
    // A tombstone matters while it is there, and a value once it has left.
    Ok((is_current == value.sha256.is_empty()).then(|| Record::of_value(slot, &value)))
}
