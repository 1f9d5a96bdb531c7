//! Assets under eviction, restarts, moves and the catalog's commands.

use std::time::Duration;

use cellgate_proto::Digest;
use tonic::Code;

use super::{
    ALPHA, BETA, Origin, allow,
    asking::{ask, read_tree, tree_around},
    listed, start,
};
use crate::support::{Client, Cluster, cell, noise, tenant, until};

const BLOB_BYTES: usize = 256 * 1024;
/// Room for 16 such blobs.
const SMALL_BUDGET: &str = "cache_gib = 0.00390625";

async fn write(client: &Client, seed: u64) -> Digest {
    client.write(&noise(seed, BLOB_BYTES)).await.unwrap()
}

/// Unlike a call that asks for them, this renews nothing.
async fn count_present(cluster: &Cluster, digests: &[Digest]) -> usize {
    let entries = listed(cluster, "blobs").await;
    digests.iter().filter(|digest| entries.iter().any(|entry| entry["key"] == digest.hash.to_string())).count()
}

#[tokio::test]
async fn referenced_content_outlives_unreferenced_blobs_of_the_same_age() {
    let (cluster, client) = start(SMALL_BUDGET).await;
    let (content, blob, in_tree) = (write(&client, 1).await, write(&client, 2).await, write(&client, 3).await);
    let root = tree_around(&client, "file", in_tree).await;
    let unreferenced = [write(&client, 4).await, write(&client, 5).await];
    ask(&["artifact"]).referencing(&[blob], &[root]).push_blob(&client, content).await.unwrap();

    // Two more than fit.
    for seed in 100..112 {
        write(&client, seed).await;
    }
    until("the unreferenced blobs are evicted", async || count_present(&cluster, &unreferenced).await == 0).await;
    assert_eq!(ask(&["artifact"]).blob(&client).await.digest(), content);
    assert_eq!(count_present(&cluster, &[content, blob, root, in_tree]).await, 4);
}

#[tokio::test]
async fn a_fetch_renews_every_reference_and_one_that_is_gone_makes_a_miss() {
    let (cluster, client) = start(SMALL_BUDGET).await;
    let small = client.write(b"small").await.unwrap();
    let (lost, kept) = (write(&client, 1).await, write(&client, 2).await);
    for (name, file) in [("kept", kept), ("lost", lost)] {
        let root = tree_around(&client, name, file).await;
        ask(&[name]).referencing(&[], &[root]).push_blob(&client, small).await.unwrap();
    }
    for seed in 100..132 {
        assert_eq!(ask(&["kept"]).blob(&client).await.digest(), small);
        client.missing(&[write(&client, seed).await]).await.unwrap();
    }
    until("the other asset's file is evicted", async || count_present(&cluster, &[lost]).await == 0).await;
    assert_eq!(count_present(&cluster, &[kept]).await, 1);
    ask(&["lost"]).blob(&client).await.assert_miss();
}

#[tokio::test]
async fn the_catalog_lists_transfers_and_invalidates_assets() {
    let (mut cluster, client) = start("").await;
    let (blob, file) = (client.write(b"blob").await.unwrap(), client.write(b"file").await.unwrap());
    let (root, content) = (tree_around(&client, "name", file).await, client.write(b"content").await.unwrap());
    let by_branch = ask(&["urn:example:a?signature=secret"]).with("vcs.branch", "main");
    by_branch.clone().with("vcs.commit", "1").referencing(&[blob], &[root]).push_blob(&client, content).await.unwrap();
    cluster.kill("cell-1");
    cluster.up("cell-1").await;
    until("the cell is back", async || by_branch.blob(&client).await.code == Code::Ok).await;
    let entries = listed(&cluster, "assets").await;
    assert_eq!(entries.iter().map(|entry| &entry["target"]).collect::<Vec<_>>(), ["urn:example:a"]);

    cluster.run(&["transfer", "assets", "--tenant", ALPHA, "--to", BETA]).await.ok();
    cluster.run(&["invalidate", "assets", "--tenant", ALPHA, "--target", "urn:example:*"]).await.ok();
    by_branch.blob(&client).await.assert_miss();
    let beta = cluster.client(BETA).await;
    assert_eq!(by_branch.blob(&beta).await.digest(), content);
    assert_eq!(beta.read(&blob).await.unwrap(), "blob");
    assert_eq!(read_tree(&beta, root).await, ["inner/", "inner/name: file"]);
}

#[tokio::test]
async fn a_move_takes_assets_along_and_waits_for_a_download() {
    let origin = Origin::start();
    let config = |id| [cell(1, ""), cell(2, ""), tenant(ALPHA, &format!("cell = {id}\n{}", allow(&[&origin])))];
    let mut cluster = Cluster::start(&config(1)).await;
    let client = cluster.client(ALPHA).await;
    let (pushed, slow) = (client.write(b"pushed").await.unwrap(), ask(&[&origin.file("/slow", "slow")]));
    ask(&["repo"]).with("vcs.branch", "main").with("vcs.commit", "1").push_blob(&client, pushed).await.unwrap();
    origin.hold(true);
    slow.clone()
        .within(Duration::from_millis(1))
        .blob(&client)
        .await
        .assert_origin_failed(Code::DeadlineExceeded, "goes on");

    cluster.configure(&config(2)).await;
    cluster.until_tenant(ALPHA, "the new cell serves", |tenant| tenant.cell == 2 && tenant.moving).await;
    assert_eq!(ask(&["repo"]).with("vcs.commit", "1").blob(&client).await.digest(), pushed);
    origin.hold(false);
    cluster.until_tenant(ALPHA, "the move is done", |tenant| !tenant.moving).await;
    cluster.stop("cell-1").await;
    assert_eq!(client.read(&slow.blob(&client).await.digest()).await.unwrap(), "slow");
    assert_eq!(ask(&["repo"]).with("vcs.branch", "main").blob(&client).await.digest(), pushed);
    assert_eq!(origin.count(), 1);
}
