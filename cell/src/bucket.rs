//! An S3 bucket as the store's second tier.

use std::{
    io::{self, Read, Write},
    sync::Arc,
    time::Duration,
};

use anyhow::Context;
use cellgate_proto::MIB;
use cellgate_store::Bucket;
use futures_util::TryStreamExt;
use object_store::{
    BackoffConfig, ClientOptions, ObjectStore, ObjectStoreExt, RetryConfig, WriteMultipart, aws::AmazonS3Builder,
    path::Path, prefix::PrefixStore,
};
use tokio::runtime::Handle;

const PART_BYTES: u64 = 8 * MIB;
/// S3 takes no more in one object.
const MAX_PARTS: u64 = 10_000;

struct S3 {
    name: String,
    objects: Arc<dyn ObjectStore>,
    runtime: Handle,
}

/// Credentials come from the usual `AWS_…` variables, or else from the machine's role.
pub fn connect(
    settings: &cellgate_model::ObjectStore,
    _cell: cellgate_model::CellId,
    _identity: &cellgate_net::tls::Identity,
) -> anyhow::Result<Box<dyn Bucket>> {
    let path = settings.url.trim_start_matches("s3://");
    let (bucket, prefix) = path.split_once('/').unwrap_or((path, ""));
    // A client is waiting behind each read, and the uploader tries again by itself.
    let retry =
        RetryConfig { backoff: BackoffConfig::default(), max_retries: 2, retry_timeout: Duration::from_secs(1) };
    let client = ClientOptions::new()
        .with_allow_http(settings.endpoint.as_ref().is_some_and(|endpoint| endpoint.starts_with("http://")))
        .with_connect_timeout(Duration::from_secs(2))
        .with_timeout_disabled()
        .with_read_timeout(Duration::from_secs(20));
    let mut builder =
        AmazonS3Builder::from_env().with_bucket_name(bucket).with_retry(retry).with_client_options(client);
    if let Some(endpoint) = &settings.endpoint {
        builder = builder.with_endpoint(endpoint);
    }
    if let Some(region) = &settings.region {
        builder = builder.with_region(region);
    }
    let store = builder.build().with_context(|| format!("cannot use the object store {}", settings.url))?;
    Ok(Box::new(S3 {
        name: settings.url.clone(),
        objects: Arc::new(PrefixStore::new(store, prefix)),
        runtime: Handle::current(),
    }))
}

impl Bucket for S3 {
    fn name(&self) -> String {
        self.name.clone()
    }

    fn put(&self, object: &str, length: u64, content: &mut dyn Read) -> io::Result<()> {
        let (path, part_bytes) = (Path::from(object), PART_BYTES.max(length.div_ceil(MAX_PARTS)));
        let mut next_part = || {
            let mut part = Vec::with_capacity(length.min(part_bytes) as usize);
            (&mut *content).take(part_bytes).read_to_end(&mut part).map(|_| part)
        };
        self.runtime.block_on(async {
            if length <= part_bytes {
                return Ok(self.objects.put(&path, next_part()?.into()).await.map(drop)?);
            }
            let mut upload =
                WriteMultipart::new_with_chunk_size(self.objects.put_multipart(&path).await?, part_bytes as usize);
            for _ in 0..length.div_ceil(part_bytes) {
                match upload.wait_for_capacity(1).await.map_err(io::Error::from).and_then(|()| next_part()) {
                    Ok(part) => upload.put(part.into()),
                    Err(error) => return upload.abort().await.map_err(io::Error::from).and(Err(error)),
                }
            }
            Ok(upload.finish().await.map(drop)?)
        })
    }

    fn get(&self, object: &str, into: &mut dyn Write) -> io::Result<bool> {
        self.runtime.block_on(async {
            let mut pieces = match self.objects.get(&object.into()).await {
                // A bucket that is gone answers 404 too, and that is an outage.
                Err(error @ object_store::Error::NotFound { .. }) if !error.to_string().contains("NoSuchBucket") => {
                    return Ok(false);
                }
                answer => answer?.into_stream(),
            };
            while let Some(piece) = pieces.try_next().await? {
                into.write_all(&piece)?;
            }
            Ok(true)
        })
    }

    fn delete(&self, object: &str) -> io::Result<()> {
        match self.runtime.block_on(self.objects.delete(&object.into())) {
            Err(object_store::Error::NotFound { .. }) => Ok(()),
            outcome => Ok(outcome?),
        }
    }

    fn list(&self, folder: &str, each: &mut dyn FnMut(&str)) -> io::Result<()> {
        self.runtime.block_on(async {
            let mut objects = self.objects.list(Some(&folder.into()));
            while let Some(object) = objects.try_next().await? {
                each(object.location.as_ref());
            }
            Ok(())
        })
    }
}
