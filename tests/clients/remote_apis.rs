//! Please, Pants and grpcurl, which come from conda-forge.

use std::{fs, process::Command};

use serde_json::{Value, json};

use super::{
    A,
    configured::{Project, lines, printed},
};
use crate::support::*;

/// Builds from nothing, and gives the sum of all outputs.
async fn please(project: &Project) -> Vec<u8> {
    let words = ["--noupdate", "--plain_output", "build", "//:sum", "//:linkdir"];
    printed(project.command("", &tools::installed("go/bin/plz"), words)).await;
    assert_eq!(project.read("plz-out/gen/linkdir/link"), b"one\n");
    let sum = project.read("plz-out/gen/sum.txt");
    project.forget(&["plz-out"]);
    sum
}

/// Everything before the mark is in the audit log once the mark is.
async fn count_until_now(cluster: &Cluster, wanted: impl Fn(&Value) -> bool) -> usize {
    let mark = sha256(cellgate_net::random::id().as_bytes());
    cluster.client(A).await.missing(&[mark]).await.unwrap();
    cluster.audit_record("cell-1", json!({ "digests": [mark.hash.to_string()] })).await;
    cluster.audit("cell-1").iter().filter(|record| wanted(record)).count()
}

#[tokio::test]
#[ignore = "needs micromamba"]
async fn please_hits_over_http_and_with_remote_execution() {
    let cluster = Cluster::start(&[cell(1, ""), tenant(A, "execute = true")]).await;
    let project = Project::new(&cluster, "please").await;
    let key_file = cluster.scratch().join("key");
    fs::write(&key_file, &project.key).unwrap();
    for (flags, work) in
        [(["--with-key", &project.key], "HttpPutValue"), (["--execute-with", key_file.to_str().unwrap()], "Execute")]
    {
        fs::write(project.folder.join(".plzconfig.local"), lines(&cluster, "please", &flags).await).unwrap();
        let work_done =
            async || count_until_now(&cluster, |record| record["rpc"] == work && record["result"] == "ok").await;
        let sum = please(&project).await;
        assert_eq!(work_done().await, 5, "{work}");
        assert_eq!(please(&project).await, sum);
        assert_eq!(work_done().await, 5, "{work}");
    }
    assert_eq!(count_until_now(&cluster, |record| record["result"] == "error").await, 0);
}

#[tokio::test]
#[ignore = "needs micromamba"]
async fn pants_hits() {
    let cluster = Cluster::start(&[cell(1, ""), tenant(A, "")]).await;
    let project = Project::new(&cluster, "pants").await;
    let settings = lines(&cluster, "pants", &[]).await;
    let all = [project.read("pants.toml"), settings.strip_prefix("[GLOBAL]\n").unwrap().into()].concat();
    fs::write(project.folder.join("pants.toml"), all).unwrap();
    let build = async || {
        let mut pants = project.command("", &tools::installed("pants/bin/pants"), ["export-codegen", "//:gen"]);
        pants.env("NO_SCIE_WARNING", "1");
        printed(pants).await
    };
    let first = build().await;
    assert!(first.contains("remote_cache_requests_cached: 0"), "{first}");
    let made = project.read("dist/codegen/out/big.txt");
    project.forget(&["dist"]);
    let second = build().await;
    assert!(second.contains("remote_cache_requests_cached: 1"), "{second}");
    assert!(project.read("dist/codegen/out/big.txt") == made);
}

#[tokio::test]
#[ignore = "needs micromamba"]
async fn grpcurl_lists_describes_and_calls_by_reflection_alone() {
    let cluster = Cluster::start(&[cell(1, ""), tenant(A, "")]).await;
    let client = cluster.client(A).await;
    let grpcurl = async |flags: &[&str], words: &[&str]| {
        let mut command = Command::new(tools::installed("go/bin/grpcurl"));
        command.arg("-plaintext").args(flags).arg(cluster.address("router")).args(words);
        run(command).await
    };
    let services = grpcurl(&[], &["list"]).await.ok();
    for name in ["v2.ActionCache", "v1.Fetch", "ByteStream", "Operations", "v1.CatalogService", "v1.Health"] {
        assert!(services.contains(name), "{services}");
    }
    // This fails unless every type of every service can be resolved.
    let described = grpcurl(&[], &["describe"]).await.ok();
    assert!(described.contains("rpc Write ( stream .google.bytestream.WriteRequest )"), "{described}");
    assert!(grpcurl(&[], &["describe", "no.Such"]).await.failure().contains("not found"));

    let header = format!("authorization: Bearer {}", client.key);
    let call = async |method: &str, request: Value| {
        let method = format!("build.bazel.remote.execution.v2.{method}");
        let answer = grpcurl(&["-rpc-header", &header, "-d", &request.to_string()], &[&method]).await.ok();
        serde_json::from_str::<Value>(&answer).unwrap()
    };
    let capabilities = call("Capabilities/GetCapabilities", json!({ "instance_name": A })).await;
    assert_eq!(capabilities["cacheCapabilities"]["digestFunctions"], json!(["SHA256", "BLAKE3"]), "{capabilities}");
    let action = json!({ "hash": sha256(b"action").hash.hex(), "sizeBytes": 6 });
    let result = json!({ "exitCode": 3, "executionMetadata": { "queuedTimestamp": "2027-01-20T09:30:00Z" } });
    let update = json!({ "instanceName": A, "actionDigest": action, "actionResult": result });
    assert_eq!(call("ActionCache/UpdateActionResult", update).await, result);
    assert_eq!(client.get_result("action").await.unwrap().exit_code, 3);
}
