//! A tenant's data as the protocols see it: this cell's store, and behind it the cells that it reads through to.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use cellgate_proto::{Bounded, Digest, DigestFunction, GIB, Refusal};
use cellgate_store::{Encoding, Error, Found, Key, Origin, Reader, Staged, Touch, Upload};

use crate::{federation, session::Session};

/// An entry to look for. An external cache can be asked only with the size from the client's digest.
#[derive(Clone, Copy, Debug)]
pub struct Want {
    pub key: Key,
    pub size: u64,
}

impl Want {
    pub fn blob(digest: &Digest) -> Self {
        Self { key: Key::blob(digest.hash), size: digest.size }
    }
}

impl From<Key> for Want {
    fn from(key: Key) -> Self {
        Self { key, size: 0 }
    }
}

#[derive(Clone)]
pub struct Cache {
    pub session: Arc<Session>,
    /// Kept only while there is somewhere to read through to.
    instance: Option<Arc<str>>,
}

impl Cache {
    pub fn new(session: &Arc<Session>, instance: &str) -> Self {
        Self { session: session.clone(), instance: session.read_through.is_some().then(|| instance.into()) }
    }

    /// The name that the client used, under which an external cache knows the data.
    pub fn instance(&self) -> &str {
        self.instance.as_deref().unwrap_or(self.session.tenant().as_str())
    }

    /// Which of the blobs exist. None is brought to this cell for it, except from an external cache.
    pub async fn has_blobs(&self, digests: &[Digest], touch: Touch) -> Result<Vec<bool>, Refusal> {
        let keys: Vec<Key> = digests.iter().map(|digest| Key::blob(digest.hash)).collect();
        let found = self.session.store.find(&keys, touch).await?;
        let is_here = |(digest, found): (&Digest, Option<Found>)| {
            found.map_or(digest.is_empty(), |found| found.size == digest.size)
        };
        let mut present: Vec<bool> = digests.iter().zip(found).map(is_here).collect();
        if let Some(through) = &self.session.read_through {
            Box::pin(through.complete_presence(self, digests, &mut present, touch)).await?;
        }
        if touch == Touch::Lease && self.session.record.has_sync_standby() {
            Box::pin(federation::await_standby(&self.session, None)).await?;
        }
        Ok(present)
    }

    pub async fn has_all(&self, digests: &[Digest], touch: Touch) -> Result<bool, Refusal> {
        Ok(digests.is_empty() || self.has_blobs(digests, touch).await?.into_iter().all(|present| present))
    }

    /// Finds entries, bringing them to this cell if need be.
    pub async fn find(&self, wants: &[Want], touch: Touch) -> Result<Vec<Option<Found>>, Refusal> {
        let keys: Vec<Key> = wants.iter().map(|want| want.key).collect();
        let found = self.session.store.find(&keys, touch).await?;
        match &self.session.read_through {
            None => Ok(found),
            Some(through) => Box::pin(through.complete(self, wants, found, touch)).await,
        }
    }

    pub async fn find_one(&self, want: Want, touch: Touch) -> Result<Option<Found>, Refusal> {
        Ok(self.find(&[want], touch).await?.pop().flatten())
    }

    /// `None` if it was evicted since it was found.
    pub async fn read(&self, found: &Found, range: Range<u64>, encoding: Encoding) -> Result<Option<Reader>, Refusal> {
        Ok(self.session.store.read(found, range, encoding).await?)
    }

    pub async fn open_blob(&self, digest: &Digest, range: Range<u64>, encoding: Encoding) -> Result<Reader, Refusal> {
        if digest.is_empty() {
            return Ok(Reader::of_plain(Bytes::new(), encoding));
        }
        let found = self.find_one(Want::blob(digest), Touch::Use).await?.filter(|found| found.size == digest.size);
        self.read(&found.ok_or_else(|| Refusal::absent(digest))?, range, encoding)
            .await?
            .ok_or_else(|| Refusal::absent(digest))
    }

    /// Whole blobs, each with its own outcome. The caller bounds their sizes.
    pub async fn read_blobs(
        &self,
        digests: &[Digest],
        encoding: Encoding,
    ) -> Result<Vec<Result<Bytes, Refusal>>, Refusal> {
        let stored = || digests.iter().filter(|digest| !digest.is_empty());
        let found = self.find(&stored().map(Want::blob).collect::<Vec<_>>(), Touch::Use).await?;
        let found: Vec<_> =
            stored().zip(found).map(|(digest, found)| found.filter(|found| found.size == digest.size)).collect();
        let present: Vec<Found> = found.iter().flatten().cloned().collect();
        let mut contents = self.session.store.read_whole(&present, encoding).await?.into_iter();
        let mut found = found.into_iter();
        let content = |digest: &Digest| match digest.is_empty() {
            true => Ok(Bytes::new()),
            false => found
                .next()
                .flatten()
                .and_then(|_| contents.next())
                .unwrap_or(Ok(None))?
                .ok_or_else(|| Refusal::absent(digest)),
        };
        Ok(digests.iter().map(content).collect())
    }

    /// A blob that holds a protobuf message.
    pub async fn read_message<M: Bounded>(&self, digest: &Digest) -> Result<M, Refusal> {
        self.check_fits_memory(digest.size)?;
        let bytes = self
            .read_blobs(&[*digest], Encoding::Plain)
            .await?
            .pop()
            .unwrap_or_else(|| Err(Refusal::absent(digest)))?;
        M::decode_bounded(&bytes).map_err(|error| Refusal::invalid(format!("the blob {digest} is malformed: {error}")))
    }

    /// A whole value that was found. Damage makes it a miss, which its next write heals.
    pub async fn read_value(&self, found: &Found) -> Result<Option<Bytes>, Refusal> {
        self.check_fits_memory(found.size)?;
        match self.session.store.read_whole(std::slice::from_ref(found), Encoding::Plain).await?.pop() {
            Some(Err(Error::Damaged)) | None => Ok(None),
            Some(content) => Ok(content?),
        }
    }

    /// Trees of large toolchains are bigger than any message that clients send.
    pub fn check_fits_memory(&self, size: u64) -> Result<(), Refusal> {
        let most = 4 * self.session.snapshot.limits.message_bytes() as u64;
        if size <= most {
            return Ok(());
        }
        Err(Refusal::too_large(format!(
            "a stored message has {size} bytes, and may have {most} (4 times limits.message_mib)"
        )))
    }

    /// Begins an upload. A `size` that could never be kept is refused at once.
    pub fn upload(
        &self,
        functions: &[DigestFunction],
        size: Option<u64>,
        encoding: Encoding,
    ) -> Result<Upload, Refusal> {
        let (store, allowed) = (&self.session.store, self.session.snapshot.limits.blob_gib * GIB);
        if let Some(size) = size {
            if size > allowed {
                return Err(Error::TooLarge { size, limit: "limits.blob_gib", allowed }.into());
            }
            store.check_size(size)?;
        }
        Ok(store.upload(functions, size.unwrap_or(allowed), encoding)?)
    }

    pub async fn stage(&self, function: DigestFunction, data: Bytes) -> Result<Staged, Refusal> {
        Ok(self.session.store.stage(function, data).await?)
    }

    pub async fn put_blobs(&self, blobs: Vec<Staged>) -> Result<(), Refusal> {
        self.durably(self.session.store.put_blobs(blobs)).await
    }

    /// For blobs that an answer is about to name.
    pub async fn put_promised(&self, blobs: Vec<Staged>) -> Result<(), Refusal> {
        let digests: Vec<Digest> = blobs.iter().map(Staged::digest).collect();
        self.put_blobs(blobs).await?;
        self.promise(&digests).await
    }

    /// For blobs that were just stored.
    pub async fn promise(&self, digests: &[Digest]) -> Result<(), Refusal> {
        match self.has_all(digests, Touch::Lease).await? {
            true => Ok(()),
            false => Err(Refusal::exhausted("what was just stored does not fit into the tenant's budget")),
        }
    }

    /// Stores or replaces anything but a blob. `staged` must be hashed with SHA-256.
    pub async fn put_value(&self, key: Key, staged: Staged, origin: Origin) -> Result<(), Refusal> {
        self.durably(self.session.store.put_value(key, staged, origin)).await
    }

    async fn durably(&self, write: impl Future<Output = cellgate_store::Result<()>>) -> Result<(), Refusal> {
        self.session.recheck()?;
        let before = self.session.store.position();
        write.await?;
        if self.session.record.has_sync_standby() || !self.session.cell.snapshots.is_current(&self.session.snapshot) {
            Box::pin(federation::await_standby(&self.session, Some(before))).await?;
        }
        Ok(())
    }
}
