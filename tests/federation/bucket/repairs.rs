//! A damaged index in front of a bucket.

use super::rig::{LARGE, Rig, SMALL, assert_readable, blobs, write_all};
use crate::support::{
    damage::{Damage, written_bytes},
    *,
};

#[tokio::test]
async fn a_repair_keeps_the_bucket_whole_and_an_emptied_index_is_restored_from_it() {
    let mut rig = Rig::start().await;
    let journal = rig.cluster.dir().join("cell-1/index/0.jnl");
    let digests = write_all(&rig.a, &[blobs(0..20, SMALL), blobs(20..23, LARGE)].concat()).await;
    rig.until_uploaded().await;
    let later = written_bytes(&journal);
    rig.b.write(&noise(99, 50_000)).await.unwrap();
    rig.until_uploaded().await;

    for damage in [Damage::Zeros { at: later + 20_000, length: 4096 }, Damage::Cut { at: 0 }] {
        rig.cluster.stop("cell-1").await;
        damage.apply(&journal);
        rig.cluster.up("cell-1").await;
        assert_eq!(rig.metric("cellgate_damaged_files_total", &["index"]).await, 1.0);
        eventually("the cell is reached", async || rig.a.missing(&digests).await.ok()).await;
        assert_readable(&rig.a, &digests).await;
        rig.until_uploaded().await;
    }
    rig.lose_disk().await;
    assert_readable(&rig.a, &digests).await;
}
