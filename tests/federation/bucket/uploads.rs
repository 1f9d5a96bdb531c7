//! Uploads go on, whichever requests are slow or refused.

use std::{collections::HashSet, sync::Mutex};

use super::rig::*;
use crate::support::{S3Operation::*, *};

#[tokio::test]
async fn a_backlog_drains_and_is_restored_while_a_fifth_of_all_requests_is_refused() {
    let mut rig = Rig::start().await;
    rig.proxy.set_fault(S3Fault::AccessDenied, 100);
    let digests = write_all(&rig.a, &[blobs(0..1200, SMALL), blobs(0..300, LARGE)].concat()).await;
    rig.until_trouble("the cell needs s3:").await;
    rig.until_backlog(1500.0).await;
    until("the metric says so too", async || rig.metric("cellgate_cell_bucket_failing", &[]).await == 1.0).await;

    // The backlog outlasts the process, which starts without its bucket.
    rig.cluster.kill("cell-1");
    rig.start_cell().await;
    rig.proxy.set_fault(S3Fault::SlowDown, 20);
    rig.lose_disk().await;
    for some in digests.chunks(50) {
        assert_readable(&rig.a, some).await;
    }
}

#[tokio::test]
async fn an_object_that_hangs_or_is_refused_holds_up_no_other() {
    let mut rig = Rig::start_with("", "cache_gib = 0.0001").await;
    let stuck = blobs(0..4, LARGE);
    let names: Vec<_> = stuck.iter().map(|data| sha256(data).hash.hex()).collect();
    rig.proxy.set_rule(move |request| match names.iter().position(|name| request.path.ends_with(name)) {
        Some(0 | 1) => Some(S3Fault::Silence),
        Some(2) => Some(S3Fault::SlowDown),
        Some(_) => Some(S3Fault::AccessDenied),
        None => (request.operation == Delete).then_some(S3Fault::AccessDenied),
    });
    let mut digests = write_all(&rig.a, &stuck).await;
    for seed in 10..12 {
        // The second evicts the first, whose object cannot be deleted.
        rig.b.write(&noise(seed, LARGE)).await.unwrap();
        rig.until_backlog(4.0).await;
    }
    digests.extend(write_all(&rig.a, &[blobs(20..60, LARGE), blobs(20..60, SMALL)].concat()).await);
    rig.until_backlog(4.0).await;
    assert!(!rig.requests(Delete, "").is_empty());

    rig.proxy.set_rule(|request| (request.operation == Delete).then_some(S3Fault::AccessDenied));
    rig.until_trouble("s3:DeleteObject").await;
    rig.proxy.heal();
    rig.lose_disk().await;
    assert_readable(&rig.a, &digests).await;
    until("what was evicted is deleted after all", async || rig.bucket.names_in("cas").await.len() == 45).await;
}

#[tokio::test]
async fn a_request_without_an_answer_is_sent_again_beside_it() {
    let mut rig = Rig::start().await;
    let seen = Mutex::new(HashSet::new());
    rig.proxy.set_rule(move |request| {
        let is_first =
            request.operation != List && seen.lock().unwrap().insert((request.path.clone(), request.operation == Put));
        is_first.then_some(S3Fault::Silence)
    });
    let digests = write_all(&rig.a, &[noise(1, SMALL), noise(2, LARGE)]).await;
    rig.until_uploaded().await;
    let log = rig.cluster.process("cell-1").log();
    assert!(!log.contains("has no answer"), "{log}");
    rig.lose_disk().await;
    assert_readable(&rig.a, &digests).await;
}
