//! An S3 server on loopback, with one bucket.

mod proxy;

use std::{fs, process::Command};

use bytes::Bytes;
use reqwest::{Method, RequestBuilder};

pub use self::proxy::{BucketProxy, S3Fault, S3Operation};
use super::{Cluster, Process, free_port, http, tools};

/// For SeaweedFS. Cells may do no more than they need to, and the test itself signs nothing.
const ACCOUNTS: &str = r#"{"identities": [
    {"name": "cell", "credentials": [{"accessKey": "test", "secretKey": "test"}], "actions": ["Read", "Write", "List"]},
    {"name": "anonymous", "actions": ["Admin"]}
]}"#;
/// For moto, which checks no signature, and shows an object only to the account that wrote it.
const AS_CELL: &str =
    "AWS4-HMAC-SHA256 Credential=test/19700101/us-east-1/s3/aws4_request, SignedHeaders=host, Signature=0";

/// The bucket `cache`, on the cluster's port `s3`.
pub struct Bucket {
    url: String,
    authorization: Option<&'static str>,
    /// What the server leaves outside of the test's folder.
    sockets: Vec<String>,
    _server: Process,
}

impl Drop for Bucket {
    fn drop(&mut self) {
        for socket in &self.sockets {
            let _ = fs::remove_file(socket);
        }
    }
}

impl Bucket {
    /// On moto, which every machine can install.
    pub async fn start(cluster: &mut Cluster) -> Self {
        let mut command = Command::new(tools::installed("moto/bin/moto_server"));
        command.args(["-H", "127.0.0.1", "-p", &cluster.port("s3").to_string()]);
        Self::serve(cluster, command, Some(AS_CELL), Vec::new()).await
    }

    /// On SeaweedFS, which people run in earnest. It comes from conda-forge.
    pub async fn start_seaweedfs(cluster: &mut Cluster) -> Self {
        let folder = cluster.scratch().join("s3");
        fs::create_dir(&folder).unwrap();
        fs::write(folder.join("accounts.json"), ACCOUNTS).unwrap();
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
        command.args(["-s3", "-s3.config=accounts.json"]);
        let mut sockets = Vec::new();
        for part in ["master", "volume", "filer", "s3"] {
            let (port, grpc_port) = (if part == "s3" { cluster.port("s3") } else { free_port() }, free_port());
            command.args([format!("-{part}.port={port}"), format!("-{part}.port.grpc={grpc_port}")]);
            sockets.push(format!("/tmp/seaweedfs-{part}-grpc-{grpc_port}.sock"));
        }
        Self::serve(cluster, command, None, sockets).await
    }

    async fn serve(
        cluster: &mut Cluster,
        command: Command,
        authorization: Option<&'static str>,
        sockets: Vec<String>,
    ) -> Self {
        let mut server = Process::spawn(command, &cluster.scratch().join("s3.log"), 0);
        let url = format!("http://127.0.0.1:{}/cache", cluster.port("s3"));
        let is_made = async |_: &Process| http().put(&url).send().await.is_ok_and(|answer| answer.status() == 200);
        server.until("the bucket is made", is_made).await;
        Self::give_keys(cluster);
        Self { url, authorization, sockets, _server: server }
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
        let answer = self.request(Method::GET, name).send().await.unwrap();
        if answer.status() == 404 { None } else { Some(answer.error_for_status().unwrap().bytes().await.unwrap()) }
    }

    pub async fn put(&self, name: &str, content: Vec<u8>) {
        let request = self.request(Method::PUT, name).header("content-type", "application/octet-stream");
        request.body(content).send().await.unwrap().error_for_status().unwrap();
    }

    pub async fn delete(&self, name: &str) {
        self.request(Method::DELETE, name).send().await.unwrap().error_for_status().unwrap();
    }

    fn request(&self, method: Method, name: &str) -> RequestBuilder {
        let request = http().request(method, format!("{}/{name}", self.url));
        match self.authorization {
            Some(account) => request.header("authorization", account),
            None => request,
        }
    }
}
