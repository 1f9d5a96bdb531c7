//! A cell that keeps its content in S3.

use std::time::Duration;

use tonic::Code;

use super::{A, B};
use crate::support::*;

#[tokio::test]
async fn a_cell_outgrows_its_disk_and_comes_back_warm_on_an_empty_one() {
    let mut cluster = Cluster::new().await;
    let bucket = Bucket::start(&mut cluster).await;
    let proxy = BucketProxy::new(cluster.port("proxy"), cluster.port("s3")).await;
    proxy.set_fault(S3Fault::Delay(Duration::from_millis(30)), 50);
    let has = async |data: &[u8]| {
        let hash = sha256(data).hash.hex();
        bucket.names().await.iter().any(|name| name.contains(&hash))
    };
    let store = "capacity_gib = 0.004\nobject_store = { url = \"s3://cache/one\", endpoint = \"http://127.0.0.1:@proxy@\", region = \"us-east-1\" }";
    cluster.start_with(&[cell(1, store), tenant(A, ""), tenant(B, "cache_gib = 0.001")]).await;
    let (a, b) = (cluster.client(A).await, cluster.client(B).await);

    let content = |seed: u64| noise(seed, if seed.is_multiple_of(2) { 1 << 20 } else { 2000 });
    for seed in 0..20 {
        a.build(&seed.to_string(), &content(seed)).await.unwrap();
    }
    b.write(&content(100)).await.unwrap();
    until("it is uploaded", async || has(&content(100)).await).await;
    let kept = b.write(&content(102)).await.unwrap();
    until("the budget holds in the bucket too", async || !has(&content(100)).await && has(&content(102)).await).await;
    cluster
        .until("the disk keeps to its capacity", |status| (1..=4_300_000).contains(&status.cells[0].stored_bytes))
        .await;

    cluster.kill("cell-1");
    std::fs::remove_dir_all(cluster.dir().join("cell-1")).unwrap();
    cluster.up("cell-1").await;
    let cold = sha256(&content(0));
    for fault in [S3Fault::SlowDown, S3Fault::AccessDenied, S3Fault::Silence] {
        proxy.set_rule(move |request| (request.operation == S3Operation::Get).then_some(fault));
        let (blob, result) = tokio::join!(a.read(&cold), a.get_result("0"));
        assert_eq!([code(blob), code(result)], [Code::Unavailable; 2], "{fault:?}");
    }
    assert!(proxy.requests().iter().any(|request| request.path.ends_with(&cold.hash.hex())));
    proxy.heal();
    for seed in 0..20 {
        a.get_result(&seed.to_string()).await.unwrap();
        a.read(&sha256(&content(seed))).await.unwrap();
    }
    assert_eq!(code(a.read(&kept).await), Code::NotFound);

    cluster.run(&["tenant", "purge", A]).await.ok();
    for seed in 0..20 {
        until("the purge reaches the bucket", async || !has(&content(seed)).await).await;
    }
    b.read(&kept).await.unwrap();
}
