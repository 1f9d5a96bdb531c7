//! Copies blobs between a tenant's CAS and an executor's. Whatever arrives is verified like any upload.

use bytes::Bytes;
use cellgate_cache::{Cache, Dependencies, References, Writer};
use cellgate_client::{Error, WriteError};
use cellgate_exec::{Batches, batches};
use cellgate_proto::{Digest, DigestFunction, MIB, Refusal, reapi::ActionResult};
use cellgate_store::{Encoding, Pinned, Reader, Touch};
use futures_util::{StreamExt, TryStreamExt, stream};

use super::Executor;
use crate::execution::inputs;

/// Calls to the executor that one action has open at a time, for its small blobs and for its large ones.
const PARALLEL: usize = 4;
/// Unless the executor asks for less.
const BATCH_BYTES: u64 = MIB;

async fn for_each<T, F>(items: Vec<T>, work: impl FnMut(T) -> F) -> Result<(), Refusal>
where
    F: Future<Output = Result<(), Refusal>>,
{
    stream::iter(items).map(work).buffer_unordered(PARALLEL).try_collect().await
}

impl Executor {
    fn failed(&self, error: Error) -> Refusal {
        match error {
            Error::WrongBytes(_) => self.fault(error.code(), "an output does not match its digest"),
            Error::Status(_) => self.fault(error.code(), error),
        }
    }

    async fn batch_bytes(&self) -> Result<u64, Refusal> {
        let ask = async || {
            let capabilities = self.client.capabilities().await.map_err(|error| self.failed(error))?;
            let theirs = capabilities.cache_capabilities.unwrap_or_default().max_batch_total_size_bytes;
            // The protocol says "no limit" with a zero.
            Ok(if theirs > 0 { BATCH_BYTES.min(theirs as u64) } else { BATCH_BYTES })
        };
        self.batch_bytes.get_or_try_init(ask).await.copied()
    }

    /// Sends those of an action's blobs that the executor lacks, and the `action`, which the tenant does not have.
    pub(super) async fn send(
        &self,
        cache: &Cache,
        root: Digest,
        command: Digest,
        action: Bytes,
    ) -> Result<(), Refusal> {
        let function = root.hash.function;
        let batch_bytes = self.batch_bytes().await?;
        let mut meter = cache.meter();
        let mut blobs = inputs::blobs(cache, root, &mut meter).await?;
        blobs.push(command);
        // The client keeps only what was asked about, so the executor cannot name other blobs of the tenant's.
        let missing = self.client.find_missing(function, &blobs).await.map_err(|error| self.failed(error))?;
        let Batches { small, large } = batches(missing, batch_bytes);
        tokio::try_join!(
            self.write_batch(function, vec![(function.digest(&action), action)]),
            for_each(small, |batch| self.send_batch(cache, function, batch)),
            for_each(large, |digest| self.send_large(cache, digest)),
        )?;
        Ok(())
    }

    async fn send_batch(&self, cache: &Cache, function: DigestFunction, batch: Vec<Digest>) -> Result<(), Refusal> {
        let contents = cache.read_blobs(&batch, Encoding::Plain).await?;
        let contents: Vec<Bytes> = contents.into_iter().collect::<Result<_, _>>()?;
        self.write_batch(function, batch.into_iter().zip(contents).collect()).await
    }

    async fn write_batch(&self, function: DigestFunction, blobs: Vec<(Digest, Bytes)>) -> Result<(), Refusal> {
        self.client.write_batch(function, blobs).await.map_err(|error| self.failed(error))
    }

    async fn send_large(&self, cache: &Cache, digest: Digest) -> Result<(), Refusal> {
        let reader = cache.open_blob(&digest, 0..digest.size, Encoding::Plain).await?;
        let pieces = stream::try_unfold(reader, |mut reader: Reader| async move {
            Ok::<_, Refusal>(reader.next().await?.map(|piece| (piece, reader)))
        });
        self.client.write(digest, pieces).await.map_err(|error| match error {
            WriteError::Source(refusal) => refusal,
            WriteError::Call(error) => self.failed(error),
        })
    }

    /// Brings every blob that a result depends on into the tenant's CAS, and pins it.
    pub(super) async fn bring_outputs(
        &self,
        writer: &Writer,
        function: DigestFunction,
        result: &ActionResult,
        pins: &mut Vec<Pinned>,
    ) -> Result<(), Refusal> {
        let mut dependencies = Dependencies::new(writer, References::of(result, function)?).await?;
        while let Some(digests) = dependencies.next().await? {
            pins.push(writer.pin(&digests).await);
            self.bring(writer, function, &digests).await?;
        }
        Ok(())
    }

    async fn bring(&self, writer: &Writer, function: DigestFunction, digests: &[Digest]) -> Result<(), Refusal> {
        let missing = writer.missing(digests, Touch::Lease).await?;
        let Batches { small, large } = batches(missing, self.batch_bytes().await?);
        for_each(small, |batch| self.bring_batch(writer, function, batch)).await?;
        for_each(large, |digest| self.bring_large(writer, digest)).await
    }

    async fn bring_batch(&self, writer: &Writer, function: DigestFunction, batch: Vec<Digest>) -> Result<(), Refusal> {
        let mut staged = Vec::new();
        for content in self.client.read_batch(function, &batch).await.map_err(|error| self.failed(error))? {
            staged.push(writer.stage(function, content).await?);
        }
        writer.put_leased(staged).await
    }

    async fn bring_large(&self, writer: &Writer, digest: Digest) -> Result<(), Refusal> {
        let mut upload = writer.upload(&[digest.hash.function], Some(digest.size), Encoding::Plain)?;
        let mut reader = self.client.read(digest).await.map_err(|error| self.failed(error))?;
        while let Some(piece) = reader.next().await.map_err(|error| self.failed(error))? {
            upload.push(piece).await?;
        }
        writer.put_leased(vec![upload.finish(Some(&digest)).await?]).await
    }
}
