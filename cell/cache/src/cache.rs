//! Reads a tenant's data: from this cell's store, and behind it from the session's fill sources.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use cellgate_proto::{Bounded, Digest, MIB, Refusal};
use cellgate_store::{Encoding, Error, Found, Key, Pinned, Reader, TenantStore, Touch};

use crate::{
    hooks::{Commit, Lookup, Want},
    local::SpaceId,
    memory::{Allowance, Meter, Reservation, Stages},
    session::Session,
    slices::{self, SLICE_DIGESTS},
};

/// A stored message may be this many times `limits.message_mib`: the Tree of a large toolchain is bigger than any
/// message that clients send.
const STORED_MESSAGE_FACTOR: u64 = 4;

/// Larger content is read in pieces into one buffer, which needs half the memory of joining them afterwards.
const JOINED_BYTES: u64 = MIB;
/// Two bytes of a stored message can decode to 48, for each of up to two million items.
const DECODED_PER_BYTE: u64 = 24;
const MAX_DECODED_BYTES: u64 = 96 * MIB;

/// A stored value, with the memory for it and for one copy of it.
#[derive(Default)]
pub struct Value {
    pub bytes: Bytes,
    pub memory: Reservation,
}

/// A handle for reading one tenant's data.
#[derive(Clone)]
pub struct Cache {
    session: Arc<Session>,
    /// The name that the client used. It is kept only while there is a fill source, so a local hit allocates nothing.
    instance: Option<Arc<str>>,
}

impl Cache {
    /// Fails unless `instance`, which a request names, is the session's tenant.
    pub fn open(session: &Arc<Session>, instance: &str) -> Result<Self, Refusal> {
        session.check_instance(instance)?;
        let has_sources = !session.hooks.sources.is_empty();
        Ok(Self { session: session.clone(), instance: has_sources.then(|| instance.into()) })
    }

    /// For work that no request has named an instance for.
    pub fn of(session: &Arc<Session>) -> Self {
        Self { session: session.clone(), instance: None }
    }

    pub fn session(&self) -> &Arc<Session> {
        &self.session
    }

    pub fn space(&self) -> SpaceId {
        self.session.local.space()
    }

    pub(crate) fn store(&self) -> &TenantStore {
        &self.session.local.store
    }

    fn lookup(&self, touch: Touch) -> Lookup<'_> {
        let instance = self.instance.as_deref().unwrap_or(self.session.tenant().as_str());
        Lookup { local: &self.session.local, instance, touch }
    }

    /// The tenant's share of the memory for calls.
    pub fn memory(&self) -> &Stages<Allowance> {
        self.session.memory()
    }

    /// For a walk or a check. A call must have only one at a time.
    pub fn meter(&self) -> Meter {
        Meter::new(&self.memory().trees)
    }

    /// Does `work` on about `bytes`: here if they are few, and else in the tenant's turn on the store's bulk threads.
    pub async fn compute<T: Send + 'static>(
        &self,
        bytes: usize,
        work: impl FnOnce() -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Refusal> {
        slices::compute(self.store(), bytes, work).await
    }

    /// Keeps blobs from eviction until the result is dropped. They need not be here yet.
    pub async fn pin(&self, digests: &[Digest]) -> Pinned {
        let keys: Vec<Key> = digests.iter().map(|digest| Key::blob(digest.hash)).collect();
        self.store().pin(&keys).await
    }

    /// Loads the account's hot keys in the background, unless it has been at work lately.
    pub fn warm(&self) {
        self.store().warm();
    }

    /// Which of the blobs exist. None is brought to this cell for it, except from an external cache.
    pub async fn has_blobs(&self, digests: &[Digest], touch: Touch) -> Result<Vec<bool>, Refusal> {
        let session = &self.session;
        let (first, rest) = digests.split_at(digests.len().min(SLICE_DIGESTS));
        let mut present = self.has_slice(first, touch).await?;
        for slice in rest.chunks(SLICE_DIGESTS) {
            tokio::task::yield_now().await;
            present.extend(self.has_slice(slice, touch).await?);
        }
        if touch == Touch::Lease && session.record.has_sync_standby() {
            session.hooks.barrier.wait(Commit::Lease { position: session.local.position() }).await?;
        }
        Ok(present)
    }

    async fn has_slice(&self, digests: &[Digest], touch: Touch) -> Result<Vec<bool>, Refusal> {
        let mut present = self.session.local.has_blobs(digests, touch).await?;
        for source in &self.session.hooks.sources {
            source.check_presence(self.lookup(touch), digests, &mut present).await?;
        }
        Ok(present)
    }

    pub async fn has_all(&self, digests: &[Digest], touch: Touch) -> Result<bool, Refusal> {
        Ok(digests.is_empty() || self.has_blobs(digests, touch).await?.into_iter().all(|present| present))
    }

    /// Those of the blobs that the tenant lacks.
    pub async fn missing(&self, digests: &[Digest], touch: Touch) -> Result<Vec<Digest>, Refusal> {
        if digests.is_empty() {
            return Ok(Vec::new());
        }
        let present = self.has_blobs(digests, touch).await?;
        Ok(digests.iter().zip(present).filter(|(_, is_present)| !is_present).map(|(digest, _)| *digest).collect())
    }

    /// Finds entries, and brings them to this cell if need be.
    pub async fn find(&self, wants: &[Want], touch: Touch) -> Result<Vec<Option<Found>>, Refusal> {
        let mut found = self.store().find(&Want::keys(wants), touch).await?;
        for source in &self.session.hooks.sources {
            source.fill(self.lookup(touch), wants, &mut found).await?;
        }
        Ok(found)
    }

    pub async fn find_one(&self, want: Want, touch: Touch) -> Result<Option<Found>, Refusal> {
        Ok(self.find(&[want], touch).await?.pop().flatten())
    }

    /// `None` if the entry was evicted since it was found.
    pub async fn read(&self, found: &Found, range: Range<u64>, encoding: Encoding) -> Result<Option<Reader>, Refusal> {
        Ok(self.store().read(found, range, encoding).await?)
    }

    pub async fn open_blob(&self, digest: &Digest, range: Range<u64>, encoding: Encoding) -> Result<Reader, Refusal> {
        if digest.is_empty() {
            return Ok(Reader::of_plain(Bytes::new(), encoding));
        }
        let found = self.find_one(Want::blob(digest), Touch::Use).await?;
        let found = found.filter(|found| found.size == digest.size).ok_or_else(|| Refusal::absent(digest))?;
        self.read(&found, range, encoding).await?.ok_or_else(|| Refusal::absent(digest))
    }

    /// Whole blobs, each with its own outcome. The caller bounds their number, and has reserved their memory.
    pub async fn read_blobs(
        &self,
        digests: &[Digest],
        encoding: Encoding,
    ) -> Result<Vec<Result<Bytes, Refusal>>, Refusal> {
        let wants: Vec<Want> = digests.iter().filter(|digest| !digest.is_empty()).map(Want::blob).collect();
        let mut found = self.find(&wants, Touch::Use).await?;
        for (want, found) in wants.iter().zip(&mut found) {
            found.take_if(|found| Some(found.size) != want.size);
        }
        let present: Vec<Found> = found.iter().flatten().cloned().collect();
        let mut contents = self.store().read_whole(&present, encoding).await?.into_iter();
        let mut found = found.into_iter();
        let content_of = |digest: &Digest| {
            if digest.is_empty() {
                return Ok(Bytes::new());
            }
            let content = match found.next().flatten() {
                Some(_) => contents.next().transpose()?.flatten(),
                None => None,
            };
            content.ok_or_else(|| Refusal::absent(digest))
        };
        Ok(digests.iter().map(content_of).collect())
    }

    /// One whole blob. The caller has reserved its memory.
    pub async fn read_blob(&self, digest: &Digest) -> Result<Bytes, Refusal> {
        if digest.size > JOINED_BYTES {
            let reader = self.open_blob(digest, 0..digest.size, Encoding::Plain).await?;
            return Ok(read_to_end(reader, digest.size).await?);
        }
        let content = self.read_blobs(&[*digest], Encoding::Plain).await?.pop();
        content.unwrap_or_else(|| Err(Refusal::absent(digest)))
    }

    /// A blob that holds a protobuf message, whose memory is counted on `meter`.
    pub async fn read_message<M: Bounded + 'static>(&self, digest: &Digest, meter: &mut Meter) -> Result<M, Refusal> {
        self.check_fits_memory(digest.size)?;
        meter.add(2 * digest.size + MAX_DECODED_BYTES.min(DECODED_PER_BYTE * digest.size)).await;
        let bytes = self.read_blob(digest).await?;
        let digest = *digest;
        let malformed = move |error| Refusal::invalid(format!("the blob {digest} is malformed: {error}"));
        self.compute(bytes.len(), move || M::decode_bounded(&bytes).map_err(malformed)).await
    }

    /// A whole value that was found. Damage makes it a miss, which its next write heals.
    ///
    /// Its memory comes out of `answers`, so a call must have only one large value at a time.
    pub async fn read_value(&self, found: &Found) -> Result<Option<Value>, Refusal> {
        self.check_fits_memory(found.size)?;
        let memory = self.memory().answers.reserve(2 * found.size).await;
        match self.store().read_whole(std::slice::from_ref(found), Encoding::Plain).await?.pop() {
            Some(Err(Error::Damaged)) | None => Ok(None),
            Some(content) => Ok(content?.map(|bytes| Value { bytes, memory })),
        }
    }

    /// Refuses a stored message that is too large to be read whole.
    pub fn check_fits_memory(&self, size: u64) -> Result<(), Refusal> {
        let max = STORED_MESSAGE_FACTOR * self.session.snapshot.limits().message_bytes;
        if size <= max {
            return Ok(());
        }
        Err(Refusal::too_large(format!(
            "a stored message has {size} bytes, and may have {max} ({STORED_MESSAGE_FACTOR} times limits.message_mib)"
        )))
    }
}

async fn read_to_end(mut reader: Reader, size: u64) -> cellgate_store::Result<Bytes> {
    let mut whole = Vec::with_capacity(size as usize);
    while let Some(piece) = reader.next().await? {
        whole.extend_from_slice(&piece);
        slices::spend_turn(piece.len()).await;
    }
    Ok(whole.into())
}
