//! Checks a data folder that no cell is using.

use std::{fs, sync::atomic::AtomicBool};

use cellgate_proto::{Digest, Hash, MIB};
use prost::Message;

use crate::{
    Encoding, Error, Folder, Result,
    budget::MemoryBudget,
    content::Stored,
    index::{self, Content, Index, Note, SpaceRecord, charge},
    recent::content_of,
    recovery::{self, Findings, Scrutiny},
    removals::{self, RemovalLog},
};

const MEMORY_BYTES: u64 = 256 * MIB;

/// What a check found, and how much of it was repaired.
#[derive(Debug, Default)]
pub struct Report {
    pub entries: u64,
    pub contents: u64,
    pub stored_bytes: u64,
    /// One sentence each.
    pub faults: Vec<String>,
    pub repaired: usize,
    /// The entries that a repair of the index could not save.
    pub lost_entries: u64,
    /// Whether the entries were looked at. Those of a damaged index are not, until it is repaired.
    pub is_complete: bool,
}

/// `progress` is told how many entries are done, and of how many.
pub fn check(folder: &Folder, repair: bool, progress: &mut dyn FnMut(u64, u64)) -> Result<Report> {
    let budget = MemoryBudget::new(MEMORY_BYTES);
    let mut report = Report::default();
    let Some(index) = open(folder, &budget, repair, &mut report)? else { return Ok(report) };
    let mut check = Check { folder, index: &index, repair, report, holders: 0 };
    let spaces = index.spaces()?;
    let total = spaces.values().map(|record| record.entries).sum();
    for (number, record) in &spaces {
        check.space(*number, record, &mut |done| progress(done, total))?;
    }
    check.contents()?;
    check.files()?;
    let mut report = Report { is_complete: true, ..check.report };
    index.database.persist(fjall::PersistMode::SyncData)?;
    drop(index);
    if repair && report.repaired < report.faults.len() {
        let recounted = recovery::open(folder, &budget, Scrutiny::Recount)?;
        report.lost_entries += recounted.repair.map_or(0, |repair| repair.lost_entries);
        report.repaired = report.faults.len();
    }
    Ok(report)
}

/// Checks all but the entries and their content. `None` if the index is damaged, and is not to be repaired.
fn open(folder: &Folder, budget: &MemoryBudget, repair: bool, report: &mut Report) -> Result<Option<Index>> {
    let log = RemovalLog::open(folder.path());
    let mut damaged = folder.damaged_markers();
    damaged.extend(log.was_damaged.then(|| folder.path().join(removals::FILE_NAME)));
    let index = if repair {
        folder.mend_markers()?;
        let opened = recovery::open(folder, budget, Scrutiny::Thorough)?;
        if opened.log.is_lacking() {
            recovery::rewrite_removal_log(folder, &opened.index, &opened.log, &AtomicBool::new(false))?;
        }
        if let Some(repair) = opened.repair {
            damaged.extend(repair.damaged_files);
            report.lost_entries = repair.lost_entries;
        }
        report.repaired = damaged.len();
        Some(opened.index)
    } else {
        let findings = Findings::of(folder, &log, Scrutiny::Thorough)?;
        report.faults.extend(findings.is_unfinished.then(|| "a repair of the index was cut off".to_owned()));
        let index = findings.open_if_sound(folder, budget)?;
        damaged.extend(findings.damaged_files);
        if index.as_ref().map_or(Ok(false), |index| recovery::lacks_commits(index, &log))? {
            report.faults.push("the index's journal lacks its last commits".into());
        }
        index
    };
    report.faults.extend(damaged.iter().map(|path| format!("{} is damaged", path.display())));
    Ok(index)
}

struct Check<'a> {
    folder: &'a Folder,
    index: &'a Index,
    repair: bool,
    report: Report,
    holders: u64,
}

impl Check<'_> {
    fn has_note(&self, kind: Note, hash: &Hash) -> Result<bool> {
        Ok(self.index.notes.contains_key(kind.key(&index::hash_bytes(hash)))?)
    }

    fn space(&mut self, number: u32, record: &SpaceRecord, progress: &mut dyn FnMut(u64)) -> Result<()> {
        let (mut entries, mut used_bytes) = (0, 0);
        for item in self.index.scan(number, None) {
            let (key, entry) = item?;
            (entries, used_bytes) = (entries + 1, used_bytes + charge(&entry));
            if let Some(hash) = content_of(&key, entry.value.as_ref()) {
                self.holders += 1;
                self.content(&record.tenant, Digest { hash, size: entry.size })?;
            }
            progress(self.report.entries + entries);
        }
        self.report.entries += entries;
        if (entries, used_bytes) != (record.entries, record.used_bytes) {
            let counted = format!("{} entries and {} bytes", record.entries, record.used_bytes);
            self.report
                .faults
                .push(format!("{} is counted with {counted}, and has {entries} and {used_bytes}", record.tenant));
        }
        Ok(())
    }

    fn content(&mut self, tenant: &str, digest: Digest) -> Result<()> {
        let Some(content) = self.index.content(&digest.hash)? else {
            self.report.faults.push(format!("{tenant} has an entry for {digest}, which the index does not know"));
            return Ok(());
        };
        if content.stored_bytes == 0 || self.has_note(Note::Damaged, &digest.hash)? {
            return Ok(());
        }
        let hashed = Stored::open(self.folder, self.index, &digest).and_then(|stored| {
            let mut hasher = digest.hash.function.hasher();
            for piece in stored.ok_or(Error::Damaged)?.pieces(digest, 0..digest.size, Encoding::Plain)? {
                hasher.update(&piece?);
            }
            Ok(hasher.finish())
        });
        if hashed.is_ok_and(|hash| hash == digest.hash) {
            return Ok(());
        }
        self.report.faults.push(format!("{digest} of {tenant} is damaged or gone"));
        if self.repair {
            // The cell then treats it as missing, and takes the next upload in its place.
            self.index.notes.insert(Note::Damaged.key(&index::hash_bytes(&digest.hash)), [])?;
            self.report.repaired += 1;
        }
        Ok(())
    }

    fn contents(&mut self) -> Result<()> {
        let (mut holders, mut small) = (0, 0);
        for item in self.index.contents.iter() {
            let content = Content::decode(&*item.value()?)?;
            holders += u64::from(content.holders);
            small += usize::from(content.stored_bytes > 0 && !content.in_file);
            self.report.contents += 1;
            self.report.stored_bytes += content.stored_bytes;
        }
        if holders != self.holders {
            self.report.faults.push(format!("content is counted with {holders} holders, and has {}", self.holders));
        }
        match self.index.small.len()? {
            found if found > small => {
                self.report.faults.push(format!("{} small values belong to no entry", found - small))
            }
            _ => {}
        }
        Ok(())
    }

    fn files(&mut self) -> Result<()> {
        self.folder.for_each_content_file(&mut |path, hash| {
            if let Some(hash) = hash
                && (self.index.content(&hash)?.is_some_and(|content| content.in_file)
                    || self.has_note(Note::Intent, &hash)?)
            {
                return Ok(());
            }
            self.report.faults.push(format!("{} belongs to no entry", path.display()));
            if self.repair {
                fs::remove_file(path)?;
                self.report.repaired += 1;
            }
            Ok(())
        })
    }
}
