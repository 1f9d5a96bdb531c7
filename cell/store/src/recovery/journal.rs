//! Finds the sound batches in fjall's journals, and drops the others.
//!
//! fjall refuses to open after some kinds of damage. After others it silently cuts off all that follows. So the
//! journals are read here first. A batch is a start (tag 1, count, sequence number), its items (tag 2), and an end
//! (tag 3, the XXH3 of the items, a trailer). Numbers are little-endian.

use std::{
    fs::{self, File},
    io,
    ops::Range,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use bytes::Buf;
use xxhash_rust::xxh3::Xxh3Default;

use super::{Tree, window::Window};
use crate::{index::Note, stamp::Stamp};

const TRAILER: &[u8] = b"FJL\x03";
const START_BYTES: usize = 13;
const ITEM_BYTES: usize = 21;
const END_BYTES: usize = 13;
/// fjall begins a new journal only once the last has this many bytes.
const SEALED_BYTES: u64 = 64_000_000;
/// Flushes and compactions also take sequence numbers, between a commit's stamp and its batch.
const MAX_SEQNO_DRIFT: u64 = 1 << 16;
const MAX_SEQNO: u64 = 1 << 48;

/// One change of a batch. A removal has an empty value.
pub struct Item<'a> {
    pub keyspace: u64,
    pub key: &'a [u8],
    pub value: &'a [u8],
}

struct Batch {
    bytes: Range<u64>,
    seqno: u64,
    stamp: Option<Stamp>,
}

/// `None` unless a whole batch with the right checksum begins at `start`.
fn read_batch(file: &mut Window, start: u64, each: &mut dyn FnMut(Item)) -> Option<Batch> {
    let mut head = file.get(start, START_BYTES)?.strip_prefix(&[1])?;
    let (count, seqno) = (head.get_u32_le(), head.get_u64_le());
    let mut at = start + START_BYTES as u64;
    let mut hasher = Xxh3Default::new();
    let mut stamp = None;
    for _ in 0..count {
        // After the tag come the kind of change and the compression.
        let mut head = &file.get(at, ITEM_BYTES)?.strip_prefix(&[2])?[2..];
        let keyspace = head.get_u64_le();
        let key_bytes = usize::from(head.get_u16_le());
        head.advance(4);
        let length = ITEM_BYTES + key_bytes + head.get_u32_le() as usize;
        let item = file.get(at, length)?;
        hasher.update(item);
        let (key, value) = item[ITEM_BYTES..].split_at(key_bytes);
        if keyspace == Tree::Notes as u64 && key == [Note::Total as u8] {
            stamp = Stamp::from_total(value);
        }
        each(Item { keyspace, key, value });
        at += length as u64;
    }
    let mut end = file.get(at, END_BYTES)?.strip_prefix(&[3])?;
    let is_sound = end.get_u64_le() == hasher.digest() && end == TRAILER;
    is_sound.then_some(Batch { bytes: start..at + END_BYTES as u64, seqno, stamp })
}

/// Oldest first.
pub fn files(index: &Path) -> io::Result<Vec<PathBuf>> {
    let number = |path: &Path| path.file_name()?.to_str()?.strip_suffix(".jnl")?.parse::<u64>().ok();
    let mut paths = fs::read_dir(index)?.map(|file| Ok(file?.path())).collect::<io::Result<Vec<_>>>()?;
    paths.retain(|path| number(path).is_some());
    paths.sort_by_key(|path| number(path));
    Ok(paths)
}

/// Gives the items of a journal up to its first batch that is not whole, of which it may give some too.
pub fn read_items(mut file: Window, each: &mut dyn FnMut(Item)) {
    let mut at = 0;
    while let Some(batch) = read_batch(&mut file, at, each) {
        at = batch.bytes.end;
    }
}

/// What is worth keeping of one journal.
pub struct Journal {
    pub path: PathBuf,
    sound: Vec<Range<u64>>,
    /// Whether a batch is known to be lost. One that a kill left unfinished at the end was never acknowledged.
    pub is_damaged: bool,
}

/// Follows the commits through the journals.
struct Scan {
    salt: u64,
    last_seqno: Option<u64>,
    last_commit: Option<u64>,
    /// The journals from which something is missing, by position.
    damaged: Vec<usize>,
}

impl Scan {
    /// Every batch whose checksum is right, and whether there is anything between them.
    fn batches(&mut self, file: &mut Window) -> (Vec<Batch>, bool) {
        let (mut batches, mut has_gap) = (Vec::new(), false);
        let (mut at, mut is_in_gap) = (0, false);
        loop {
            // Within a gap, what looks like a batch may be part of a tenant's blob.
            let is_ours = |batch: &Batch| !is_in_gap || batch.stamp.is_some_and(|stamp| stamp.salt == self.salt);
            if let Some(batch) = read_batch(file, at, &mut |_| {}).filter(is_ours) {
                self.salt = batch.stamp.map_or(self.salt, |stamp| stamp.salt);
                is_in_gap = false;
                at = batch.bytes.end;
                batches.push(batch);
                continue;
            }
            let Some(trailer) = file.find(TRAILER, at) else { return (batches, has_gap) };
            has_gap = true;
            is_in_gap = true;
            at = trailer + TRAILER.len() as u64;
        }
    }

    /// A sequence number that is too high would put a batch above later ones, and one that is too low would skip it.
    fn is_in_order(&self, batch: &Batch, next: Option<&Batch>) -> bool {
        let is_after_last = |batch: &Batch| Some(batch.seqno) > self.last_seqno;
        let expected = batch.stamp.map_or(0..MAX_SEQNO, |stamp| stamp.seqno..stamp.seqno + MAX_SEQNO_DRIFT);
        let passes_next = next.is_some_and(|next| is_after_last(next) && batch.seqno >= next.seqno);
        expected.contains(&batch.seqno) && is_after_last(batch) && !passes_next
    }

    fn note_commit(&mut self, stamp: Stamp, position: usize) {
        if stamp.ends_repair {
            self.damaged.clear();
        } else if self.last_commit.is_some_and(|last| stamp.commit != last + 1) {
            self.damaged.push(position);
        }
        self.last_commit = Some(stamp.commit);
    }
}

/// Reads every journal of an index, and changes nothing.
pub fn inspect(index: &Path, salt: u64) -> io::Result<Vec<Journal>> {
    let paths = files(index)?;
    let mut scan = Scan { salt, last_seqno: None, last_commit: None, damaged: Vec::new() };
    let mut journals = Vec::new();
    for (position, path) in paths.iter().enumerate() {
        let (batches, has_gap) = scan.batches(&mut Window::open(path)?);
        let mut journal = Journal { path: path.clone(), sound: Vec::new(), is_damaged: has_gap };
        for (number, batch) in batches.iter().enumerate() {
            if !scan.is_in_order(batch, batches.get(number + 1)) {
                journal.is_damaged = true;
                continue;
            }
            scan.last_seqno = Some(batch.seqno);
            if let Some(stamp) = batch.stamp {
                scan.note_commit(stamp, position);
            }
            match journal.sound.last_mut() {
                Some(run) if run.end == batch.bytes.start => run.end = batch.bytes.end,
                _ => journal.sound.push(batch.bytes.clone()),
            }
        }
        let is_sealed = position + 1 < paths.len();
        if is_sealed && journal.sound.last().is_none_or(|run| run.end < SEALED_BYTES) {
            scan.damaged.push(position);
        }
        journals.push(journal);
    }
    for position in scan.damaged {
        journals[position].is_damaged = true;
    }
    Ok(journals)
}

impl Journal {
    /// Moves the sound batches together. It needs no room, and what a crash leaves of it can be mended again.
    pub fn mend(&self) -> io::Result<()> {
        const STEP: u64 = 1 << 20;
        let file = File::options().read(true).write(true).open(&self.path)?;
        let mut end = 0;
        for run in &self.sound {
            if run.start != end {
                for at in run.clone().step_by(STEP as usize) {
                    let mut bytes = vec![0; (run.end - at).min(STEP) as usize];
                    file.read_exact_at(&mut bytes, at)?;
                    file.write_all_at(&bytes, end + (at - run.start))?;
                }
            }
            end += run.end - run.start;
        }
        if file.metadata()?.len() != end {
            file.set_len(end)?;
            file.sync_all()?;
        }
        Ok(())
    }
}
