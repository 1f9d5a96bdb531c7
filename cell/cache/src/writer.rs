//! The only way to make or remove an entry.

use std::{ops::Deref, sync::Arc};

use bytes::Bytes;
use cellgate_model::Snapshot;
use cellgate_proto::{Digest, DigestFunction, Refusal, v1::Entry};
use cellgate_store::{Encoding, Error, Key, Origin, Staged, Touch, Upload};

use crate::{cache::Cache, fence::OpenWrite, hooks::Commit, session::Session, slices::spend_turn};

/// A `Cache` that may write. It does the three things that no write may forget:
///
/// - While it or a clone lives, a move away from this cell cannot end, so the new owner copies what it writes.
/// - Each commit first checks that the credential was not revoked.
/// - Each commit then waits for the session's `CommitBarrier`, which is to say for a synchronous standby.
#[derive(Clone)]
pub struct Writer {
    cache: Cache,
    open_write: OpenWrite,
}

impl Deref for Writer {
    type Target = Cache;

    fn deref(&self) -> &Cache {
        &self.cache
    }
}

impl Writer {
    /// Fails if the tenant has changed hands since the session was opened. A new session knows where it went.
    pub fn begin(session: &Arc<Session>) -> Result<Self, Refusal> {
        // Counted before the snapshot is looked at again, so a move cannot end between the two unaware of it.
        let open_write = session.shares.fence.open_write();
        if !session.is_current() && has_changed_hands(session, &session.snapshots.load()) {
            return Err(Refusal::unavailable("the instance changed hands during this call"));
        }
        Ok(Self { cache: Cache::of(session), open_write })
    }

    /// Fails unless `instance`, which a request names, is the session's tenant.
    pub fn for_instance(&self, instance: &str) -> Result<Self, Refusal> {
        Ok(Self { cache: Cache::open(self.session(), instance)?, open_write: self.open_write.clone() })
    }

    /// Begins an upload. A `size` that could never be kept is refused at once.
    pub fn upload(
        &self,
        functions: &[DigestFunction],
        size: Option<u64>,
        encoding: Encoding,
    ) -> Result<Upload, Refusal> {
        let allowed = self.session().snapshot.limits().blob_bytes;
        if let Some(size) = size {
            if size > allowed {
                return Err(Error::TooLarge { size, limit: "limits.blob_gib", allowed }.into());
            }
            self.store().check_size(size)?;
        }
        Ok(self.store().upload(functions, size.unwrap_or(allowed), encoding)?)
    }

    /// Prepares content that is in memory already.
    pub async fn stage(&self, function: DigestFunction, content: Bytes) -> Result<Staged, Refusal> {
        spend_turn(content.len()).await;
        Ok(self.store().stage(function, content).await?)
    }

    pub async fn put_blobs(&self, blobs: Vec<Staged>) -> Result<(), Refusal> {
        self.commit(self.store().put_blobs(blobs)).await
    }

    /// Stores blobs that an answer is about to name.
    pub async fn put_leased(&self, blobs: Vec<Staged>) -> Result<(), Refusal> {
        let digests: Vec<Digest> = blobs.iter().map(Staged::digest).collect();
        self.put_blobs(blobs).await?;
        self.lease(&digests).await
    }

    /// Leases blobs that were just stored.
    pub async fn lease(&self, digests: &[Digest]) -> Result<(), Refusal> {
        if self.has_all(digests, Touch::Lease).await? {
            return Ok(());
        }
        Err(Refusal::exhausted("what was just stored does not fit into the tenant's budget"))
    }

    /// Stores or replaces anything but a blob.
    pub async fn put_value(&self, key: Key, content: Bytes, origin: Origin) -> Result<(), Refusal> {
        let staged = self.stage(DigestFunction::Sha256, content).await?;
        self.put_staged_value(key, staged, origin).await
    }

    /// As `put_value`, for content that was uploaded in pieces. It must be hashed with SHA-256.
    pub async fn put_staged_value(&self, key: Key, staged: Staged, origin: Origin) -> Result<(), Refusal> {
        self.commit(self.store().put_value(key, staged, origin)).await
    }

    /// Replaces values by tombstones. One that was written again meanwhile stays.
    ///
    /// It waits for no standby: topology has each cell that keeps the tenant remove the values itself.
    pub async fn remove_values(&self, values: Vec<(Key, Entry)>) -> Result<(), Refusal> {
        self.session().recheck()?;
        Ok(self.store().remove_values(values).await?)
    }

    async fn commit(&self, write: impl Future<Output = cellgate_store::Result<()>>) -> Result<(), Refusal> {
        let session = self.session();
        session.recheck()?;
        let before = session.local.position();
        write.await?;
        // A newer snapshot may have brought a standby, or a takeover.
        if session.record.has_sync_standby() || !session.is_current() {
            session.hooks.barrier.wait(Commit::Write { before, after: session.local.position() }).await?;
        }
        Ok(())
    }
}

/// Each change of owner raises the tenant's generation.
fn has_changed_hands(session: &Session, latest: &Snapshot) -> bool {
    let generation = |snapshot: &Snapshot| Some(snapshot.tenants.get(session.tenant())?.placement.generation);
    generation(latest) != generation(&session.snapshot)
}
