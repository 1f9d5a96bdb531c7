//! The folder in which the built-in pools lay out input trees.

use std::{path::PathBuf, sync::Arc};

use bytes::{Bytes, BytesMut};
use cellgate_cache::{Cache, LocalCopy, SpaceId};
use cellgate_exec::{Source, Staging};
use cellgate_proto::{Digest, Refusal};
use cellgate_store::Encoding;
use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;
use tokio::{sync::OnceCell, task::spawn_blocking};

/// The staging folder, which is made when a pool first needs it.
pub struct StagedInputs {
    folder: PathBuf,
    staging: OnceCell<Arc<Staging>>,
    /// The data that inputs were staged from, to learn of a purge or a move.
    owners: Mutex<HashMap<SpaceId, LocalCopy>>,
}

impl StagedInputs {
    pub fn new(folder: PathBuf) -> Self {
        Self { folder, staging: OnceCell::new(), owners: Mutex::default() }
    }

    pub async fn open(&self) -> Result<Arc<Staging>, String> {
        let folder = self.folder.clone();
        let open = async || spawn_blocking(move || Staging::open(&folder).map(Arc::new)).await?;
        let opened: std::io::Result<_> = self.staging.get_or_try_init(open).await;
        opened.cloned().map_err(|error| format!("cannot make a folder for inputs: {error}"))
    }

    /// A tenant's blobs, for staging. What is staged from them is removed once they are purged or moved.
    pub fn source<'a>(&self, cache: &'a Cache) -> Blobs<'a> {
        self.owners.lock().entry(cache.space()).or_insert_with(|| cache.session().local().clone());
        Blobs(cache)
    }

    /// Removes what is no longer needed. Gives the bytes that were staged, if the folder is in use.
    pub async fn sweep(&self) -> Option<u64> {
        // Opening it also clears what an earlier process left.
        if !self.staging.initialized() && !self.folder.exists() {
            return None;
        }
        let staging = self.open().await.ok()?;
        let bytes = staging.bytes();
        let live: HashSet<SpaceId> = {
            let mut owners = self.owners.lock();
            owners.retain(|_, local| !local.is_dropped());
            owners.keys().copied().collect()
        };
        let _ = spawn_blocking(move || staging.sweep(|owner| !live.contains(&SpaceId(owner)))).await;
        Some(bytes)
    }
}

/// One tenant's blobs, as staging reads them.
pub struct Blobs<'a>(&'a Cache);

impl Source for Blobs<'_> {
    fn owner(&self) -> u32 {
        self.0.space().0
    }

    async fn read_whole(&self, digests: &[Digest]) -> Result<Vec<Bytes>, Refusal> {
        self.0.read_blobs(digests, Encoding::Plain).await?.into_iter().collect()
    }

    async fn read_part(&self, digest: &Digest, from: u64, to: u64) -> Result<Bytes, Refusal> {
        let mut reader = self.0.open_blob(digest, from..to, Encoding::Plain).await?;
        let mut part = BytesMut::with_capacity((to - from) as usize);
        while let Some(piece) = reader.next().await? {
            part.extend_from_slice(&piece);
        }
        Ok(part.freeze())
    }
}
