//! `cellgate audit`, when the logs are on other hosts.

use serde_json::Value;

use super::{A, B, assert_says, on_another_host};
use crate::support::*;

/// Neither cell keeps its log in the cluster folder. The router does.
async fn cluster_of_three_hosts() -> Cluster {
    let mut cluster = Cluster::new().await;
    for name in ["cell-1", "cell-2"] {
        cluster.set_arguments(name, &["--data-dir", name]);
    }
    cluster.start_with(&[cell(1, ""), cell(2, ""), tenant(A, "cell = 1"), tenant(B, "cell = 2")]).await;
    cluster
}

fn calls(output: &Output) -> Vec<String> {
    let call = |line| {
        let record: Value = serde_json::from_str(line).unwrap();
        format!("{} {}", record["instance_name"].as_str().unwrap(), record["rpc"].as_str().unwrap())
    };
    let mut calls: Vec<_> = output.stdout.lines().map(call).filter(|call| call.starts_with("spoke-")).collect();
    calls.sort();
    calls
}

#[tokio::test]
async fn every_log_is_read_by_every_way_and_a_silent_process_is_named() {
    let mut cluster = cluster_of_three_hosts().await;
    let (a, b) = (cluster.client(A).await, cluster.client(B).await);
    a.write(b"x").await.unwrap();
    a.missing(&[]).await.unwrap();
    b.get_result("action").await.unwrap_err();
    a.on(B).missing(&[]).await.unwrap_err();
    let all = ["spoke-aa FindMissingBlobs", "spoke-aa Write", "spoke-bb FindMissingBlobs", "spoke-bb GetActionResult"];
    until("all calls are logged", async || calls(&cluster.run(&["audit", "--json"]).await) == all).await;

    let remote = run(on_another_host(&cluster, &["audit", "--json"])).await;
    assert!(calls(&remote) == all && remote.succeeded, "{remote:?}");
    let last = run(on_another_host(&cluster, &["audit", "--json", "--last", "1", "--tenant", A])).await;
    assert_eq!(calls(&last), all[..1]);
    assert_says(&cluster.run(&["audit", "--tenant", "spoke-cc"]).await.stderr, &["No record matches"]);

    let for_all =
        cluster.run(&["key", "create", "--all-tenants", "--account", "oncall", "--rights", "admin"]).await.ok();
    let for_one = cluster.key_with(A, "lead", &["--rights", "admin"]).await;
    let router = cluster.address("router");
    let with = async |key: &str| cluster.run(&["audit", "--json", "--endpoint", &router, "--key", key]).await;
    assert_eq!(calls(&with(&for_all).await), all);
    assert_eq!(calls(&with(&for_one).await), all[..2]);
    assert_says(&with(&a.key).await.failure(), &["admin"]);

    cluster.kill("cell-2");
    cluster.kill("router");
    let in_folder = cluster.run(&["audit", "--json"]).await;
    assert_eq!(calls(&in_folder), all[..3]);
    assert!(in_folder.stderr.contains("cell 2 did not answer") && !in_folder.failure().contains("router"));
    assert_says(&run(on_another_host(&cluster, &["audit"])).await.failure(), &["cell 2 did not answer", "router on "]);
    cluster.stop("topology").await;
    assert_says(&cluster.run(&["audit"]).await.failure(), &["Only the logs in", "cell 1 did not answer"]);
}

#[tokio::test]
async fn following_goes_on_when_a_cell_is_back() {
    let mut cluster = cluster_of_three_hosts().await;
    let client = cluster.client(A).await;
    let command = on_another_host(&cluster, &["audit", "--follow", "--rpc", "Write"]);
    let mut follower = Process::spawn(command, &cluster.scratch().join("follower"), 0);
    let first = client.write(b"first").await.unwrap().hash.hex();
    follower.until("the first write shows", async |follower| follower.log().contains(&first)).await;
    cluster.stop("cell-1").await;
    follower.until("the cell is missed", async |follower| follower.log().contains("cell 1 did not answer")).await;
    cluster.up("cell-1").await;
    let second = eventually("the cell serves", async || client.write(b"second").await.ok()).await.hash.hex();
    follower.until("the second write shows", async |follower| follower.log().contains(&second)).await;
    assert_eq!(follower.log().matches(&first).count(), 1);
}
