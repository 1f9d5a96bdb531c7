//! Small content shares objects, and leaves them again.

use std::time::Instant;

use super::{A, rig::*};
use crate::support::{S3Operation::*, *};

/// All that the packs hold, one after the other.
async fn packed_bytes(rig: &Rig) -> Vec<u8> {
    let mut bytes = Vec::new();
    for name in rig.bucket.names_in("packs").await {
        bytes.extend(rig.bucket.find(&name).await.unwrap_or_default());
    }
    bytes
}

#[tokio::test]
async fn tiny_actions_share_their_requests_and_objects_go_in_bulk() {
    let mut rig = Rig::start().await;
    rig.until_uploaded().await;
    let (before, began) = (rig.proxy.requests().len(), Instant::now());
    for action in 0..200 {
        rig.a.build(&action.to_string(), &noise(action, 100)).await.unwrap();
    }
    rig.until_uploaded().await;
    let (requests, seconds) = (rig.proxy.requests().split_off(before), began.elapsed().as_secs() as usize);
    let puts = requests.iter().filter(|request| request.operation == Put).count();
    println!("200 tiny actions in {seconds} s took {} requests, of which {puts} were PUTs", requests.len());
    // A busy machine takes more rounds, each of which has a pack and a segment.
    assert!(requests.len() <= 56.max(3 * seconds), "{requests:?}");

    write_all(&rig.a, &blobs(0..60, LARGE)).await;
    rig.lose_disk().await;
    for action in 0..200 {
        rig.a.get_result(&action.to_string()).await.unwrap();
    }
    rig.cluster.run(&["tenant", "purge", A]).await.ok();
    until("only the marker and one segment are left", async || rig.bucket.names().await.len() == 2).await;
    let deletes = rig.requests(Delete, "").len();
    println!("the purge took {deletes} requests to delete");
    assert!(deletes <= 10, "{deletes}");
}

#[tokio::test]
async fn a_purge_leaves_in_packs_only_what_another_tenant_holds() {
    let mut rig = Rig::start().await;
    let contents = blobs(0..100, SMALL);
    write_all(&rig.a, &contents).await;
    rig.until_uploaded().await;
    let (own, shared) = contents.split_at(10);
    let kept = write_all(&rig.b, shared).await;
    rig.lose_disk().await;

    let holds = |packs: &[u8], content: &[u8]| packs.windows(content.len()).any(|window| window == content);
    assert!(holds(&packed_bytes(&rig).await, &own[0]));
    rig.cluster.run(&["tenant", "purge", A]).await.ok();
    until("the purged bytes leave the bucket", async || {
        let packs = packed_bytes(&rig).await;
        !own.iter().any(|content| holds(&packs, content))
    })
    .await;
    rig.lose_disk().await;
    assert_readable(&rig.b, &kept).await;
    assert_eq!(rig.metric("cellgate_cell_bucket_lost_total", &[]).await, 0.0);
}

#[tokio::test]
async fn evicted_content_leaves_its_packs() {
    let mut rig = Rig::start_with("", "cache_gib = 0.0001").await;
    let favourites = write_all(&rig.b, &blobs(0..10, SMALL)).await;
    for round in 1..5 {
        write_all(&rig.b, &blobs(100 * round..100 * round + 80, SMALL)).await;
        assert_eq!(rig.b.missing(&favourites).await.unwrap(), 0);
        rig.until_uploaded().await;
    }
    until("the packs hold twice the budget at most", async || packed_bytes(&rig).await.len() <= 2 * 110_000).await;
    rig.lose_disk().await;
    assert_readable(&rig.b, &favourites).await;
}
