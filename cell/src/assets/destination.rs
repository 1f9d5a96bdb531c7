//! Puts what a download brought into the tenant's cache.

use std::{ops::Range, path::Path};

use cellgate_cache::{SpaceId, Writer};
use cellgate_origin::{Scratch, ScratchFile, Unpacked};
use cellgate_proto::{Digest, DigestFunction, GIB, MIB, Refusal};
use cellgate_store::{Encoding, Staged, Touch};
use metrics::Counter;

use super::{gates::Gates, index::AssetIndex, record::Record};

/// For an archive, for its unpacked files, and for a repository; less if the tenant's budget is.
const MAX_SCRATCH_BYTES: u64 = 8 * GIB;
/// What goes into the store in one commit.
const BATCH_BLOBS: usize = 512;
const BATCH_BYTES: u64 = 8 * MIB;

/// Where one download's blobs and records go.
pub struct Destination<'a> {
    pub writer: &'a Writer,
    pub index: &'a AssetIndex,
    pub scratch_dir: &'a Path,
    /// A tenant holds a turn for as long as an archive's tree is in memory.
    pub unpackings: &'a Gates<SpaceId>,
    pub written_bytes: Counter,
}

impl Destination<'_> {
    pub fn scratch(&self) -> Scratch {
        let budget = self.writer.session().record.budget_bytes.unwrap_or(u64::MAX);
        Scratch { folder: self.scratch_dir.into(), max_bytes: budget.min(MAX_SCRATCH_BYTES) }
    }

    pub async fn publish(&self, record: &Record) -> Result<(), Refusal> {
        self.index.publish(self.writer, record).await
    }

    pub async fn keep(&self, blob: Staged) -> Result<Digest, Refusal> {
        let digest = blob.digest();
        self.keep_all(vec![blob]).await?;
        Ok(digest)
    }

    pub async fn keep_file(&self, function: DigestFunction, file: &ScratchFile) -> Result<Digest, Refusal> {
        self.keep(self.stage(function, file, 0..file.size()).await?).await
    }

    /// Stores the files and directories that the tenant lacks, and leases all of them.
    pub async fn keep_tree(&self, tree: &Unpacked) -> Result<(), Refusal> {
        let function = tree.root.hash.function;
        let files = tree.files.iter().map(|(digest, _)| *digest);
        let all: Vec<Digest> = files.chain(tree.directories.iter().map(|(digest, _)| *digest)).collect();
        let present = self.writer.has_blobs(&all, Touch::Lease).await?;

        let mut batch = Vec::new();
        let mut batch_bytes = 0;
        for at in (0..all.len()).filter(|at| !present[*at]) {
            batch.push(match tree.files.get(at) {
                Some((_, range)) => self.stage(function, &tree.contents, range.clone()).await?,
                None => {
                    let (_, directory) = &tree.directories[at - tree.files.len()];
                    self.writer.stage(function, directory.clone()).await?
                }
            });
            batch_bytes += all[at].size;
            if batch.len() >= BATCH_BLOBS || batch_bytes >= BATCH_BYTES {
                self.keep_all(std::mem::take(&mut batch)).await?;
                batch_bytes = 0;
            }
        }
        self.keep_all(batch).await?;
        self.writer.lease(&all).await
    }

    async fn stage(
        &self,
        function: DigestFunction,
        file: &ScratchFile,
        mut range: Range<u64>,
    ) -> Result<Staged, Refusal> {
        let mut upload = self.writer.upload(&[function], Some(range.end - range.start), Encoding::Plain)?;
        while let Some(piece) = file.read(&mut range).await? {
            upload.push(piece).await?;
        }
        Ok(upload.finish(None).await?)
    }

    /// Leased at once, so that the rest of the same download cannot evict them.
    async fn keep_all(&self, blobs: Vec<Staged>) -> Result<(), Refusal> {
        self.written_bytes.increment(blobs.iter().map(|blob| blob.digest().size).sum());
        self.writer.put_leased(blobs).await
    }
}
