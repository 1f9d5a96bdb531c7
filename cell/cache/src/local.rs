//! What this cell itself holds of a tenant.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use cellgate_net::cluster::Snapshots;
use cellgate_proto::{Digest, DigestFunction, v1::Entry};
use cellgate_store::{Change, Encoding, Found, Key, Reader, Result, Staged, TenantStore, Touch, Upload};
use tokio::sync::broadcast;

use crate::{
    memory::{Allowance, Stages},
    removals::is_removed,
};

/// Differs between tenants, and before and after a purge, so it can key what is remembered of a tenant's data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SpaceId(pub u32);

/// An entry of another cell, with its age and version.
pub struct CopiedEntry {
    pub key: Key,
    pub entry: Entry,
    /// Without it, a copy only brings the entry's use up to date, unless it is a tombstone.
    pub content: Option<Staged>,
}

/// This cell's copy of a tenant's data, with no other cell behind it.
///
/// It takes copies, which their source still holds. It cannot make a new entry: that needs a `Writer`.
#[derive(Clone)]
pub struct LocalCopy {
    pub(crate) store: TenantStore,
    pub(crate) memory: Arc<Stages<Allowance>>,
    /// Copying outlasts a snapshot, and must heed the latest removals.
    pub(crate) snapshots: Snapshots,
}

impl LocalCopy {
    /// The tenant's share of the memory for calls.
    pub fn memory(&self) -> &Stages<Allowance> {
        &self.memory
    }

    pub fn space(&self) -> SpaceId {
        SpaceId(self.store.space_number())
    }

    /// Whether a purge or a move has ended what this handle reaches.
    pub fn is_dropped(&self) -> bool {
        self.store.is_dropped()
    }

    pub fn used_bytes(&self) -> u64 {
        self.store.used_bytes()
    }

    /// How many more bytes unfinished uploads may hold.
    pub fn staging_room(&self) -> u64 {
        self.store.staging_room()
    }

    /// Refuses content that could never be kept.
    pub fn check_size(&self, size: u64) -> Result<()> {
        self.store.check_size(size)
    }

    /// Fails while the disk takes no content.
    pub fn check_writable(&self) -> Result<()> {
        self.store.check_writable()
    }

    /// One answer for each key, in order.
    pub async fn find(&self, keys: &[Key], touch: Touch) -> Result<Vec<Option<Found>>> {
        self.store.find(keys, touch).await
    }

    /// One answer for each digest, in order. A blob of another size is another blob, and the empty one is always here.
    pub async fn has_blobs(&self, digests: &[Digest], touch: Touch) -> Result<Vec<bool>> {
        let keys: Vec<Key> = digests.iter().map(|digest| Key::blob(digest.hash)).collect();
        let found = self.store.find(&keys, touch).await?;
        let is_here = |(digest, found): (&Digest, Option<Found>)| match found {
            Some(found) => found.size == digest.size,
            None => digest.is_empty(),
        };
        Ok(digests.iter().zip(found).map(is_here).collect())
    }

    /// Whole entries, tombstones included.
    pub async fn entries(&self, keys: Vec<Key>) -> Result<Vec<Option<Entry>>> {
        self.store.entries(keys).await
    }

    /// Up to `count` entries after a key, tombstones included, in key order. Fewer means that there are no more.
    pub async fn list(&self, after: Option<Key>, count: usize) -> Result<Vec<(Key, Entry)>> {
        self.store.list(after, count).await
    }

    /// `None` if the entry was evicted since it was found.
    pub async fn read(&self, found: &Found, range: Range<u64>, encoding: Encoding) -> Result<Option<Reader>> {
        self.store.read(found, range, encoding).await
    }

    /// Begins to take the content of a copy.
    pub fn receive(&self, digest: &Digest, encoding: Encoding) -> Result<Upload> {
        self.store.upload(&[digest.hash.function], digest.size, encoding)
    }

    /// Prepares the content of a copied value that is in memory already.
    pub async fn stage_value(&self, content: Bytes) -> Result<Staged> {
        self.store.stage(DigestFunction::Sha256, content).await
    }

    /// Takes in copies, never over a newer value. One that was invalidated becomes a tombstone.
    pub async fn merge(&self, copies: Vec<CopiedEntry>) -> Result<()> {
        let is_removed = self.is_removed();
        let (removed, sound): (Vec<_>, Vec<_>) =
            copies.into_iter().partition(|copy| is_removed(&copy.key, &copy.entry));
        self.store.merge(sound.into_iter().map(|copy| (copy.key, copy.entry, copy.content)).collect()).await?;
        self.store.remove_values(removed.into_iter().map(|copy| (copy.key, copy.entry)).collect()).await
    }

    /// Replaces those of the entries that were invalidated by tombstones.
    pub async fn apply_removals(&self, mut entries: Vec<(Key, Entry)>) -> Result<()> {
        let is_removed = self.is_removed();
        entries.retain(|(key, entry)| is_removed(key, entry));
        self.store.remove_values(entries).await
    }

    fn is_removed(&self) -> impl Fn(&Key, &Entry) -> bool + use<> {
        let record = self.snapshots.load().tenants.get(self.store.name()).cloned();
        move |key, entry| record.as_ref().is_some_and(|record| is_removed(record, key, entry))
    }

    /// Returns once every write that was begun before is committed.
    pub async fn settle(&self) -> Result<()> {
        self.store.settle().await
    }

    /// Every commit from now on.
    pub fn subscribe(&self) -> broadcast::Receiver<Arc<Change>> {
        self.store.subscribe()
    }

    /// The position of the latest commit.
    pub fn position(&self) -> u64 {
        self.store.position()
    }
}
