//! Reads of content that only the bucket has.

use std::{collections::HashSet, time::Duration};

use tokio::task::JoinSet;
use tonic::Code;

use super::rig::*;
use crate::support::{S3Operation::Get, *};

fn objects_asked(rig: &Rig) -> usize {
    HashSet::<String>::from_iter(rig.requests(Get, "/cas/")).len()
}

#[tokio::test]
async fn reads_that_wait_for_a_silent_bucket_hold_up_no_others() {
    let mut rig = Rig::start().await;
    let cold = write_all(&rig.a, &[blobs(0..100, LARGE), blobs(0..100, SMALL)].concat()).await;
    let neighbours = write_all(&rig.b, &blobs(200..201, LARGE)).await[0];
    rig.lose_disk().await;
    let on_disk = [blobs(300..310, LARGE), blobs(300..310, SMALL)].concat();
    let (warm, _) = tokio::join!(write_all(&rig.b, &on_disk), write_all(&rig.a, &on_disk));

    let answered = neighbours.hash.hex();
    rig.proxy.set_rule(move |request| (!request.path.ends_with(&answered)).then_some(S3Fault::Silence));
    let asked = || HashSet::<String>::from_iter(rig.requests(Get, "/cas/")).len() + rig.requests(Get, "/packs/").len();
    let mut reads = JoinSet::new();
    for digest in cold {
        let client = rig.a.clone();
        reads.spawn(async move { code(client.read(&digest).await) });
    }
    until("the tenant has its share of requests under way", async || asked() >= 48).await;
    for digest in &warm {
        rig.b.read(digest).await.unwrap();
        rig.a.read(digest).await.unwrap();
    }
    rig.b.read(&neighbours).await.unwrap();
    assert!(reads.try_join_next().is_none(), "the others had to wait for a cold read to end");
    assert!(objects_asked(&rig) <= 48 + 1);

    rig.proxy.heal();
    assert_eq!(reads.join_all().await, [Code::Ok; 200]);
}

#[tokio::test]
async fn a_cold_batch_takes_few_requests_and_makes_them_side_by_side() {
    let mut rig = Rig::start().await;
    let small = write_all(&rig.a, &blobs(0..500, SMALL)).await;
    let large = write_all(&rig.a, &blobs(0..32, LARGE)).await;
    rig.lose_disk().await;

    rig.proxy.set_fault(S3Fault::Delay(Duration::from_millis(30)), 100);
    assert_readable(&rig.a, &small).await;
    let requests = rig.requests(Get, "/packs/").len();
    println!("500 small blobs took {requests} requests");
    assert!((1..=20).contains(&requests), "{requests}");

    rig.proxy.set_fault(S3Fault::Silence, 100);
    tokio::join!(assert_readable(&rig.a, &large), async {
        until("all are asked for before any has come", async || objects_asked(&rig) == large.len()).await;
        rig.proxy.heal();
    });
    rig.proxy.set_fault(S3Fault::AccessDenied, 100);
    assert_readable(&rig.a, &[small, large].concat()).await;
}

#[tokio::test]
async fn a_huge_blob_travels_in_parts_past_refusals_and_is_served_without_room_for_it() {
    let mut rig = Rig::start().await;
    rig.proxy.set_fault(S3Fault::SlowDown, 30);
    let huge = rig.a.write(&noise(1, 17 << 20)).await.unwrap();
    let other = rig.a.write(&text(2, 1 << 20)).await.unwrap();
    rig.lose_disk().await;
    let (first, second) = tokio::join!(rig.a.read(&huge), rig.a.read(&huge));
    assert_eq!([code(first), code(second)], [Code::Ok; 2]);

    // No file can be made where downloads are kept.
    let staging = rig.cluster.dir().join("cell-1/tmp");
    std::fs::remove_dir_all(&staging).unwrap();
    std::fs::write(&staging, "").unwrap();
    rig.a.read(&other).await.unwrap();
    assert_readable(&rig.a, &[other]).await;
    assert_eq!(rig.metric("cellgate_cell_bucket_lost_total", &[]).await, 0.0);
}
