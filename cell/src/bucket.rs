//! An S3 bucket as the store's second tier.

mod attempts;
mod failure;

use std::{
    io::{self, Read, Write},
    ops::Range,
    time::Duration,
};

use anyhow::Context;
use bytes::Bytes;
use cellgate_model::{CellId, Timestamp};
use cellgate_net::tls::{Certificate, Identity};
use cellgate_proto::{DigestFunction, MIB};
use cellgate_store::Bucket;
use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::{
    ClientOptions, GetOptions, MultipartId, ObjectStore, PutMode, RetryConfig,
    aws::{AmazonS3, AmazonS3Builder},
    list::{PaginatedListOptions, PaginatedListStore},
    multipart::MultipartStore,
    path::Path,
};
use tokio::{runtime::Runtime, time::timeout};

use self::{
    attempts::{Attempts, Operation},
    failure::{Cause, Failure},
};

const PART_BYTES: u64 = 8 * MIB;
/// S3 takes no more in one object.
const MAX_PARTS: u64 = 10_000;
/// A download that brings nothing for this long is taken up again where it stands, up to `MAX_STALLS` times in a row.
const STALL: Duration = Duration::from_secs(5);
const MAX_STALLS: u32 = 3;
/// The server's work on one of a thousand names takes about as long as sending so many bytes.
const BYTES_PER_NAME: u64 = 4096;

struct S3 {
    name: String,
    prefix: Path,
    client: AmazonS3,
    attempts: Attempts,
    cluster_id: String,
    cluster_founded_at: Timestamp,
    /// Its own, so that no transfer holds up a heartbeat. `None` once this is dropped.
    runtime: Option<Runtime>,
}

/// Credentials come from the usual `AWS_…` variables, or else from the machine's role.
pub fn connect(
    settings: &cellgate_model::ObjectStore,
    cell: CellId,
    identity: &Identity,
) -> anyhow::Result<Box<dyn Bucket>> {
    let path = settings.url.trim_start_matches("s3://");
    let (bucket, prefix) = path.split_once('/').unwrap_or((path, ""));
    // `Attempts` has the timeouts. The client's own would also run while a large body is being sent.
    let no_retry = RetryConfig { max_retries: 0, ..RetryConfig::default() };
    let options = ClientOptions::new()
        .with_allow_http(settings.endpoint.as_ref().is_some_and(|endpoint| endpoint.starts_with("http://")))
        .with_connect_timeout(Duration::from_secs(2))
        .with_timeout_disabled();
    let mut builder =
        AmazonS3Builder::from_env().with_bucket_name(bucket).with_retry(no_retry).with_client_options(options);
    if let Some(endpoint) = &settings.endpoint {
        builder = builder.with_endpoint(endpoint);
    }
    if let Some(region) = &settings.region {
        builder = builder.with_region(region);
    }
    let client = builder.build().with_context(|| format!("cannot use the object store {}", settings.url))?;
    let ca = Certificate::parse(identity.ca()).context("the certificate of the cluster's CA is damaged")?;
    let threads = std::thread::available_parallelism().map_or(1, usize::from).div_ceil(4);
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(threads).thread_name("s3").enable_all().build()?;
    Ok(Box::new(S3 {
        name: settings.url.clone(),
        prefix: prefix.into(),
        client,
        attempts: Attempts::new(cell),
        // A cluster keeps its CA for life, also through a restore.
        cluster_id: DigestFunction::Sha256.digest(identity.ca()).hash.hex()[..32].into(),
        cluster_founded_at: ca.issued_at,
        runtime: Some(runtime),
    }))
}

impl Drop for S3 {
    /// A plain drop would block, which is not allowed within another runtime.
    fn drop(&mut self) {
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

impl S3 {
    fn path(&self, object: &str) -> Path {
        self.prefix.parts().chain(Path::from(object).parts()).collect()
    }

    fn block_on<T>(&self, work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
        self.runtime.as_ref().ok_or(io::ErrorKind::Other)?.block_on(work)
    }

    async fn put_whole(&self, path: &Path, content: Bytes, mode: PutMode) -> Result<(), Failure> {
        let send = || self.client.put_opts(path, content.clone().into(), mode.clone().into());
        self.attempts.run(Operation::Put, content.len() as u64, send).await.map(drop)
    }

    async fn put_parts(
        &self,
        path: &Path,
        id: &MultipartId,
        count: u64,
        mut next_part: impl FnMut() -> io::Result<Bytes>,
    ) -> io::Result<()> {
        let mut parts = Vec::new();
        for number in 0..count as usize {
            let part = next_part()?;
            let send = || self.client.put_part(path, id, number, part.clone().into());
            parts.push(self.attempts.run(Operation::Put, part.len() as u64, send).await?);
        }
        // The server may take a while to join them.
        let complete = || self.client.complete_multipart(path, id, parts.clone());
        Ok(self.attempts.run(Operation::Put, PART_BYTES + count * BYTES_PER_NAME, complete).await.map(drop)?)
    }
}

impl Bucket for S3 {
    fn name(&self) -> String {
        self.name.clone()
    }

    fn cluster_id(&self) -> String {
        self.cluster_id.clone()
    }

    fn cluster_founded_at(&self) -> Timestamp {
        self.cluster_founded_at
    }

    fn put(&self, object: &str, length: u64, content: &mut dyn Read) -> io::Result<()> {
        let (path, part_bytes) = (self.path(object), PART_BYTES.max(length.div_ceil(MAX_PARTS)));
        let mut next_part = || {
            let mut part = Vec::with_capacity(length.min(part_bytes) as usize);
            (&mut *content).take(part_bytes).read_to_end(&mut part).map(|_| Bytes::from(part))
        };
        self.block_on(async {
            if length <= part_bytes {
                return Ok(self.put_whole(&path, next_part()?, PutMode::Overwrite).await?);
            }
            let id = self.attempts.run(Operation::Put, 0, || self.client.create_multipart(&path)).await?;
            let outcome = self.put_parts(&path, &id, length.div_ceil(part_bytes), next_part).await;
            if outcome.is_err() {
                let _ = self.attempts.run(Operation::Abort, 0, || self.client.abort_multipart(&path, &id)).await;
            }
            outcome
        })
    }

    fn put_if_absent(&self, object: &str, content: &[u8]) -> io::Result<()> {
        let (path, content) = (self.path(object), Bytes::copy_from_slice(content));
        self.block_on(async {
            match self.put_whole(&path, content.clone(), PutMode::Create).await {
                Err(failure) if failure.cause == Cause::Exists => Ok(()),
                Err(failure) if failure.cause == Cause::Unsupported => {
                    Ok(self.put_whole(&path, content, PutMode::Overwrite).await?)
                }
                outcome => Ok(outcome?),
            }
        })
    }

    fn get(&self, object: &str, mut range: Range<u64>, into: &mut dyn Write) -> io::Result<Option<u64>> {
        let path = self.path(object);
        self.block_on(async {
            let mut stalls = 0;
            while stalls < MAX_STALLS {
                let options = GetOptions { range: Some(range.clone().into()), ..GetOptions::default() };
                let send = || self.client.get_opts(&path, options.clone());
                let answer = match self.attempts.run(Operation::Get, 0, send).await {
                    Err(failure) if failure.cause == Cause::Absent => return Ok(None),
                    Err(failure) if failure.cause == Cause::TooShort => return Ok(Some(range.start)),
                    answer => answer?,
                };
                let (length, sent) = (answer.meta.size, answer.range.clone());
                let mut pieces = answer.into_stream();
                while let Ok(Some(Ok(piece))) = timeout(STALL, pieces.next()).await {
                    into.write_all(&piece)?;
                    range.start += piece.len() as u64;
                }
                if range.start >= sent.end {
                    return Ok(Some(length));
                }
                stalls = if range.start > sent.start { 0 } else { stalls + 1 };
            }
            Err(io::Error::other("a download keeps breaking off"))
        })
    }

    fn delete(&self, objects: &[String]) -> io::Result<()> {
        let send = || {
            let paths: Vec<_> = objects.iter().map(|object| Ok(self.path(object))).collect();
            let outcomes = self.client.delete_stream(stream::iter(paths).boxed()).map_ok(drop);
            // Only a server that takes one name at a time says that of an object.
            let is_no_fault = |error: &object_store::Error| Cause::of(error) == Cause::Absent;
            outcomes
                .filter(move |outcome| std::future::ready(!outcome.as_ref().is_err_and(is_no_fault)))
                .try_collect::<()>()
        };
        self.block_on(async {
            Ok(self.attempts.run(Operation::Delete, objects.len() as u64 * BYTES_PER_NAME, send).await?)
        })
    }

    fn list(&self, folder: &str, each: &mut dyn FnMut(&str, u64) -> io::Result<()>) -> io::Result<()> {
        let prefix = format!("{}/", self.path(folder));
        let mut page_token = None;
        loop {
            let options = PaginatedListOptions { page_token, ..PaginatedListOptions::default() };
            let send = || self.client.list_paginated(Some(&prefix), options.clone());
            let page =
                self.block_on(async { Ok(self.attempts.run(Operation::List, 1000 * BYTES_PER_NAME, send).await?) })?;
            for object in page.result.objects {
                if let Some(rest) = object.location.as_ref().strip_prefix(&prefix) {
                    each(&format!("{folder}/{rest}"), object.size)?;
                }
            }
            page_token = page.page_token;
            if page_token.is_none() {
                return Ok(());
            }
        }
    }
}
