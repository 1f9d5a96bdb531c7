//! Turborepo and Nx.

use std::fs;

use serde_json::json;

use super::{
    A,
    configured::{Project, lines, printed},
};
use crate::support::*;

const OUTPUT: &str = "app/out/big.txt";

#[tokio::test]
async fn turborepo_hits_with_signatures_and_no_warning() {
    let cluster = Cluster::start(&[cell(1, ""), tenant(A, "")]).await;
    let project = Project::new(&cluster, "turbo").await;
    project.commit().await;
    let exports = lines(&cluster, "turborepo", &[]).await;
    let build = async || {
        let mut turbo =
            project.command(&exports, &tools::installed("monorepos/node_modules/.bin/turbo"), ["run", "build"]);
        let switches = ["TURBO_TELEMETRY_DISABLED", "TURBO_NO_UPDATE_NOTIFIER", "TURBO_GLOBAL_WARNING_DISABLED"];
        turbo.envs(switches.map(|name| (name, "1")));
        turbo.env("TURBO_REMOTE_CACHE_SIGNATURE_KEY", "a key of at least thirty-two bytes, for signing");
        let text = printed(turbo).await;
        assert!(text.contains("Remote caching enabled") && !text.contains("WARNING"), "{text}");
        text
    };
    assert!(build().await.contains("cache miss"));
    let made = project.read(OUTPUT);
    project.forget(&[".turbo", "app/out"]);
    let second = build().await;
    assert!(second.contains("cache hit"), "{second}");
    assert!(project.read(OUTPUT) == made);
}

#[tokio::test]
async fn nx_hits_and_builds_on_when_an_artifact_is_over_the_budget() {
    let mut cluster = Cluster::start(&[cell(1, ""), tenant(A, "")]).await;
    let project = Project::new(&cluster, "nx").await;
    std::os::unix::fs::symlink(tools::installed("monorepos/node_modules"), project.folder.join("node_modules"))
        .unwrap();
    project.commit().await;
    let exports = lines(&cluster, "nx", &[]).await;
    let build = async || {
        let mut nx = project.command(&exports, &project.folder.join("node_modules/.bin/nx"), ["run", "app:build"]);
        nx.envs([("CI", "true"), ("NX_NO_CLOUD", "true")]);
        nx.envs(["NX_DAEMON", "NX_TUI", "NX_ISOLATE_PLUGINS"].map(|name| (name, "false")));
        printed(nx).await
    };
    assert!(!build().await.contains("remote cache"));
    let made = project.read(OUTPUT);
    project.forget(&[".nx", "app/out"]);
    let second = build().await;
    assert!(second.contains("[remote cache]"), "{second}");
    assert!(project.read(OUTPUT) == made);

    cluster.configure(&[cell(1, ""), tenant(A, "cache_gib = 0.001")]).await;
    let fits = async || {
        let put = http().put(cluster.url(&format!("/{A}/probe"))).bearer_auth(&project.key).body(noise(1, 2 << 20));
        put.send().await.unwrap().status() != 413
    };
    until("the cell knows the budget", async || !fits().await).await;
    let refused = || cluster.audit("cell-1").iter().filter(|record| record["result"] == "error").count();
    cluster.audit_record("cell-1", json!({ "rpc": "HttpPutValue", "result": "error" })).await;
    fs::write(project.folder.join("app/changed"), "").unwrap();
    build().await;
    until("the artifact is refused too", async || refused() >= 2).await;
}
