//! Choosing a pool, and waiting in its queue.

use cellgate_proto::reapi::ExecutionPolicy;
use tonic::Code;

use super::rig::*;
use crate::support::{Client, Cluster, code, until};

async fn worker(job: Job, client: &Client) -> String {
    succeeded(client, job.run(client).await).await.execution_metadata.unwrap().worker
}

#[tokio::test]
async fn a_pool_is_chosen_by_tenant_and_platform() {
    let plain = pool("plain", "properties = { container-image = \"docker://debian*\" }");
    let reserved = pool("cuda", &format!("tenants = [\"{BETA}\"]\nproperties = {{ gpu = \"a100\" }}"));
    let mut cluster = Cluster::start(&config(&(plain.clone() + &reserved))).await;
    let (alpha, beta, job) = (cluster.client(ALPHA).await, cluster.client(BETA).await, || shell("true"));
    assert_eq!(worker(job(), &beta).await, "cell-1/plain");
    assert_eq!(worker(job().on("container-image", "docker://debian:12"), &alpha).await, "cell-1/plain");
    assert_eq!(worker(job().on("gpu", "a100"), &beta).await, "cell-1/cuda");
    #[allow(deprecated)]
    let older = job().on("gpu", "a100").with(|job| job.command.platform = job.action.platform.take());
    assert_eq!(worker(older, &beta).await, "cell-1/cuda");

    let (code, message) = job().on("gpu", "a100").failure(&alpha).await;
    assert_eq!(code, Code::FailedPrecondition);
    assert!(message.contains("{gpu=a100}") && message.contains("container-image=docker://debian*"), "{message}");
    assert!(!message.contains("cuda"), "{message}");

    cluster.configure(&config(&(plain + &pool("cuda", "properties = { gpu = \"*\" }")))).await;
    until("the edit reaches the cell", async || job().on("gpu", "a100").failure(&alpha).await.0 == Code::Ok).await;
}

#[tokio::test]
async fn a_flood_delays_no_other_tenant_and_priorities_order_its_own() {
    let gate = Gate::new();
    let cluster = Cluster::start(&config(&gate.pool("slots = 1\nqueue = 20"))).await;
    let (alpha, beta) = (cluster.client(ALPHA).await, cluster.client(BETA).await);
    let numbered = |number: i32, priority| {
        shell(&format!("echo {number}")).with(|job| job.request.execution_policy = Some(ExecutionPolicy { priority }))
    };
    let _holder = shell(&gate.then("true")).start(&alpha).await.unwrap().executing().await;
    let mut watches = Vec::new();
    for number in 0..20 {
        watches.push(numbered(number, if number == 7 { -5 } else { 0 }).start(&alpha).await.unwrap());
    }
    assert_eq!(code(numbered(20, 0).start(&alpha).await), Code::ResourceExhausted);
    let displaced = watches.pop().unwrap();
    watches.push(numbered(0, 100).start(&beta).await.unwrap());
    assert_fails(status_of(&displaced.end().await.unwrap()), Code::ResourceExhausted, "queue is full");

    gate.open();
    let mut order = Vec::new();
    for (index, watch) in watches.into_iter().enumerate() {
        let metadata = watch.end().await.unwrap().result.unwrap().execution_metadata.unwrap();
        order.push((metadata.worker_start_timestamp.map(|time| (time.seconds, time.nanos)), index));
    }
    order.sort();
    assert_eq!(order[..4].iter().map(|(_, index)| *index).collect::<Vec<_>>(), [19, 7, 0, 1]);

    let cell = cluster.process("cell-1");
    assert_eq!(cell.metric("cellgate_execution_wait_seconds_count", &["tenant=\"spoke-beta\""]).await, 1.0);
    assert_eq!(
        cell.metric("cellgate_execution_actions_total", &["tenant=\"spoke-alpha\"", "result=\"ok\""]).await,
        20.0
    );
    assert!(cell.metric("cellgate_execution_queue_skew", &["pool=\"gated\""]).await >= 1.0);
}
