//! What execution and results must not tell a tenant of its neighbours.

use std::collections::BTreeSet;

use cellgate_proto::reapi::{ActionResult, Directory, FileNode, OutputDirectory, Tree};
use prost::Message;
use serde_json::json;
use tonic::Code;

use super::rig::*;
use crate::support::{Client, Cluster, code};

/// Runs an action several times, and gives the ids of its operations. Each must be found again by its name.
async fn operation_ids(client: &Client, count: usize) -> Vec<u64> {
    let job = shell("true");
    job.upload(client).await;
    let mut ids = Vec::new();
    for _ in 0..count {
        let watch = job.submit(client).await.unwrap();
        let name = watch.name();
        watch.end().await.unwrap();
        assert!(get(client, &name).await.unwrap().done);
        ids.push(name.rsplit_once('/').unwrap().1.parse().unwrap());
    }
    ids
}

#[tokio::test]
async fn operation_ids_count_nothing_and_never_repeat() {
    let mut cluster = Cluster::start(&config("")).await;
    let client = cluster.client(ALPHA).await;
    let ids = operation_ids(&client, 20).await;
    // Twenty random ids come in order once in 10^18 times, and a counter would keep them all close together.
    assert!(!ids.is_sorted() && !ids.iter().rev().is_sorted(), "{ids:?}");
    let all = BTreeSet::from_iter(ids);
    let (lowest, highest) = (*all.first().unwrap(), *all.last().unwrap());
    assert!(all.len() == 20 && highest - lowest > 100_000, "{all:?}");

    // Where they lie does not follow the count of calls either.
    let record = cluster.audit_record("cell-1", json!({ "rpc": "Execute" })).await;
    let audit_id = record["id"].as_u64().unwrap();
    assert!(lowest - audit_id > 1_000_000_000, "{lowest} and {audit_id}");

    cluster.stop("cell-1").await;
    cluster.up("cell-1").await;
    assert!(operation_ids(&client, 5).await.iter().all(|id| *id < lowest));
}

/// A look-up that used what a neighbour's had found out would ask the index for the tree's files.
#[tokio::test]
async fn a_miss_does_the_same_work_whatever_a_neighbour_has_looked_up() {
    let cluster = Cluster::start(&config("")).await;
    let (alpha, beta) = (cluster.client(ALPHA).await, cluster.client(BETA).await);
    let mut files = Vec::new();
    for number in 0..100 {
        let digest = Some(alpha.write(format!("file {number}").as_bytes()).await.unwrap().to_reapi());
        files.push(FileNode { name: format!("{number:03}"), digest, ..Default::default() });
    }
    let tree = Tree { root: Some(Directory { files, ..Default::default() }), children: Vec::new() };
    let tree_digest = Some(alpha.write(&tree.encode_to_vec()).await.unwrap().to_reapi());
    let output = OutputDirectory { path: "out".into(), tree_digest, ..Default::default() };
    let result = ActionResult { output_directories: vec![output], ..Default::default() };
    alpha.put_result("action", &result).await.unwrap();
    beta.put_result("action", &result).await.unwrap();
    assert_eq!(alpha.get_result("action").await.unwrap(), result);

    let index_reads = async || cluster.process("cell-1").metric("cellgate_cell_index_reads_total", &[]).await;
    let before = index_reads().await;
    assert_eq!(code(beta.get_result("action").await), Code::NotFound);
    // One for the tree, and perhaps a few by the cell's own probe.
    let reads = index_reads().await - before;
    assert!((1.0..20.0).contains(&reads), "{reads}");
}
