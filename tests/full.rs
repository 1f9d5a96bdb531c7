//! A tenant or a cell that is full keeps learning, and leaves its neighbours alone.

use cellgate_proto::{
    Digest,
    reapi::{BatchUpdateBlobsRequest, batch_update_blobs_request},
};

use crate::support::*;

const FULL: &str = "spoke-full";
const QUIET: &str = "spoke-quiet";
const MIB: usize = 1 << 20;
/// Room for 51 blobs of 1 MiB, or 26 of 2 MB.
const BUDGET: &str = "cache_gib = 0.05";

async fn write_blobs(client: &Client, seeds: std::ops::Range<u64>) -> Vec<Digest> {
    let mut digests = Vec::new();
    for seed in seeds {
        digests.push(client.write(&noise(seed, MIB)).await.unwrap());
    }
    digests
}

/// Writes 50 blobs, has them reported present, writes 10 more, and checks that just the 9 oldest went.
async fn assert_the_oldest_go(client: &Client, first_seed: u64) {
    let old = write_blobs(client, first_seed..first_seed + 50).await;
    assert_eq!(client.missing(&old).await.unwrap(), 0);
    let new = write_blobs(client, first_seed + 50..first_seed + 60).await;
    let missing = async |digests| client.missing(digests).await.unwrap();
    assert_eq!((missing(&old[..9]).await, missing(&old[9..]).await, missing(&new).await), (9, 0, 0));
}

#[tokio::test]
async fn under_each_policy_a_full_tenant_gives_up_its_oldest_blobs() {
    let policies = ["lru", "lfu", "fifo"];
    let name = |policy| format!("spoke-{policy}");
    let tenants = policies.map(|policy| tenant(&name(policy), &format!("{BUDGET}\neviction_policy = \"{policy}\"")));
    let cluster = Cluster::start(&[&[cell(1, "")], &tenants[..]].concat()).await;
    for policy in policies {
        assert_the_oldest_go(&cluster.client(&name(policy)).await, 0).await;
    }
}

#[tokio::test]
async fn a_full_cell_gives_up_its_oldest_blobs() {
    let cluster = Cluster::start(&[cell(1, "capacity_gib = 0.05"), tenant(FULL, "")]).await;
    assert_the_oldest_go(&cluster.client(FULL).await, 0).await;
}

#[tokio::test]
async fn the_age_of_what_leaves_is_exported_and_only_a_reported_blob_is_a_broken_promise() {
    let cluster = Cluster::start(&[cell(1, ""), tenant(FULL, "cache_gib = 0.005"), tenant(QUIET, "")]).await;
    let (client, cell) = (cluster.client(FULL).await, cluster.process("cell-1"));
    let metric = async |name| cell.metric(name, &[FULL]).await;
    cluster.client(QUIET).await.write(b"stays").await.unwrap();
    let began = std::time::Instant::now();
    let written = write_blobs(&client, 0..8).await;
    until("the evictions show", async || metric("cellgate_cell_evictions_total").await == 3.0).await;
    assert_eq!(metric("cellgate_cell_broken_promises_total").await, 0.0);
    until("the age shows", async || metric("cellgate_cell_eviction_age_seconds").await > 0.0).await;
    let age = metric("cellgate_cell_eviction_age_seconds").await;
    assert!(age <= began.elapsed().as_secs_f64(), "{age}");
    assert!(cell.metric("cellgate_cell_eviction_age_seconds", &[QUIET]).await.is_nan());

    assert_eq!(client.missing(&written).await.unwrap(), 3);
    write_blobs(&client, 8..9).await;
    until("the broken promise shows", async || metric("cellgate_cell_broken_promises_total").await == 1.0).await;
}

#[tokio::test]
async fn unfinished_uploads_near_the_capacity_leave_a_neighbour_room() {
    let cluster = Cluster::start(&[cell(1, "capacity_gib = 0.03"), tenant(FULL, ""), tenant(QUIET, "")]).await;
    let (noisy, quiet) = (cluster.client(FULL).await, cluster.client(QUIET).await);
    let kept = quiet.write(&noise(0, MIB)).await.unwrap();
    // Their streams stay open, so nothing expires.
    let mut streams = Vec::new();
    for seed in 1..=3 {
        let data = noise(seed, 11 * MIB);
        let (sender, receiver) = tokio::sync::mpsc::channel(16);
        for message in &Client::messages(&noisy.write_name(&sha256(&data), false), 0, &data, MIB)[..10] {
            sender.send(message.clone()).await.unwrap();
        }
        let mut service = noisy.streams();
        let call = async move { service.write(tokio_stream::wrappers::ReceiverStream::new(receiver)).await };
        streams.push((sender, tokio::spawn(call)));
    }
    cluster.until_tenant(FULL, "the uploads count", |tenant| tenant.used_bytes == 30 << 20).await;
    quiet.read(&quiet.write(&noise(9, 2 * MIB)).await.unwrap()).await.unwrap();
    quiet.read(&kept).await.unwrap();
}

#[tokio::test]
#[ignore = "takes a minute"]
async fn a_neighbour_goes_on_while_one_write_evicts_50_000_entries() {
    const ENTRY_BYTES: usize = 4096;
    let cluster = Cluster::start(&[cell(1, ""), tenant(FULL, "cache_gib = 0.1953125"), tenant(QUIET, "")]).await;
    let (noisy, quiet) = (cluster.client(FULL).await, cluster.client(QUIET).await);
    for batch in 0..100 {
        let blobs: Vec<_> = (0..500).map(|number| format!("{:ENTRY_BYTES$}", batch * 500 + number)).collect();
        let digests: Vec<_> = blobs.iter().map(|blob| sha256(blob.as_bytes())).collect();
        let update = |(blob, digest): (String, &Digest)| batch_update_blobs_request::Request {
            digest: Some(digest.to_reapi()),
            data: blob.into(),
            ..Default::default()
        };
        let requests = blobs.into_iter().zip(&digests).map(update).collect();
        let request = BatchUpdateBlobsRequest { instance_name: FULL.into(), requests, ..Default::default() };
        noisy.cas().batch_update_blobs(request).await.unwrap();
        // An unfinished upload evicts nothing that was reported, so all is left to the end of the large write.
        assert_eq!(noisy.missing(&digests).await.unwrap(), 0);
    }

    let large = vec![7; 200 * MIB];
    let evictions = async || cluster.process("cell-1").metric("cellgate_cell_evictions_total", &[FULL]).await;
    let keep_writing = async {
        let mut seed = 0;
        while evictions().await < 50_000.0 {
            seed += 1;
            quiet.read(&quiet.write(&noise(seed, 100)).await.unwrap()).await.unwrap();
        }
    };
    let both = async { tokio::join!(async { noisy.write(&large).await.unwrap() }, keep_writing) };
    tokio::time::timeout(std::time::Duration::from_mins(5), both).await.unwrap();
    assert!(cluster.process("cell-1").memory_mib() < 512);
}

/// Makes `//:all` a set of actions with an output of 2 MB each.
fn set_outputs(bazel: &Bazel, numbers: std::ops::Range<usize>) {
    let rules = format!(
        "[genrule(name = 'rule%d' % n, outs = ['%d.bin' % n], cmd = '(echo %d; head -c 2000000 /dev/zero) > $@' % n) \
         for n in range({}, {})]",
        numbers.start, numbers.end
    );
    std::fs::write(bazel.workspace().join("BUILD"), rules).unwrap();
}

#[tokio::test]
#[ignore = "needs micromamba"]
async fn bazel_9_hits_new_outputs_in_a_full_tenant_and_executes_more_than_fits() {
    let cluster = Cluster::start(&[cell(1, ""), tenant(FULL, &format!("{BUDGET}\nexecute = true"))]).await;
    let (bazel, endpoint) = (Bazel::version_9(), format!("grpc://{}", cluster.address("router")));
    let mut flags = Bazel::flags(&endpoint, FULL, &cluster.key(FULL).await);
    set_outputs(&bazel, 0..26);
    assert_eq!((bazel.hits(&flags).await, bazel.hits(&flags).await), (0, 26));
    set_outputs(&bazel, 26..36);
    assert_eq!((bazel.hits(&flags).await, bazel.hits(&flags).await), (0, 10));

    flags.extend([format!("--remote_executor={endpoint}"), "--spawn_strategy=remote".into(), "--jobs=200".into()]);
    set_outputs(&bazel, 100..160);
    let built = bazel.run(&["build", "//:all"], &flags).await;
    assert!(built.succeeded && built.stderr.contains(" 60 remote"), "{}", built.stderr);
}
