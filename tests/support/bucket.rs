//! An S3 server on loopback, with one bucket.

mod proxy;

use std::process::Command;

use bytes::Bytes;

pub use self::proxy::{BucketProxy, S3Fault, S3Operation};
use super::{Cluster, Process, http, tools};

/// The bucket `cache`, on the cluster's port `s3`.
pub struct Bucket {
    url: String,
    _server: Process,
}

impl Bucket {
    /// Also gives the cluster's processes keys for it. Without any, they would ask for the machine's role.
    pub async fn start(cluster: &mut Cluster) -> Self {
        let port = cluster.port("s3");
        let mut command = Command::new(tools::installed("moto/bin/moto_server"));
        command.args(["-H", "127.0.0.1", "-p", &port.to_string()]);
        let mut server = Process::spawn(command, &cluster.scratch().join("s3.log"), 0);
        server.until_listening(port).await;
        let url = format!("http://127.0.0.1:{port}/cache");
        http().put(&url).send().await.unwrap().error_for_status().unwrap();
        let keys = [("AWS_ACCESS_KEY_ID", "test"), ("AWS_SECRET_ACCESS_KEY", "test"), ("NO_PROXY", "127.0.0.1")];
        cluster.environment.extend(keys.map(|(name, value)| (name.into(), value.into())));
        Self { url, _server: server }
    }

    /// The first thousand objects.
    pub async fn names(&self) -> Vec<String> {
        let listing = http().get(format!("{}?list-type=2", self.url)).send().await.unwrap().text().await.unwrap();
        listing.split("<Key>").skip(1).map(|rest| rest.split_once("</Key>").unwrap().0.into()).collect()
    }

    pub async fn get(&self, name: &str) -> Bytes {
        send(http().get(format!("{}/{name}", self.url))).await.bytes().await.unwrap()
    }

    pub async fn put(&self, name: &str, content: Vec<u8>) {
        let request = http().put(format!("{}/{name}", self.url));
        send(request.header("content-type", "application/octet-stream").body(content)).await;
    }
}

/// As the account that cells use. The server checks no signature.
async fn send(request: reqwest::RequestBuilder) -> reqwest::Response {
    let account =
        "AWS4-HMAC-SHA256 Credential=test/19700101/us-east-1/s3/aws4_request, SignedHeaders=host, Signature=0";
    request.header("authorization", account).send().await.unwrap().error_for_status().unwrap()
}
