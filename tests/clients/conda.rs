//! Bazel 9 and Gradle, which come from conda-forge. `scripts/test` runs these where micromamba is installed.

use std::{fs, process::Command};

use serde_json::json;

use super::A;
use crate::support::*;

#[tokio::test]
#[ignore = "needs micromamba"]
async fn bazel_9_hits_with_the_credential_helper_zstd_and_blake3_and_executes_remotely() {
    let mut cluster = Cluster::start(&[cell(1, ""), tenant(A, "execute = true")]).await;
    let link = Link::new(cluster.port("link"), cluster.port("router")).await;
    let (mut bazel, endpoint) = (Bazel::version_9(), format!("grpc://{}", cluster.address("link")));
    bazel.variables = vec![("CELLGATE_ENDPOINT", endpoint.clone()), ("CELLGATE_KEY", cluster.key(A).await)];
    let flags = [
        format!("--remote_cache={endpoint}"),
        format!("--remote_instance_name={A}"),
        format!("--credential_helper=127.0.0.1={}", env!("CARGO_BIN_EXE_cellgate")),
        "--remote_cache_compression".into(),
    ];
    assert_eq!((bazel.hits(&flags).await, bazel.hits(&flags).await), (0, Bazel::ACTIONS));
    let big = 6_888_896;
    assert!(link.carried_bytes() < big, "{} bytes crossed, so not as zstd", link.carried_bytes());

    let rc = bazel.workspace().join(".bazelrc");
    fs::write(&rc, fs::read_to_string(&rc).unwrap() + "startup --digest_function=blake3\n").unwrap();
    let remotely = [&flags[..], &[format!("--remote_executor={endpoint}"), "--spawn_strategy=remote".into()]].concat();
    assert_eq!((bazel.hits(&remotely).await, bazel.hits(&remotely).await), (0, Bazel::ACTIONS));
    let executed = cluster.audit_record("cell-1", json!({ "rpc": "Execute", "result": "ok" })).await;
    assert!(executed["digests"][0].as_str().unwrap().starts_with("blake3:"), "{executed}");
}

#[tokio::test]
#[ignore = "needs micromamba"]
async fn gradle_hits() {
    let cluster = Cluster::start(&[cell(1, ""), tenant(A, "")]).await;
    let (key, folder, prefix) = (cluster.key(A).await, cluster.scratch().join("project"), tools::conda_clients());
    tools::copy_sample("gradle", &folder);
    let build = async || {
        let mut gradle = Command::new(prefix.join("bin/gradle"));
        gradle.args(["--build-cache", "--no-daemon", "--console=plain", "count"]).current_dir(&folder);
        gradle.env("JAVA_HOME", prefix.join("lib/jvm")).env("GRADLE_USER_HOME", cluster.scratch().join("gradle"));
        gradle.env("CACHE_URL", cluster.url(&format!("/{A}/gradle/"))).env("CACHE_KEY", &key);
        run(gradle).await.ok()
    };
    assert!(!build().await.contains("FROM-CACHE"));
    let made = fs::read(folder.join("build/count.txt")).unwrap();
    fs::remove_dir_all(folder.join("build")).unwrap();
    let second = build().await;
    assert!(second.contains(":count FROM-CACHE"), "{second}");
    assert!(fs::read(folder.join("build/count.txt")).unwrap() == made);
}
