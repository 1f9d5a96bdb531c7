//! Reads a tenant's data: from this cell's store, and behind it from the session's fill sources.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use cellgate_proto::{Bounded, Digest, Refusal};
use cellgate_store::{Encoding, Error, Found, Reader, TenantStore, Touch};

use crate::{
    hooks::{Commit, Lookup, Want},
    local::SpaceId,
    session::Session,
};

/// A stored message may be this many times `limits.message_mib`: the Tree of a large toolchain is bigger than any
/// message that clients send.
const STORED_MESSAGE_FACTOR: u64 = 4;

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
        &self.session.local.0
    }

    fn lookup(&self, touch: Touch) -> Lookup<'_> {
        let instance = self.instance.as_deref().unwrap_or(self.session.tenant().as_str());
        Lookup { local: &self.session.local, instance, touch }
    }

    /// Loads the account's hot keys in the background, unless it has been at work lately.
    pub fn warm(&self) {
        self.store().warm();
    }

    /// Which of the blobs exist. None is brought to this cell for it, except from an external cache.
    pub async fn has_blobs(&self, digests: &[Digest], touch: Touch) -> Result<Vec<bool>, Refusal> {
        let session = &self.session;
        let mut present = session.local.has_blobs(digests, touch).await?;
        for source in &session.hooks.sources {
            source.check_presence(self.lookup(touch), digests, &mut present).await?;
        }
        if touch == Touch::Lease && session.record.has_sync_standby() {
            session.hooks.barrier.wait(Commit::Lease { position: session.local.position() }).await?;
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

    /// Whole blobs, each with its own outcome. The caller bounds their sizes.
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

    /// One whole blob. The caller bounds its size.
    pub async fn read_blob(&self, digest: &Digest) -> Result<Bytes, Refusal> {
        let content = self.read_blobs(&[*digest], Encoding::Plain).await?.pop();
        content.unwrap_or_else(|| Err(Refusal::absent(digest)))
    }

    /// A blob that holds a protobuf message.
    pub async fn read_message<M: Bounded>(&self, digest: &Digest) -> Result<M, Refusal> {
        self.check_fits_memory(digest.size)?;
        let bytes = self.read_blob(digest).await?;
        M::decode_bounded(&bytes).map_err(|error| Refusal::invalid(format!("the blob {digest} is malformed: {error}")))
    }

    /// A whole value that was found. Damage makes it a miss, which its next write heals.
    pub async fn read_value(&self, found: &Found) -> Result<Option<Bytes>, Refusal> {
        self.check_fits_memory(found.size)?;
        match self.store().read_whole(std::slice::from_ref(found), Encoding::Plain).await?.pop() {
            Some(Err(Error::Damaged)) | None => Ok(None),
            Some(content) => Ok(content?),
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
