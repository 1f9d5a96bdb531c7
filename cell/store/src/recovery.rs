//! Opens the index, and first repairs it if it is damaged.
//!
//! 1. `journal` and `inspect` find the damage. The removal log's header tells whether the last commits are missing.
//! 2. A journal loses its damaged batches, and a tree is made anew from its sound blocks (`salvage`).
//! 3. The `recount` removes what the removal log says had left, and derives all counts from the entries again.
//!
//! A file marks the folder meanwhile, so a repair that is cut off goes on at the next start.

mod inspect;
mod journal;
mod recount;
mod relist;
mod salvage;
mod window;

use std::{
    fs::{self, File},
    panic::{AssertUnwindSafe, catch_unwind},
    path::{Path, PathBuf},
    sync::{Arc, atomic::AtomicBool},
};

use cellgate_proto::MIB;

pub(crate) use self::relist::rewrite_removal_log;
use self::{
    journal::Journal,
    recount::{Recount, Values},
    salvage::remove_folder,
};
use crate::{
    Error, Folder, Result,
    budget::MemoryBudget,
    index::Index,
    removals::{self, RemovalLog},
    reserve::Reserve,
    stamp::Stamp,
};

const MARKER: &str = "repairing";
/// fjall's file that names its format.
const VERSION: (&str, &[u8]) = ("version", b"FJL\x03");
/// How much of the index a start reads to check it. Damage in the rest is noticed when it is read.
const QUICK_BYTES: u64 = 256 * MIB;
/// Up to this many entries, a start does not leave the removal log to the background.
const LISTED_AT_ONCE: usize = 50_000;

/// fjall's trees, by the numbers that it gives them. The first holds the names and the options of the others.
#[derive(Clone, Copy, PartialEq)]
enum Tree {
    Names = 0,
    Entries = 1,
    Contents = 2,
    Small = 3,
    Notes = 4,
}

impl Tree {
    /// The smallest first.
    const ALL: [Self; 5] = [Self::Names, Self::Notes, Self::Contents, Self::Entries, Self::Small];

    fn path(self, index: &Path) -> PathBuf {
        index.join(format!("keyspaces/{}", self as u8))
    }

    /// Where it is while it is being salvaged.
    fn aside(self, index: &Path) -> PathBuf {
        index.join(format!("damaged-{}", self as u8))
    }
}

/// How closely to look at the index.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Scrutiny {
    /// As much as a start can afford.
    Quick,
    /// Every byte.
    Thorough,
    /// Every byte, and the recount runs whatever that finds.
    Recount,
}

/// What is wrong with the files of an index.
pub struct Findings {
    journals: Vec<Journal>,
    trees: Vec<Tree>,
    pub damaged_files: Vec<PathBuf>,
    /// A repair was cut off.
    pub is_unfinished: bool,
}

/// What a repair came to.
pub struct Repair {
    pub damaged_files: Vec<PathBuf>,
    pub lost_entries: u64,
}

/// An index that agrees with its removal log.
pub struct Opened {
    pub index: Index,
    pub log: Arc<RemovalLog>,
    pub repair: Option<Repair>,
}

impl Findings {
    /// Changes nothing.
    pub fn of(folder: &Folder, log: &RemovalLog, scrutiny: Scrutiny) -> Result<Self> {
        let index = folder.index_path();
        let is_unfinished = folder.path().join(MARKER).try_exists()?;
        let mut findings = Self { journals: Vec::new(), trees: Vec::new(), damaged_files: Vec::new(), is_unfinished };
        if !index.try_exists()? {
            return Ok(findings);
        }
        findings.journals = journal::inspect(&index, log.header().salt)?;
        let damaged = findings.journals.iter().filter(|journal| journal.is_damaged);
        findings.damaged_files.extend(damaged.map(|journal| journal.path.clone()));
        if findings.journals.is_empty() {
            findings.damaged_files.push(index.join("0.jnl"));
        }
        if !fs::read(index.join(VERSION.0)).is_ok_and(|found| found == VERSION.1) {
            findings.damaged_files.push(index.join(VERSION.0));
        }
        let mut budget = if scrutiny == Scrutiny::Quick { QUICK_BYTES } else { u64::MAX };
        for tree in Tree::ALL {
            let damaged = inspect::damaged_files(&tree.path(&index), &mut budget)?;
            if !damaged.is_empty() || tree.aside(&index).try_exists()? {
                findings.trees.push(tree);
            }
            findings.damaged_files.extend(damaged);
        }
        Ok(findings)
    }

    fn need_repair(&self) -> bool {
        self.is_unfinished || !self.damaged_files.is_empty()
    }

    /// Whether a record that removed an entry or a space may be among what is lost.
    fn may_uncover(&self) -> bool {
        self.is_unfinished
            || self.journals.is_empty()
            || self.journals.iter().any(|journal| journal.is_damaged)
            || self.trees.iter().any(|tree| matches!(tree, Tree::Entries | Tree::Notes))
    }

    /// Opens an index that needs no repair.
    pub fn open_if_sound(&self, folder: &Folder, budget: &MemoryBudget) -> Result<Option<Index>> {
        if self.need_repair() {
            return Ok(None);
        }
        self.mend_journals()?;
        Index::open(&folder.index_path(), budget).map(Some)
    }

    /// Cuts off what a kill has left unfinished, and drops damaged batches.
    fn mend_journals(&self) -> Result<()> {
        Ok(self.journals.iter().try_for_each(Journal::mend)?)
    }

    fn mend_trees(&self, index: &Path, budget: &MemoryBudget) -> Result<()> {
        fs::create_dir_all(index.join("keyspaces"))?;
        for tree in self.trees.iter().copied().filter(|tree| *tree != Tree::Names) {
            let (path, aside) = (tree.path(index), tree.aside(index));
            if !aside.try_exists()? {
                fs::create_dir_all(&path)?;
                fs::rename(&path, &aside)?;
                File::open(index)?.sync_all()?;
            }
            match tree {
                Tree::Small => salvage::save_small_content(&aside, &path)?,
                _ => salvage::save_records(&aside, &path)?,
            }
            // In one step, or a start after a crash would salvage the rest of it over the new tree.
            let waste = index.join("waste");
            remove_folder(&waste)?;
            fs::rename(&aside, &waste)?;
            File::open(index)?.sync_all()?;
            remove_folder(&waste)?;
        }
        if !self.trees.is_empty() {
            // They are the same in every index, so they come from a new one.
            let new = index.join("waste");
            remove_folder(&new)?;
            drop(Index::open(&new, budget)?);
            remove_folder(&Tree::Names.path(index))?;
            fs::rename(Tree::Names.path(&new), Tree::Names.path(index))?;
            remove_folder(&new)?;
        }
        fs::write(index.join(VERSION.0), VERSION.1)?;
        if self.journals.is_empty() {
            // If fjall makes the journal itself, it forgets how far its sequence numbers are.
            File::create(index.join("0.jnl"))?;
        }
        Ok(())
    }
}

/// Whether the index lacks its latest commits, as after a power loss, or when its journal was cut.
pub fn lacks_commits(index: &Index, log: &RemovalLog) -> Result<bool> {
    Ok(Stamp::of(index)?.map_or(0, |stamp| stamp.commit) < log.header().commit)
}

/// Blocks. Nothing else may have the index open.
pub fn open(folder: &Folder, budget: &MemoryBudget, scrutiny: Scrutiny) -> Result<Opened> {
    // The libraries panic at some damage.
    let attempt = |scrutiny| {
        let outcome = catch_unwind(AssertUnwindSafe(|| try_open(folder, budget, scrutiny)));
        outcome.unwrap_or(Err(Error::IndexDamaged))
    };
    let outcome = match attempt(scrutiny) {
        Err(Error::IndexDamaged) if scrutiny == Scrutiny::Quick => attempt(Scrutiny::Thorough),
        outcome => outcome,
    };
    let shown = folder.path().display();
    outcome.map_err(|error| match error {
        Error::IndexDamaged => Error::Folder(format!(
            "the index in {shown} cannot be repaired: check the disk, and start the cell on an empty folder"
        )),
        Error::DiskFull => Error::Folder(format!("the disk is too full to open the index in {shown}: make some room")),
        other => other,
    })
}

fn try_open(folder: &Folder, budget: &MemoryBudget, scrutiny: Scrutiny) -> Result<Opened> {
    let (path, marker) = (folder.index_path(), folder.path().join(MARKER));
    check_closed(&path)?;
    let log = Arc::new(RemovalLog::open(folder.path()));
    let mut findings = Findings::of(folder, &log, scrutiny)?;
    let begin_repair = || File::create(&marker).and_then(|_| File::open(folder.path())?.sync_all());
    if findings.need_repair() {
        for file in &findings.damaged_files {
            tracing::error!("{} is damaged: repairing the index", file.display());
        }
        if folder.check_room().is_err() {
            Reserve::of(folder).release();
        }
        begin_repair()?;
        findings.mend_trees(&path, budget)?;
    }
    findings.mend_journals()?;
    let index = Index::open(&path, budget)?;

    let lacks_commits = lacks_commits(&index, &log)?;
    if lacks_commits && !findings.need_repair() {
        tracing::error!("the journal in {} lacks its last commits: repairing the index", path.display());
        findings.damaged_files.push(findings.journals.last().map_or(path, |journal| journal.path.clone()));
    }
    let mut repair = None;
    if findings.need_repair() || scrutiny == Scrutiny::Recount {
        begin_repair()?;
        let is_suspect = (lacks_commits || findings.may_uncover()) && !log.header().is_whole;
        let values = if is_suspect { Values::Suspect } else { Values::Trusted };
        let lost_entries = Recount::new(folder, &index, &log).run(values, budget.entries)?;
        fs::remove_file(&marker)?;
        log.mark_outdated();
        tracing::warn!(lost_entries, "the index is repaired");
        repair = Some(Repair { damaged_files: findings.damaged_files, lost_entries });
    }

    if log.was_damaged {
        tracing::warn!("{} is damaged: writing it anew", folder.path().join(removals::FILE_NAME).display());
    }
    log.follow(Stamp::of(&index)?, index.spaces()?.into_iter().collect());
    if log.is_lacking() && index.entries.approximate_len() <= LISTED_AT_ONCE {
        // On a full disk the upkeep does it later.
        let _ = rewrite_removal_log(folder, &index, &log, &AtomicBool::new(false));
    }
    Ok(Opened { index, log, repair })
}

/// A handle that outlives a failed index would still be writing to its files.
fn check_closed(index: &Path) -> Result<()> {
    if !index.try_exists()? {
        return Ok(());
    }
    let lock = File::options().create(true).append(true).open(index.join("lock"))?;
    lock.try_lock().map_err(|_| Error::Closed)?;
    Ok(lock.unlock()?)
}
