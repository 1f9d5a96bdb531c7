//! Copies blobs between a tenant's CAS and an executor's. Whatever arrives is verified like any upload.

use std::time::Duration;

use bytes::Bytes;
use cellgate_exec::{Source, batches};
use cellgate_net::random;
use cellgate_proto::{
    Digest, DigestFunction, MIB, Refusal,
    google::{
        bytestream::{ReadRequest, WriteRequest, byte_stream_client::ByteStreamClient},
        rpc,
    },
    reapi::{
        ActionResult, BatchReadBlobsRequest, BatchUpdateBlobsRequest, FindMissingBlobsRequest, GetCapabilitiesRequest,
        batch_update_blobs_request, capabilities_client::CapabilitiesClient,
        content_addressable_storage_client::ContentAddressableStorageClient,
    },
    resource::ResourceName,
};
use cellgate_store::{Encoding, Staged};
use foldhash::{HashMap, HashSet};
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Code, Status, transport::Channel};

use super::{Executor, MESSAGE_BYTES};
use crate::{
    cache::Cache,
    execution::inputs,
    outputs::{Named, Walk},
    outsider,
};

const PARALLEL: usize = 4;
/// Unless the executor asks for less.
const BATCH_BYTES: u64 = MIB;
const DIGESTS_IN_A_CALL: usize = 10_000;
/// Such a server may not be pinged, so silence is the only sign that it froze.
const SILENCE: Duration = Duration::from_secs(60);

async fn each<T, F>(items: Vec<T>, work: impl FnMut(T) -> F) -> Result<(), Refusal>
where
    F: Future<Output = Result<(), Refusal>>,
{
    stream::iter(items).map(work).buffer_unordered(PARALLEL).try_collect().await
}

impl Executor {
    fn cas(&self) -> ContentAddressableStorageClient<Channel> {
        ContentAddressableStorageClient::new(self.channel.clone()).max_decoding_message_size(MESSAGE_BYTES)
    }

    async fn patiently<T>(&self, call: impl Future<Output = Result<T, Status>>) -> Result<T, Refusal> {
        outsider::within(SILENCE, call).await.map_err(|status| self.fault(status.code(), status.message()))
    }

    fn check(&self, status: Option<rpc::Status>) -> Result<(), Refusal> {
        let failed = status.filter(|status| status.code != Code::Ok as i32);
        failed.map_or(Ok(()), |status| Err(self.fault(status.code.into(), &status.message)))
    }

    async fn batch_bytes(&self) -> Result<u64, Refusal> {
        let ask = async {
            let request = self.authorization.request(GetCapabilitiesRequest { instance_name: self.instance.clone() });
            let theirs =
                self.patiently(CapabilitiesClient::new(self.channel.clone()).get_capabilities(request)).await?;
            let most = theirs.into_inner().cache_capabilities.unwrap_or_default().max_batch_total_size_bytes;
            Ok(if most > 0 { BATCH_BYTES.min(most as u64) } else { BATCH_BYTES })
        };
        self.batch_bytes.get_or_try_init(|| ask).await.copied()
    }

    /// Sends those of the tenant's `blobs` that the executor lacks, and the `action`, which the tenant does not have.
    pub(super) async fn send(
        &self,
        cache: &Cache,
        function: DigestFunction,
        blobs: &[Digest],
        action: &[u8],
    ) -> Result<(), Refusal> {
        let (batch_bytes, mut missing) = (self.batch_bytes().await?, HashSet::default());
        for some in blobs.chunks(DIGESTS_IN_A_CALL) {
            let request = self.authorization.request(FindMissingBlobsRequest {
                instance_name: self.instance.clone(),
                blob_digests: some.iter().map(Digest::to_reapi).collect(),
                digest_function: function.to_wire(),
            });
            let answer = self.patiently(self.cas().find_missing_blobs(request)).await?.into_inner();
            let digests = answer.missing_blob_digests.iter();
            missing.extend(digests.filter_map(|digest| Digest::from_reapi(function, Some(digest)).ok()));
        }
        // Only what was asked about: the executor must not get to name other blobs of the tenant's.
        let (runs, large) = batches(blobs.iter().copied().filter(|digest| missing.remove(digest)), batch_bytes);
        let send_run = |run: Vec<Digest>| async move {
            let contents = cache.read_whole(&run).await?;
            self.send_batch(function, run.into_iter().zip(contents).collect()).await
        };
        tokio::try_join!(
            self.send_batch(function, vec![(function.digest(action), Bytes::copy_from_slice(action))]),
            each(runs, send_run),
            each(large, |digest| self.send_large(cache, digest)),
        )
        .map(drop)
    }

    async fn send_batch(&self, function: DigestFunction, blobs: Vec<(Digest, Bytes)>) -> Result<(), Refusal> {
        let entry = |(digest, data): (Digest, Bytes)| batch_update_blobs_request::Request {
            digest: Some(digest.to_reapi()),
            data: data.into(),
            ..Default::default()
        };
        let request = self.authorization.request(BatchUpdateBlobsRequest {
            instance_name: self.instance.clone(),
            requests: blobs.into_iter().map(entry).collect(),
            digest_function: function.to_wire(),
        });
        let answer = self.patiently(self.cas().batch_update_blobs(request)).await?.into_inner();
        answer.responses.into_iter().try_for_each(|response| self.check(response.status))
    }

    async fn send_large(&self, cache: &Cache, digest: Digest) -> Result<(), Refusal> {
        let mut reader = cache.open_blob(&digest, 0..digest.size, Encoding::Plain).await?;
        let id = random_uuid();
        let mut name = ResourceName { instance: &self.instance, upload: Some(&id), zstd: false, digest }.to_string();
        let (sender, pieces) = tokio::sync::mpsc::channel(2);
        let feed = async move {
            let mut offset = 0;
            while let Some(data) = reader.next().await? {
                let (resource_name, write_offset) = (std::mem::take(&mut name), offset as i64);
                offset += data.len() as u64;
                let finish_write = offset == digest.size;
                let piece = WriteRequest { resource_name, write_offset, finish_write, data: data.into() };
                if self.patiently(async { Ok(sender.send(piece).await) }).await?.is_err() {
                    break;
                }
            }
            drop(sender);
            self.patiently(std::future::pending()).await
        };
        let mut client = ByteStreamClient::new(self.channel.clone());
        // The answer may come early, if another client has sent the same blob meanwhile.
        tokio::select! {
            answer = client.write(self.authorization.request(ReceiverStream::new(pieces))) => {
                answer.map(drop).map_err(|status| self.fault(status.code(), status.message()))
            }
            failed = feed => failed,
        }
    }

    /// Brings every blob that a result depends on into the tenant's CAS.
    pub(super) async fn bring_outputs(
        &self,
        cache: &Cache,
        function: DigestFunction,
        result: &ActionResult,
    ) -> Result<(), Refusal> {
        let named = Named::of(result, function)?;
        self.bring(cache, function, named.trees().to_vec()).await?;
        let mut walk = Walk::new(named.roots().to_vec());
        while let upcoming @ [_, ..] = &walk.upcoming()[..] {
            self.bring(cache, function, upcoming.to_vec()).await?;
            walk.step(cache).await?;
        }
        self.bring(cache, function, named.expand(cache).await?).await
    }

    async fn bring(&self, cache: &Cache, function: DigestFunction, mut digests: Vec<Digest>) -> Result<(), Refusal> {
        digests.sort_unstable();
        digests.dedup();
        let (runs, large) = batches(inputs::lacking(cache, digests).await?, self.batch_bytes().await?);
        each(runs, |run| self.bring_batch(cache, function, run)).await?;
        each(large, |digest| self.bring_large(cache, digest)).await
    }

    async fn bring_batch(&self, cache: &Cache, function: DigestFunction, run: Vec<Digest>) -> Result<(), Refusal> {
        let request = self.authorization.request(BatchReadBlobsRequest {
            instance_name: self.instance.clone(),
            digests: run.iter().map(Digest::to_reapi).collect(),
            digest_function: function.to_wire(),
            ..Default::default()
        });
        let mut arrived = HashMap::default();
        for response in self.patiently(self.cas().batch_read_blobs(request)).await?.into_inner().responses {
            self.check(response.status)?;
            let staged = cache.stage(function, response.data.into()).await?;
            arrived.insert(staged.digest(), staged);
        }
        let wanted: Option<Vec<Staged>> = run.iter().map(|digest| arrived.remove(digest)).collect();
        cache.put_promised(wanted.ok_or_else(|| self.wrong_bytes())?).await
    }

    async fn bring_large(&self, cache: &Cache, digest: Digest) -> Result<(), Refusal> {
        let mut upload = cache.upload(&[digest.hash.function], Some(digest.size), Encoding::Plain)?;
        let resource_name = ResourceName { instance: &self.instance, upload: None, zstd: false, digest }.to_string();
        let mut client = ByteStreamClient::new(self.channel.clone()).max_decoding_message_size(MESSAGE_BYTES);
        let request = self.authorization.request(ReadRequest { resource_name, ..Default::default() });
        let mut pieces = self.patiently(client.read(request)).await?.into_inner();
        while let Some(piece) = self.patiently(pieces.message()).await? {
            upload.push(piece.data.into()).await?;
        }
        let staged = upload.finish(None).await?;
        if staged.digest() != digest {
            return Err(self.wrong_bytes());
        }
        cache.put_promised(vec![staged]).await
    }

    fn wrong_bytes(&self) -> Refusal {
        self.fault(Code::DataLoss, "an output does not match its digest")
    }
}

/// The spec asks for a version 4 UUID as an upload's id.
fn random_uuid() -> String {
    let hex = DigestFunction::Sha256.digest(random::id().as_bytes()).hash.hex();
    format!("{}-{}-4{}-a{}-{}", &hex[..8], &hex[8..12], &hex[12..15], &hex[15..18], &hex[18..30])
}
