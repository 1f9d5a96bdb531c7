//! Objects that something else has removed or damaged.

use std::{fs, process::Command};

use tonic::Code;

use super::{A, rig::*};
use crate::support::*;

const LOST: &str = "cellgate_cell_bucket_lost_total";

async fn flip_a_bit(rig: &Rig, name: &str, offset: usize) {
    let mut object = rig.bucket.get(name).await.to_vec();
    object[offset] ^= 1;
    rig.bucket.put(name, object).await;
}

#[tokio::test]
async fn what_a_lifecycle_rule_removed_is_not_found_and_the_rest_of_the_loss_is_found_and_named() {
    let mut rig = Rig::start().await;
    let outputs = [blobs(0..10, LARGE), blobs(0..10, SMALL)].concat();
    for (action, output) in outputs.iter().enumerate() {
        rig.a.build(&action.to_string(), output).await.unwrap();
    }
    let digests: Vec<_> = outputs.iter().map(|output| sha256(output)).collect();
    rig.lose_disk().await;
    let on_disk = [noise(20, LARGE), noise(20, SMALL)];
    let (saved, _) = tokio::join!(write_all(&rig.a, &on_disk), write_all(&rig.b, &on_disk));
    rig.until_uploaded().await;
    rig.a.get_result("0").await.unwrap();
    for name in rig.bucket.names().await {
        rig.bucket.delete(&name).await;
    }

    assert_eq!(code(rig.a.read(&digests[0]).await), Code::NotFound);
    assert_eq!(code(rig.a.get_result("0").await), Code::NotFound);
    // No other blob has been read, and none is reported present.
    until("the loss is found", async || rig.a.missing(&digests).await.unwrap() == digests.len()).await;
    assert_eq!(read_batch(&rig.a, &digests).await, [Code::NotFound; 20]);
    rig.until_trouble("s3://cache/one has lost 39 blobs and results, and 3 more").await;
    assert!(rig.cluster.run(&["status"]).await.ok().contains("lifecycle"));
    assert!(rig.cluster.process("cell-1").log().contains("s3://cache/one has lost"));
    assert_eq!(rig.metric(LOST, &[r#"what="content""#]).await, 39.0);
    assert_eq!(rig.metric(LOST, &[r#"what="copy""#]).await, 3.0);
    until("the lost log is noticed", async || rig.metric(LOST, &[r#"what="segment""#]).await > 0.0).await;

    // What the disk had is back in the bucket, and so is what a build writes again.
    rig.a.build("1", &outputs[1]).await.unwrap();
    rig.lose_disk().await;
    rig.a.get_result("1").await.unwrap();
    assert_readable(&rig.a, &[&saved[..], &digests[1..2]].concat()).await;
    assert_readable(&rig.b, &saved).await;
    assert_eq!(rig.metric(LOST, &[]).await, 0.0);
}

#[tokio::test]
async fn a_restore_reports_nothing_that_is_gone_and_a_damaged_object_is_not_found() {
    let mut rig = Rig::start().await;
    // A server that has just started is slow, and a request that was sent twice could undo the damage below.
    write_all(&rig.a, &blobs(10..11, LARGE)).await;
    rig.until_uploaded().await;
    let large = write_all(&rig.a, &blobs(0..5, LARGE)).await;
    let small = write_all(&rig.a, &blobs(0..3, SMALL)).await;
    rig.until_uploaded().await;
    rig.remove_cell();
    let name = |number: usize| format!("one/cas/sha256-{}", large[number].hash.hex());
    rig.bucket.delete(&name(0)).await;
    flip_a_bit(&rig, &name(1), 100).await;
    rig.bucket.put(&name(2), rig.bucket.get(&name(2)).await[..500].into()).await;
    rig.bucket.put(&name(3), Vec::new()).await;
    flip_a_bit(&rig, &rig.bucket.names_in("packs").await[0], 100).await;
    rig.start_cell().await;

    assert_eq!(rig.a.missing(&large[..1]).await.unwrap(), 1);
    for digest in &large[..4] {
        assert_eq!(code(rig.a.read(digest).await), Code::NotFound);
    }
    rig.a.read(&large[4]).await.unwrap();
    assert_eq!(read_batch(&rig.a, &small).await, [Code::NotFound, Code::Ok, Code::Ok]);
    assert_eq!(rig.a.missing(&[large, small].concat()).await.unwrap(), 5);
    assert_eq!(rig.metric(LOST, &[]).await, 5.0);
    assert_eq!(rig.metric("cellgate_cell_damaged_total", &[]).await, 0.0);
}

/// Builds `kept` and `removed`, and invalidates the second once `between` has run.
async fn build_and_invalidate(rig: &mut Rig, between: impl AsyncFnOnce(&mut Rig)) {
    let rogue = rig.a.with_key(Some(&rig.cluster.key_with(A, "rogue", &[]).await));
    rig.a.build("kept", b"sound").await.unwrap();
    rogue.build("removed", b"poison").await.unwrap();
    rig.until_uploaded().await;
    between(rig).await;
    assert!(rig.cluster.run(&["invalidate", "--account", "rogue"]).await.ok().starts_with("removed 1 "));
    rig.until_uploaded().await;
}

#[tokio::test]
async fn lost_segments_cost_their_entries_and_revive_nothing() {
    for lost in [1, 2] {
        let mut rig = Rig::start().await;
        let mut earlier = Vec::new();
        build_and_invalidate(&mut rig, async |rig| earlier = rig.bucket.names_in("index").await).await;
        for action in ["later", "last"] {
            rig.a.build(action, action.as_bytes()).await.unwrap();
            rig.until_uploaded().await;
        }
        rig.remove_cell();
        let mut segments = rig.bucket.names_in("index").await;
        segments.retain(|name| !earlier.contains(name));
        flip_a_bit(&rig, &segments[0], 40).await;
        if lost == 2 {
            rig.bucket.delete(&segments[1]).await;
        }
        rig.start_cell().await;

        // Of two segments in a row, nothing says which results they removed.
        let kept = if lost == 1 { Code::Ok } else { Code::NotFound };
        let answers =
            [rig.a.get_result("kept").await, rig.a.get_result("removed").await, rig.a.get_result("last").await];
        assert_eq!(answers.map(code), [kept, Code::NotFound, Code::Ok], "{lost}");
        rig.a.read(&sha256(b"sound")).await.unwrap();
        assert_eq!(rig.metric(LOST, &[r#"what="segment""#]).await, f64::from(lost));
    }
}

#[tokio::test]
async fn an_older_copy_of_the_folder_catches_up_with_its_bucket() {
    let mut rig = Rig::start().await;
    let (folder, copy) = (rig.cluster.dir().join("cell-1"), rig.cluster.scratch().join("copy"));
    build_and_invalidate(&mut rig, async |rig| {
        rig.cluster.stop("cell-1").await;
        assert!(Command::new("cp").arg("-a").args([&folder, &copy]).status().unwrap().success());
        rig.start_cell().await;
    })
    .await;
    rig.a.build("later", &noise(1, LARGE)).await.unwrap();
    rig.until_uploaded().await;
    rig.remove_cell();
    fs::rename(&copy, &folder).unwrap();
    rig.start_cell().await;

    let answers = [rig.a.get_result("kept").await, rig.a.get_result("removed").await, rig.a.get_result("later").await];
    assert_eq!(answers.map(code), [Code::Ok, Code::NotFound, Code::Ok]);
    rig.a.read(&sha256(&noise(1, LARGE))).await.unwrap();
}
