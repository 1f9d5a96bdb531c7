//! Keeps content, and a log of the index, in an object store. docs/bucket.md describes the objects.
//!
//! The writer queues each change in the index's `outbox`. The `sender` has the content uploaded, then adds the change
//! to the `log`, and only then deletes what lost its last holder. A `survey` compares the bucket with the index from
//! time to time, which finds both what the bucket has lost and what it no longer needs.

mod cold;
mod deletions;
mod health;
mod jobs;
mod log;
mod log_writer;
mod objects;
mod outbox;
mod owner;
mod packs;
mod remote;
mod restore;
mod segment;
mod sender;
mod survey;
mod uploads;

use std::{
    io::{self, Read, Write},
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
        mpsc,
    },
};

use cellgate_model::Timestamp;

use self::{cold::ColdReads, health::Health, objects::Arrivals, survey::Triggers};
pub(crate) use self::{
    cold::{ColdFile, Span, fetch_file, fetch_span, spans_of},
    health::Loss,
    objects::Place,
    outbox::Post,
    remote::Remote,
    restore::{LAST_SEGMENT, attach},
    sender::run,
};
use crate::{
    Error, Result, Shared,
    writer::{Op, TierChange},
};

/// What the writer takes in between two tenants' turns.
const TOLD_AT_ONCE: usize = 128;
/// Requests that a restore, or the rewriting of packs, has under way.
const PARALLEL: usize = 8;

/// A cell's access to an object store. Every call blocks, and tries again by itself for a while. An error means that
/// the answer is unknown. It has the kind `Other`, unless it is that of a reader or a writer which the call was given.
pub trait Bucket: Send + Sync {
    /// Where it is, to tell it from another.
    fn name(&self) -> String;
    /// Tells the cell's cluster from every other.
    fn cluster_id(&self) -> String;
    fn cluster_founded_at(&self) -> Timestamp;
    fn put(&self, object: &str, length: u64, content: &mut dyn Read) -> io::Result<()>;
    /// Leaves an object that exists as it is, if the server can.
    fn put_if_absent(&self, object: &str, content: &[u8]) -> io::Result<()>;
    /// Reads as much of `range` as the object has, and gives its whole length. `None` if there is no such object.
    fn get(&self, object: &str, range: Range<u64>, into: &mut dyn Write) -> io::Result<Option<u64>>;
    /// Up to 1,000 objects, which need not exist.
    fn delete(&self, objects: &[String]) -> io::Result<()>;
    /// Calls `each` with the whole name and the length of every object in a folder, in any order.
    fn list(&self, folder: &str, each: &mut dyn FnMut(&str, u64) -> io::Result<()>) -> io::Result<()>;
}

/// The object store behind the disk, and the state of the traffic with it.
#[derive(Clone)]
pub(crate) struct BucketTier(Arc<Tier>);

/// What the tier's threads have in common.
pub(crate) struct Tier {
    bucket: Box<dyn Bucket>,
    restoring: AtomicBool,
    arrivals: Arrivals,
    cold_reads: ColdReads,
    pub health: Health,
    pub surveys: Triggers,
}

impl std::ops::Deref for BucketTier {
    type Target = Tier;

    fn deref(&self) -> &Tier {
        &self.0
    }
}

impl BucketTier {
    pub fn new(bucket: Box<dyn Bucket>, cell: cellgate_model::CellId) -> Self {
        Self(Arc::new(Tier {
            health: Health::new(bucket.name(), cell),
            bucket,
            restoring: false.into(),
            arrivals: Arrivals::default(),
            cold_reads: ColdReads::new(),
            surveys: Triggers::default(),
        }))
    }
}

impl Tier {
    pub fn is_restoring(&self) -> bool {
        self.restoring.load(Relaxed)
    }

    pub fn trouble(&self) -> Option<Error> {
        self.health.trouble()
    }

    /// Blocks. As much of `range` as the object has; `None` if there is no such object.
    fn read(&self, object: &str, range: Range<u64>) -> Result<Option<Vec<u8>>> {
        let mut bytes = Vec::new();
        Ok(self.bucket.get(object, range, &mut bytes).map_err(outage)?.map(|_| bytes))
    }

    /// Blocks.
    fn write(&self, object: &str, mut bytes: &[u8]) -> Result<()> {
        self.bucket.put(object, bytes.len() as u64, &mut bytes).map_err(outage)
    }
}

fn outage(error: io::Error) -> Error {
    Error::Bucket(error.to_string())
}

/// Blocks until the writer has committed the changes, or has failed to. It takes them in order.
fn tell_writer(shared: &Shared, changes: impl IntoIterator<Item = TierChange>) {
    let mut changes = changes.into_iter().peekable();
    while changes.peek().is_some() {
        let (done, wait) = mpsc::channel();
        shared.send(Op::Tier { changes: changes.by_ref().take(TOLD_AT_ONCE).collect(), _done: done });
        let _ = wait.recv();
    }
}

/// Does `work` for each item on a few threads, since an object store is slow for one call and fast for many.
fn in_parallel<T: Sync, U: Send>(items: &[T], work: impl Fn(&T) -> Result<U> + Sync) -> Result<Vec<U>> {
    std::thread::scope(|scope| {
        let shares = items.chunks(items.len().div_ceil(PARALLEL).max(1));
        let threads: Vec<_> =
            shares.map(|share| scope.spawn(|| share.iter().map(&work).collect::<Result<Vec<U>>>())).collect();
        let mut outcomes = Vec::with_capacity(items.len());
        for thread in threads {
            outcomes.extend(thread.join().unwrap_or(Err(Error::Closed))?);
        }
        Ok(outcomes)
    })
}
