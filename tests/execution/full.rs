//! Execution on a tenant whose budget is full.

use super::rig::*;
use crate::support::{Bazel, Client, Cluster, cell, noise, sha256, tenant, tools};

const MIB: usize = 1 << 20;

fn config_with_budget(gib: f64, pool: &str) -> Vec<String> {
    tools::program("bwrap");
    vec![cell(1, ""), tenant(ALPHA, &format!("execute = true\ncache_gib = {gib}")), pool.into()]
}

/// Writes twice the budget of 10 MiB.
async fn flood(client: &Client) {
    let older = client.write(&noise(99, 1000)).await.unwrap();
    for seed in 100..120 {
        client.write(&noise(seed, MIB)).await.unwrap();
    }
    assert_eq!(client.missing(&[older]).await.unwrap(), 1, "the flood evicted nothing");
}

#[tokio::test]
async fn what_a_queued_action_needs_stays_until_it_ends_and_no_longer() {
    let gate = Gate::new();
    let cluster = Cluster::start(&config_with_budget(0.01, &gate.pool("slots = 1"))).await;
    let client = cluster.client(ALPHA).await;
    let running = shell(&gate.then("true")).start(&client).await.unwrap().executing().await;
    let input = noise(1, MIB);
    let job = shell("cp a/b/input output").input("a/b/input", file(&input)).outputs(&["output"]);
    let queued = job.start(&client).await.unwrap();

    flood(&client).await;
    gate.open();
    succeeded(&client, running.end().await.unwrap()).await;
    let result = succeeded(&client, queued.end().await.unwrap()).await;
    assert_eq!(blob(&client, &result.output_files[0].digest).await, input);
    assert_eq!(job.cached(&client).await, Some(result));

    flood(&client).await;
    let needed: Vec<_> = job.blobs().iter().map(|blob| sha256(blob)).collect();
    assert_eq!(client.missing(&needed).await.unwrap(), needed.len());
}

#[tokio::test]
async fn bazel_queues_more_outputs_than_the_budget_holds() {
    let cluster = Cluster::start(&config_with_budget(0.05, &pool("two", "slots = 2"))).await;
    let bazel = Bazel::default();
    let package = bazel.workspace().join("large");
    let rules = "[genrule(name = 'n%d' % n, outs = ['%d.bin' % n], cmd = 'head -c 2000000 /dev/urandom > $@') \
                 for n in range(60)]";
    std::fs::create_dir(&package).unwrap();
    std::fs::write(package.join("BUILD"), rules).unwrap();
    let endpoint = format!("grpc://{}", cluster.address("router"));
    let mut flags = Bazel::flags(&endpoint, ALPHA, &cluster.key(ALPHA).await);
    flags.extend([format!("--remote_executor={endpoint}"), "--spawn_strategy=remote".into()]);

    let output = bazel.run(&["build", "--jobs=200", "//large:all"], &flags).await;
    assert!(output.succeeded && output.stderr.contains("60 remote"), "{}", output.stderr);
    assert!(cluster.process("cell-1").metric("cellgate_cell_evictions_total", &[ALPHA]).await > 0.0);
}
