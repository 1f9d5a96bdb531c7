//! One cell with two tenants, whose bucket lies behind a proxy.

use std::ops::Range;

use bytes::Bytes;
use cellgate_proto::{
    Digest,
    reapi::{BatchReadBlobsRequest, BatchUpdateBlobsRequest, batch_update_blobs_request},
};

use super::{A, B};
use crate::support::*;

/// Content of these sizes goes into a pack, and into an object of its own.
pub const SMALL: usize = 1000;
pub const LARGE: usize = 70_000;

pub struct Rig {
    pub cluster: Cluster,
    pub bucket: Bucket,
    pub proxy: BucketProxy,
    pub a: Client,
    pub b: Client,
}

pub fn object_store(prefix: &str, port: u16) -> String {
    format!(
        r#"object_store = {{ url = "s3://cache/{prefix}", endpoint = "http://127.0.0.1:{port}", region = "us-east-1" }}"#
    )
}

pub fn blobs(seeds: Range<u64>, size: usize) -> Vec<Bytes> {
    seeds.map(|seed| noise(seed, size)).collect()
}

pub async fn write_all(client: &Client, blobs: &[Bytes]) -> Vec<Digest> {
    let entry = |data: &Bytes| batch_update_blobs_request::Request {
        digest: Some(sha256(data).to_reapi()),
        data: data.to_vec(),
        ..Default::default()
    };
    for some in blobs.chunks(50) {
        let (instance_name, requests) = (client.instance.clone(), some.iter().map(entry).collect());
        let request = BatchUpdateBlobsRequest { instance_name, requests, ..Default::default() };
        let answers = client.cas().batch_update_blobs(request).await.unwrap().into_inner().responses;
        assert!(answers.iter().all(|answer| answer.status.as_ref().unwrap().code == 0));
    }
    blobs.iter().map(|data| sha256(data)).collect()
}

/// The code of each blob in one batch. It checks the bytes of those that come.
pub async fn read_batch(client: &Client, digests: &[Digest]) -> Vec<tonic::Code> {
    let request = BatchReadBlobsRequest {
        instance_name: client.instance.clone(),
        digests: digests.iter().map(Digest::to_reapi).collect(),
        ..Default::default()
    };
    let answers = client.cas().batch_read_blobs(request).await.unwrap().into_inner().responses;
    assert_eq!(answers.len(), digests.len());
    let mut codes = Vec::new();
    for (digest, answer) in digests.iter().zip(answers) {
        let code = answer.status.unwrap().code.into();
        assert!(code != tonic::Code::Ok || sha256(&answer.data) == *digest, "the cache served wrong bytes");
        codes.push(code);
    }
    codes
}

pub async fn assert_readable(client: &Client, digests: &[Digest]) {
    assert_eq!(read_batch(client, digests).await, vec![tonic::Code::Ok; digests.len()]);
}

impl Rig {
    pub async fn start() -> Self {
        Self::start_with("", "").await
    }

    /// With more keys for the cell, and for the tenant `b`.
    pub async fn start_with(cell_keys: &str, b_keys: &str) -> Self {
        let mut cluster = Cluster::new().await;
        let has_seaweedfs = std::env::var("CELLGATE_TEST_S3").is_ok_and(|server| server == "seaweedfs");
        let bucket =
            if has_seaweedfs { Bucket::start_seaweedfs(&mut cluster).await } else { Bucket::start(&mut cluster).await };
        let proxy = BucketProxy::new(cluster.port("proxy"), cluster.port("s3")).await;
        let cell_keys = format!("{cell_keys}\n{}", object_store("one", cluster.port("proxy")));
        cluster.start_with(&[cell(1, &cell_keys), tenant(A, ""), tenant(B, b_keys)]).await;
        let (a, b) = (cluster.client(A).await, cluster.client(B).await);
        Self { cluster, bucket, proxy, a, b }
    }

    pub async fn metric(&self, name: &str, labels: &[&str]) -> f64 {
        self.cluster.process("cell-1").metric(name, labels).await
    }

    pub async fn until_backlog(&self, changes: f64) {
        until("the bucket has the changes", async || self.metric("cellgate_cell_bucket_backlog", &[]).await == changes)
            .await;
    }

    pub async fn until_uploaded(&self) {
        self.until_backlog(0.0).await;
    }

    pub async fn until_trouble(&self, words: &str) {
        let is_named = |trouble: &String| trouble.contains(words);
        self.cluster.until(words, |status| status.cells[0].trouble.as_ref().is_some_and(is_named)).await;
    }

    pub fn remove_cell(&mut self) {
        self.cluster.kill("cell-1");
        std::fs::remove_dir_all(self.cluster.dir().join("cell-1")).unwrap();
    }

    pub async fn start_cell(&mut self) {
        self.cluster.up("cell-1").await;
        until("the cell serves", async || self.a.missing(&[sha256(b"any")]).await.is_ok()).await;
    }

    /// Once all is uploaded. Afterwards all content is cold.
    pub async fn lose_disk(&mut self) {
        self.until_uploaded().await;
        self.remove_cell();
        self.start_cell().await;
    }

    /// The paths of the requests so far of one kind, that have `part` in them.
    pub fn requests(&self, operation: S3Operation, part: &str) -> Vec<String> {
        let all = self.proxy.requests().into_iter().filter(|request| request.operation == operation);
        all.map(|request| request.path).filter(|path| path.contains(part)).collect()
    }
}
