//! Checks a data folder that no cell is using.

use std::{
    fs,
    path::{Path, PathBuf},
};

use cellgate_proto::{Digest, Hash, MIB};
use prost::Message;

use crate::{
    Encoding, Error, Folder, Result,
    budget::MemoryBudget,
    content::Stored,
    index::{self, Content, Index, Note, SpaceRecord},
    recent::content_of,
    writer::charge,
};

const MEMORY_BYTES: u64 = 256 * MIB;

/// What a check found, and how much of it was repaired.
#[derive(Debug, Default)]
pub struct Report {
    pub entries: u64,
    pub contents: u64,
    pub stored_bytes: u64,
    /// One sentence each. Damaged content and stray files can be repaired.
    pub faults: Vec<String>,
    pub repaired: usize,
}

/// `progress` is told how many entries are done, and of how many.
pub fn check(folder: &Folder, repair: bool, progress: &mut dyn FnMut(u64, u64)) -> Result<Report> {
    let index = Index::open(folder, &MemoryBudget::new(MEMORY_BYTES))?;
    let mut check = Check { folder, index: &index, repair, report: Report::default(), holders: 0 };
    let spaces = index.notes(Note::Space, &[]).map(|note| {
        let (number, record) = note?;
        Ok((index::number_from(&number) as u32, SpaceRecord::decode(record)?))
    });
    let spaces = spaces.collect::<Result<Vec<_>>>()?;
    let total = spaces.iter().map(|(_, record)| record.entries).sum();
    for (number, record) in &spaces {
        check.space(*number, record, &mut |done| progress(done, total))?;
    }
    check.contents()?;
    check.files(&folder.path().join("cas"))?;
    let report = check.report;
    index.database.persist(fjall::PersistMode::SyncData)?;
    Ok(report)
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

    fn files(&mut self, folder: &Path) -> Result<()> {
        let paths: Vec<PathBuf> =
            fs::read_dir(folder).into_iter().flatten().flatten().map(|file| file.path()).collect();
        for path in paths {
            if path.symlink_metadata()?.is_dir() {
                self.files(&path)?;
                continue;
            }
            if let Some(hash) = Folder::content_of(&path).filter(|hash| self.folder.content_path(hash) == path)
                && (self.index.content(&hash)?.is_some_and(|content| content.in_file)
                    || self.has_note(Note::Intent, &hash)?)
            {
                continue;
            }
            self.report.faults.push(format!("{} belongs to no entry", path.display()));
            if self.repair {
                fs::remove_file(&path)?;
                self.report.repaired += 1;
            }
        }
        Ok(())
    }
}
