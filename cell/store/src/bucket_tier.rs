//! Keeps content, and a log of the index, in an object store.
//!
//! The writer queues each change in the index's outbox. A thread here uploads the content, then the change, and only
//! then deletes what lost its last holder, so the log never names content that is not there.

mod log;
mod restore;

use std::{
    fs::{self, File},
    io::{self, Read, Write},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
        mpsc,
    },
    time::{Duration, Instant},
};

use cellgate_proto::{Digest, Hash};
use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;

use self::log::{Log, Row};
pub(crate) use self::restore::attach;
use crate::{
    Error, Result, Shared,
    content::{Body, SMALL_BYTES, StagedFile, Stored},
    index::{self, Note},
    key::Slot,
    recent::content_of,
    writer::{Op, TierChange},
};

const ROUND_CHANGES: usize = 4096;
/// What the writer takes in between two tenants' turns.
const TOLD_AT_ONCE: usize = 128;
const PARALLEL: usize = 16;
/// How long a stopping cell goes on uploading. What is left goes after its next start.
const LAST_ROUNDS: Duration = Duration::from_secs(5);

/// An object store. Every call blocks, and an error means that the answer is unknown.
pub trait Bucket: Send + Sync {
    /// Where it is, to tell it from another.
    fn name(&self) -> String;
    fn put(&self, object: &str, length: u64, content: &mut dyn Read) -> io::Result<()>;
    /// False if there is no such object.
    fn get(&self, object: &str, into: &mut dyn Write) -> io::Result<bool>;
    fn delete(&self, object: &str) -> io::Result<()>;
    /// Calls `each` with the whole name of every object in a folder, in any order.
    fn list(&self, folder: &str, each: &mut dyn FnMut(&str)) -> io::Result<()>;
}

/// The object store behind the disk, and the state of the traffic with it.
pub(crate) struct BucketTier {
    bucket: Box<dyn Bucket>,
    failing: metrics::Gauge,
    restoring: AtomicBool,
    was_restored: AtomicBool,
    trouble: Mutex<Option<Error>>,
    /// So that many readers of one content share a download.
    downloads: Mutex<HashMap<Hash, Arc<Mutex<()>>>>,
}

fn outage(error: io::Error) -> Error {
    Error::Bucket(error.to_string())
}

fn object_of(hash: &Hash) -> String {
    format!("cas/{}-{}", hash.function.name(), hash.hex())
}

/// Does `work` for each item on a few threads, since an object store is slow for one call and fast for many.
fn in_parallel<T: Sync>(items: &[T], work: impl Fn(&T) -> Result<()> + Sync) -> Result<()> {
    std::thread::scope(|scope| {
        let shares = items.chunks(items.len().div_ceil(PARALLEL).max(1));
        let threads: Vec<_> = shares.map(|share| scope.spawn(|| share.iter().try_for_each(&work))).collect();
        threads.into_iter().try_for_each(|thread| thread.join().unwrap_or(Err(Error::Closed)))
    })
}

impl BucketTier {
    pub fn new(bucket: Box<dyn Bucket>, cell: cellgate_model::CellId) -> Self {
        Self {
            failing: metrics::gauge!("cellgate_cell_bucket_failing", "cell" => cell.to_string()),
            bucket,
            restoring: false.into(),
            was_restored: false.into(),
            trouble: Mutex::default(),
            downloads: Mutex::default(),
        }
    }

    pub fn is_restoring(&self) -> bool {
        self.restoring.load(Relaxed)
    }

    pub fn trouble(&self) -> Option<Error> {
        self.trouble.lock().clone()
    }

    /// Blocks. Brings content back to the disk; `None` if the bucket lacks it.
    pub fn fetch(&self, shared: &Shared, digest: &Digest) -> Result<Option<Stored>> {
        let turn = self.downloads.lock().entry(digest.hash).or_default().clone();
        let _turn = turn.lock();
        let fetched = match shared.with_index(|index| Stored::open(&shared.folder, index, digest)) {
            Ok(None) => self.download(shared, digest),
            here => here,
        };
        self.downloads.lock().remove(&digest.hash);
        fetched
    }

    fn download(&self, shared: &Shared, digest: &Digest) -> Result<Option<Stored>> {
        let get = |into: &mut dyn Write| self.bucket.get(&object_of(&digest.hash), into).map_err(outage);
        let (exists, stored, body) = if digest.size <= SMALL_BYTES {
            let mut bytes = Vec::new();
            let exists = get(&mut bytes)?;
            let bytes = bytes::Bytes::from(bytes);
            (exists, Stored::Small(bytes.clone()), Body::Small(bytes))
        } else {
            let mut staged = StagedFile::new(shared);
            let exists = get(&mut File::create_new(&staged.path)?)?;
            staged.length = fs::metadata(&staged.path)?.len();
            (exists, Stored::File(File::open(&staged.path)?), Body::File(staged))
        };
        if !exists {
            return Ok(None);
        }
        // Checked whole before it is kept, so that damage is blamed on the bucket's copy.
        stored
            .try_clone()?
            .pieces(*digest, 0..digest.size, crate::Encoding::Zstd)?
            .try_for_each(|piece| piece.map(drop))?;
        let (done, wait) = mpsc::channel();
        shared.send(Op::Tier { changes: vec![TierChange::Fetched { hash: digest.hash, body }], _done: done });
        let _ = wait.recv();
        Ok(Some(stored))
    }

    /// Says whether the content is in the bucket now. It is not if it was evicted or damaged meanwhile.
    fn upload(&self, shared: &Shared, digest: &Digest) -> Result<bool> {
        let object = object_of(&digest.hash);
        match shared.with_index(|index| Stored::open(&shared.folder, index, digest))? {
            Some(Stored::Small(bytes)) => self.bucket.put(&object, bytes.len() as u64, &mut &bytes[..]),
            Some(Stored::File(mut file)) => self.bucket.put(&object, file.metadata()?.len(), &mut file),
            None => return Ok(false),
        }
        .map(|()| true)
        .map_err(outage)
    }

    /// Sends the oldest changes of the outbox, and says whether there were any.
    fn round(&self, shared: &Shared, log: &mut Log, last_tick: &mut u64) -> Result<bool> {
        let from = (*last_tick + 1).to_be_bytes();
        let posts = shared
            .with_index(|index| index.notes(Note::Outbox, &from).take(ROUND_CHANGES).collect::<Result<Vec<_>>>())?;
        if posts.is_empty() {
            return Ok(false);
        }
        let slots: HashSet<Slot> = posts.iter().filter_map(|(_, what)| Slot::from_bytes(what)).collect();
        let (mut rows, mut absent) = (Vec::new(), HashSet::default());
        for slot in slots {
            let Some(space) = shared.spaces.numbered(slot.space) else { continue };
            let entry = shared.with_index(|index| index.entry(slot))?;
            let needed = entry.as_ref().and_then(|entry| {
                Some(Digest { hash: content_of(&slot.key, entry.value.as_ref())?, size: entry.size })
            });
            let is_there = |digest: &Digest| {
                Result::Ok(shared.with_index(|index| index.content(&digest.hash))?.is_some_and(|c| c.in_bucket))
            };
            let needed = match needed {
                Some(digest) if !is_there(&digest)? => Some(digest),
                _ => None,
            };
            absent.extend(needed);
            rows.push((Row::new(&space, slot.key, entry), needed));
        }
        let uploaded = Mutex::new(HashSet::default());
        in_parallel(&Vec::from_iter(absent), |digest| {
            let is_there = self.upload(shared, digest)?;
            uploaded.lock().extend(is_there.then_some(digest.hash));
            Ok(())
        })?;
        let uploaded = uploaded.into_inner();
        let is_complete = |needed: &Option<Digest>| needed.is_none_or(|digest| uploaded.contains(&digest.hash));
        log.append(
            rows.into_iter()
                .map(|(row, needed)| if is_complete(&needed) { row } else { row.without_entry() })
                .collect(),
        )?;
        tell_writer(shared, uploaded.into_iter().collect(), Vec::new());

        // The end of a purge asks for a checkpoint, after which the log no longer names the tenant's entries.
        if posts.iter().any(|(_, what)| what.is_empty()) || log.is_mostly_history(shared) {
            log.checkpoint(shared)?;
        }
        let released: Vec<Hash> = posts.iter().filter_map(|(_, what)| index::hash_from(what)).collect();
        in_parallel(&released, |hash| self.delete_unless_held(shared, hash))?;
        let ticks: Vec<u64> = posts.iter().map(|(tick, _)| index::number_from(tick)).collect();
        *last_tick = ticks.last().copied().unwrap_or(*last_tick);
        tell_writer(shared, Vec::new(), ticks);
        Ok(true)
    }

    /// Content that comes back after this check is uploaded again, by this same thread and so afterwards.
    fn delete_unless_held(&self, shared: &Shared, hash: &Hash) -> Result<()> {
        match shared.with_index(|index| index.content(hash))? {
            Some(_) => Ok(()),
            None => self.bucket.delete(&object_of(hash)).map_err(outage),
        }
    }
}

fn tell_writer(shared: &Shared, contents: Vec<Hash>, ticks: Vec<u64>) {
    let tell = |contents: &[Hash], ticks: &[u64]| {
        let (done, wait) = mpsc::channel();
        let change = TierChange::Uploaded { contents: contents.into(), ticks: ticks.into() };
        shared.send(Op::Tier { changes: vec![change], _done: done });
        let _ = wait.recv();
    };
    contents.chunks(TOLD_AT_ONCE).for_each(|contents| tell(contents, &[]));
    ticks.chunks(TOLD_AT_ONCE).for_each(|ticks| tell(&[], ticks));
}

pub(crate) fn run(shared: &Shared) {
    let Some(tier) = &shared.bucket_tier else { return };
    let (mut log, mut last_tick, mut closing_since) = (None, 0, None);
    loop {
        if shared.closing.load(Relaxed) {
            closing_since.get_or_insert_with(Instant::now);
        }
        let round = match &mut log {
            Some(log) => tier.round(shared, log, &mut last_tick),
            None => restore::delete_strays(shared, tier).and_then(|()| Log::open(&*tier.bucket)).map(|opened| {
                log = Some(opened);
                true
            }),
        };
        match (&round, std::mem::replace(&mut *tier.trouble.lock(), round.clone().err())) {
            (Err(error), None) => tracing::error!("{error}"),
            (Ok(_), Some(_)) => tracing::info!("the object store answers again"),
            _ => {}
        }
        tier.failing.set(u8::from(round.is_err()));
        let has_more = round.unwrap_or(false);
        match closing_since {
            Some(since) if !has_more || since.elapsed() > LAST_ROUNDS => return,
            None if !has_more => std::thread::park_timeout(Duration::from_millis(500)),
            _ => {}
        }
    }
}
