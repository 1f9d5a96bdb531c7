//! A prefix belongs to one cell of one cluster.

use std::{fs, io::Read};

use super::{A, rig::*};
use crate::support::*;

/// A cluster with the same cell and tenant, of which only topology runs.
async fn second_cluster(prefix: &str, s3_port: u16) -> Cluster {
    let mut cluster = Cluster::new().await;
    Bucket::give_keys(&mut cluster);
    cluster.write_config(&[cell(1, &object_store(prefix, s3_port)), tenant(A, "")]);
    cluster.up("topology").await;
    cluster
}

/// What the cell says as it refuses to start.
async fn refusal(cluster: &mut Cluster) -> String {
    let log = cluster.scratch().join("cell-1.log");
    let _ = fs::remove_file(&log);
    cluster.spawn("cell-1").await;
    let mut cell = cluster.take("cell-1");
    assert!(!cell.exit().await.success());
    cell.log()
}

#[tokio::test]
async fn a_second_cluster_is_refused_until_the_prefix_is_handed_over() {
    let mut rig = Rig::start().await;
    let digests = write_all(&rig.a, &[noise(1, SMALL), noise(2, LARGE)]).await;
    rig.until_uploaded().await;
    rig.cluster.stop("cell-1").await;
    let mut second = second_cluster("one", rig.cluster.port("s3")).await;

    let before = rig.bucket.names().await;
    let says = refusal(&mut second).await;
    assert!(says.contains("s3://cache/one belongs to another cluster"), "{says}");
    assert_eq!(rig.bucket.names().await, before);
    // A lifecycle rule takes the oldest object first.
    rig.bucket.delete("one/CELL").await;
    assert!(refusal(&mut second).await.contains("belongs to another cluster"));
    rig.start_cell().await;
    assert!(rig.bucket.find("one/CELL").await.is_some());
    rig.cluster.stop("cell-1").await;

    let line = says.split('"').find(|part| part.starts_with("cluster ")).unwrap();
    rig.bucket.put("one/CELL", format!("cellgate bucket 2\ncell 1\n{line}\n").into()).await;
    second.up("cell-1").await;
    second.up("router").await;
    let client = second.client(A).await;
    until("the second cluster serves", async || client.missing(&digests).await.is_ok()).await;
    assert_readable(&client, &digests).await;
    assert!(refusal(&mut rig.cluster).await.contains("belongs to another cluster"));

    // A cell that could not ask at its start learns of it later, and writes nothing.
    rig.proxy.set_fault(S3Fault::AccessDenied, 100);
    rig.start_cell().await;
    let puts = rig.requests(S3Operation::Put, "").len();
    rig.a.write(b"more").await.unwrap();
    rig.proxy.heal();
    rig.until_trouble("belongs to another cluster").await;
    rig.cluster.stop("cell-1").await;
    assert_eq!(rig.requests(S3Operation::Put, "").len(), puts);
}

#[tokio::test]
async fn a_prefix_of_format_1_is_refused_by_a_cluster_that_is_younger_than_its_data() {
    let mut first = Cluster::empty();
    let bucket = Bucket::start(&mut first).await;
    let set = fs::File::open(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/formats/set-1/bucket.tar.zst")).unwrap();
    for entry in tar::Archive::new(zstd::Decoder::new(set).unwrap()).entries().unwrap() {
        let (mut entry, mut content) = (entry.unwrap(), Vec::new());
        entry.read_to_end(&mut content).unwrap();
        bucket.put(entry.path().unwrap().to_str().unwrap(), content).await;
    }
    let mut second = second_cluster("two", first.port("s3")).await;
    assert!(refusal(&mut second).await.contains("belongs to cell 2, not to cell 1"));
    bucket.put("two/CELL", "cellgate bucket 1\ncell 1\n".into()).await;
    assert!(refusal(&mut second).await.contains("belongs to another cluster"));
}
