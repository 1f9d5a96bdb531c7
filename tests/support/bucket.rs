//! An S3 server on loopback, with one bucket.

mod proxy;

use std::{fs, process::Command};

use bytes::Bytes;

pub use self::proxy::{BucketProxy, S3Fault, S3Operation};
use super::{Cluster, Process, free_port, http, tools};

/// The bucket `cache`, on the cluster's port `s3`.
pub struct Bucket {
    url: String,
    _server: Process,
}

impl Bucket {
    /// On moto, which every machine can install.
    pub async fn start(cluster: &mut Cluster) -> Self {
        let mut command = Command::new(tools::installed("moto/bin/moto_server"));
        command.args(["-H", "127.0.0.1", "-p", &cluster.port("s3").to_string()]);
        Self::serve(cluster, command).await
    }

    /// On SeaweedFS, which people run in earnest. It comes from conda-forge.
    pub async fn start_seaweedfs(cluster: &mut Cluster) -> Self {
        let folder = cluster.scratch().join("s3");
        fs::create_dir(&folder).unwrap();
        let mut command = Command::new(tools::installed("seaweedfs/bin/weed"));
        command.env_clear().current_dir(&folder);
        command.args(["server", "-dir=.", "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false"]);
        command.args([
            "-master.peers=none",
            "-master.volumeSizeLimitMB=256",
            "-volume.max=16",
            "-volume.minFreeSpace=0",
        ]);
        command.args(["-filer.localSocket=filer.sock", "-s3.localSocket=s3.sock", "-s3.port.iceberg=0"]);
        command.args(["-s3", &format!("-s3.port={}", cluster.port("s3"))]);
        let others = ["master.port", "volume.port", "filer.port"];
        let over_grpc = others.into_iter().chain(["s3.port"]).map(|flag| format!("{flag}.grpc"));
        command
            .args(others.map(String::from).into_iter().chain(over_grpc).map(|flag| format!("-{flag}={}", free_port())));
        Self::serve(cluster, command).await
    }

    async fn serve(cluster: &mut Cluster, command: Command) -> Self {
        let mut server = Process::spawn(command, &cluster.scratch().join("s3.log"), 0);
        let url = format!("http://127.0.0.1:{}/cache", cluster.port("s3"));
        let is_made = async |_: &Process| http().put(&url).send().await.is_ok_and(|answer| answer.status() == 200);
        server.until("the bucket is made", is_made).await;
        Self::give_keys(cluster);
        Self { url, _server: server }
    }

    /// Gives a cluster's processes keys for it. Without any, they would ask for the machine's role.
    pub fn give_keys(cluster: &mut Cluster) {
        let keys = [("AWS_ACCESS_KEY_ID", "test"), ("AWS_SECRET_ACCESS_KEY", "test"), ("NO_PROXY", "127.0.0.1")];
        cluster.environment.extend(keys.map(|(name, value)| (name.into(), value.into())));
    }

    /// The first thousand objects.
    pub async fn names(&self) -> Vec<String> {
        let listing = http().get(format!("{}?list-type=2", self.url)).send().await.unwrap().text().await.unwrap();
        listing.split("<Key>").skip(1).map(|rest| rest.split_once("</Key>").unwrap().0.into()).collect()
    }

    /// Those of `names` in one folder of a cell's prefix.
    pub async fn names_in(&self, folder: &str) -> Vec<String> {
        self.names().await.into_iter().filter(|name| name.contains(&format!("/{folder}/"))).collect()
    }

    pub async fn get(&self, name: &str) -> Bytes {
        self.find(name).await.unwrap()
    }

    pub async fn find(&self, name: &str) -> Option<Bytes> {
        let answer = as_cell(http().get(format!("{}/{name}", self.url))).send().await.unwrap();
        if answer.status() == 404 { None } else { Some(answer.error_for_status().unwrap().bytes().await.unwrap()) }
    }

    pub async fn put(&self, name: &str, content: Vec<u8>) {
        let request = http().put(format!("{}/{name}", self.url));
        send(request.header("content-type", "application/octet-stream").body(content)).await;
    }

    pub async fn delete(&self, name: &str) {
        send(http().delete(format!("{}/{name}", self.url))).await;
    }
}

/// As the account that cells use. The server checks no signature.
fn as_cell(request: reqwest::RequestBuilder) -> reqwest::RequestBuilder {
    let account =
        "AWS4-HMAC-SHA256 Credential=test/19700101/us-east-1/s3/aws4_request, SignedHeaders=host, Signature=0";
    request.header("authorization", account)
}

async fn send(request: reqwest::RequestBuilder) {
    as_cell(request).send().await.unwrap().error_for_status().unwrap();
}
