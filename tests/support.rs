//! What tests are written with.

mod bazel;
mod bucket;
mod client;
mod cluster;
#[allow(dead_code)]
pub mod damage;
mod link;
mod load;
mod postgres;
mod process;
pub mod raw;
mod tls;
pub mod tools;

use std::time::{Duration, Instant};

use bytes::Bytes;
use cellgate_proto::{Digest, DigestFunction};

pub use self::{
    bazel::Bazel,
    bucket::{Bucket, BucketProxy, S3Fault, S3Operation},
    client::{Client, http},
    cluster::{Cluster, cell, cell_id, tenant},
    link::Link,
    load::Load,
    postgres::Postgres,
    process::{Output, Process, free_port, run},
    tls::TestCa,
};

/// Far longer than anything takes, so that a loaded machine fails no test.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Waits until `check` gives something.
pub async fn eventually<T>(what: &str, mut check: impl AsyncFnMut() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        if let Some(found) = check().await {
            return found;
        }
        assert!(began.elapsed() < PATIENCE, "this never happened: {what}");
        tokio::time::sleep(Duration::from_millis(25)).await;
    }
}

pub async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    eventually(what, async || holds().await.then_some(())).await;
}

/// Bytes that do not compress, and differ for each seed.
pub fn noise(seed: u64, length: usize) -> Bytes {
    let mut bytes = vec![0; length];
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut bytes);
    bytes.into()
}

/// Bytes that compress well.
pub fn text(seed: u64, length: usize) -> Bytes {
    let mut bytes = format!("line {seed} of a text\n").repeat(length / 16 + 1).into_bytes();
    bytes.truncate(length);
    bytes.into()
}

pub fn sha256(data: &[u8]) -> Digest {
    DigestFunction::Sha256.digest(data)
}

/// The code of a call that must have failed.
pub fn code<T>(outcome: Result<T, tonic::Status>) -> tonic::Code {
    outcome.err().map_or(tonic::Code::Ok, |status| status.code())
}
