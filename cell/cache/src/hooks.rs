//! Where replication plugs in: what fills a miss, and what a commit waits for.

use std::sync::Arc;

use cellgate_proto::{Digest, Refusal};
use cellgate_store::{Found, Key, Touch};

use crate::local::LocalCopy;

/// What replication adds to one session.
pub struct Hooks {
    /// Asked in order. A tenant that is neither moving nor read from a replica has none.
    pub sources: Vec<Box<dyn FillSource>>,
    pub barrier: Arc<dyn CommitBarrier>,
}

/// An entry to look for. An external cache can be asked only with the size from the client's digest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Want {
    pub key: Key,
    pub size: Option<u64>,
}

impl Want {
    pub fn blob(digest: &Digest) -> Self {
        Self { key: Key::blob(digest.hash), size: Some(digest.size) }
    }

    pub fn keys(wants: &[Self]) -> Vec<Key> {
        wants.iter().map(|want| want.key).collect()
    }
}

impl From<Key> for Want {
    fn from(key: Key) -> Self {
        Self { key, size: None }
    }
}

/// One look-up, as a `FillSource` sees it.
#[derive(Clone, Copy)]
pub struct Lookup<'a> {
    /// Where the source puts what it brings.
    pub local: &'a LocalCopy,
    /// The name that the client used, under which an external cache knows the data.
    pub instance: &'a str,
    pub touch: Touch,
}

/// Another place that holds a tenant's entries. Each method is given what is known so far, and corrects it.
#[tonic::async_trait]
pub trait FillSource: Send + Sync {
    /// Says which blobs exist. They need not be brought to this cell for that.
    async fn check_presence(&self, lookup: Lookup<'_>, digests: &[Digest], present: &mut [bool])
    -> Result<(), Refusal>;

    /// Brings the entries that this cell lacks, or may have an older version of.
    async fn fill(&self, lookup: Lookup<'_>, wants: &[Want], found: &mut Vec<Option<Found>>) -> Result<(), Refusal>;
}

/// What a client is about to be told, with the tenant's positions in this cell's log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Commit {
    /// That its write is stored. The write lies after `before`, and no later than `after`.
    Write { before: u64, after: u64 },
    /// That blobs are present, and will stay. They were written no later than `position`.
    Lease { position: u64 },
}

/// What must have happened elsewhere before a client hears of a commit.
#[tonic::async_trait]
pub trait CommitBarrier: Send + Sync {
    async fn wait(&self, commit: Commit) -> Result<(), Refusal>;
}
