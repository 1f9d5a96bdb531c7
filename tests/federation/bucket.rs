//! A cell that keeps its content in S3.

mod losses;
mod owners;
mod packs;
mod reads;
mod repairs;
mod rig;
mod uploads;

use tonic::Code;

use self::rig::Rig;
use super::{A, B};
use crate::support::*;

#[tokio::test]
async fn a_cell_outgrows_its_disk_and_comes_back_warm_on_an_empty_one() {
    let mut rig = Rig::start_with("capacity_gib = 0.004", "cache_gib = 0.001").await;
    let (a, b) = (rig.a.clone(), rig.b.clone());
    let content = |seed: u64| noise(seed, if seed.is_multiple_of(2) { 1 << 20 } else { 2000 });
    for seed in 0..20 {
        a.build(&seed.to_string(), &content(seed)).await.unwrap();
    }
    let has = async |rig: &Rig, seed| {
        let hash = sha256(&content(seed)).hash.hex();
        rig.bucket.names().await.iter().any(|name| name.contains(&hash))
    };
    b.write(&content(100)).await.unwrap();
    until("it is uploaded", async || has(&rig, 100).await).await;
    let kept = b.write(&content(102)).await.unwrap();
    until("the budget holds in the bucket too", async || !has(&rig, 100).await && has(&rig, 102).await).await;
    let is_within_capacity = |stored| (1..=4_300_000).contains(&stored);
    rig.cluster
        .until("the disk keeps to its capacity", |status| is_within_capacity(status.cells[0].stored_bytes))
        .await;

    rig.lose_disk().await;
    for fault in [S3Fault::SlowDown, S3Fault::AccessDenied] {
        rig.proxy.set_fault(fault, 100);
        let cold = sha256(&content(0));
        let (blob, result) = tokio::join!(a.read(&cold), a.get_result("0"));
        assert_eq!([code(blob), code(result)], [Code::Unavailable; 2], "{fault:?}");
    }
    rig.proxy.heal();
    for seed in 0..20 {
        a.get_result(&seed.to_string()).await.unwrap();
        a.read(&sha256(&content(seed))).await.unwrap();
    }
    assert_eq!(code(a.read(&kept).await), Code::NotFound);

    rig.cluster.run(&["tenant", "purge", A]).await.ok();
    until("the purge reaches the bucket", async || {
        rig.bucket.names_in("cas").await.len() == 1 && rig.bucket.names_in("packs").await.is_empty()
    })
    .await;
    b.read(&kept).await.unwrap();
}
