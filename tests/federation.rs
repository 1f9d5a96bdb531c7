//! Moves, restarts and replicas.

mod bucket;
mod catalog;
mod external;
mod faults;
mod recovery;
mod standby;

use cellgate_model::token;
use cellgate_proto::v1::{PeerRequest, peer_service_client::PeerServiceClient};
use rustix::process::Signal;
use serde_json::json;

use crate::support::*;

const A: &str = "spoke-aa";
const B: &str = "spoke-bb";

#[tokio::test]
async fn a_move_a_drain_and_a_rolling_restart_fail_no_call_and_lose_no_hit() {
    let mut cluster = Cluster::start(&[cell(1, ""), cell(2, ""), cell(3, ""), tenant(A, "cell = 1")]).await;
    let client = cluster.client(A).await;
    let mut load = Load::start(&client).await;

    cluster.run(&["tenant", "move", A, "2"]).await.ok();
    until("the old cell frees its space", async || {
        cluster.process("cell-1").metric("cellgate_cell_entries", &[A]).await == 0.0
    })
    .await;
    cluster.stop("cell-1").await;
    load.goes_on().await;
    cluster.up("cell-1").await;

    cluster.run(&["drain", "2"]).await.ok();
    cluster.stop("cell-2").await;
    load.goes_on().await;
    for name in ["cell-1", "cell-3", "topology"] {
        cluster.stop(name).await;
        cluster.up(name).await;
        load.goes_on().await;
    }
    load.finish(&client).await;
}

#[tokio::test]
async fn a_slow_move_survives_kills_redirection_and_an_outdated_router() {
    let config = |rate: u32, home: u32| {
        [
            format!("[limits]\ncopy_mib_per_second = {rate}\n"),
            cell(1, ""),
            cell(2, ""),
            cell(3, ""),
            tenant(A, &format!("cell = {home}")),
        ]
    };
    let mut cluster = Cluster::start(&config(1, 1)).await;
    let client = cluster.client(A).await;
    let mut results = Vec::new();
    for seed in 0..60 {
        results.push(client.build(&seed.to_string(), &noise(seed, 1 << 20)).await.unwrap());
    }
    let ages = async |cluster: &Cluster| {
        let listed: serde_json::Value =
            serde_json::from_str(&cluster.run(&["ls", "blobs", "--json", "--min-size", "1MiB"]).await.ok()).unwrap();
        listed["entries"]
            .as_array()
            .unwrap()
            .iter()
            .map(|entry| format!("{} {}", entry["key"], entry["created_at"]))
            .collect::<Vec<_>>()
    };
    let before = ages(&cluster).await;
    let (link_port, topology_port) = (cluster.port("link"), cluster.port("topology"));
    let link = Link::new(link_port, topology_port).await;
    cluster.set_arguments("router-old", &["--topology", &cluster.address("link")]);
    cluster.up("router-old").await;
    link.set_cut(true);
    let outdated = Client::new(&cluster.address("router-old"), A, Some(&client.key));
    let (late_data, (late_messages, receiver)) = (noise(99, 2000), tokio::sync::mpsc::channel(1));
    let mut messages = Client::messages(&client.write_name(&sha256(&late_data), false), 0, &late_data, 1000);
    late_messages.send(messages.remove(0)).await.unwrap();
    let mut streams = client.streams();
    let in_flight =
        tokio::spawn(async move { streams.write(tokio_stream::wrappers::ReceiverStream::new(receiver)).await });

    cluster.configure(&config(1, 2)).await;
    cluster.until_tenant(A, "the new cell serves", |tenant| tenant.cell == 2 && tenant.moving).await;
    late_messages.send(messages.remove(0)).await.unwrap();
    drop(late_messages);
    in_flight.await.unwrap().unwrap();
    let wanted = sha256(&noise(7, 1 << 20));
    futures_util::future::try_join_all((0..20).map(|_| client.read(&wanted))).await.unwrap();
    assert!(
        cluster.process("cell-2").metric("cellgate_cell_peer_fetches_total", &[]).await <= 2.0,
        "waiters share a fetch"
    );
    results[1] = outdated.build("1", b"newer").await.unwrap();
    cluster.audit_record("cell-2", json!({ "rpc": "UpdateActionResult", "client_id": "ci" })).await;
    assert_eq!(client.get_result("1").await.unwrap(), results[1]);

    for name in ["cell-1", "cell-2", "topology"] {
        cluster.kill(name);
        cluster.up(name).await;
    }
    for home in [3, 1] {
        cluster.configure(&config(1, home)).await;
        cluster.until_tenant(A, "the move is redirected", |tenant| tenant.cell == home).await;
        assert_eq!(eventually("it serves", async || client.get_result("1").await.ok()).await, results[1]);
        results[1] = client.build("1", &noise(home.into(), 10)).await.unwrap();
    }
    cluster.configure(&config(500, 2)).await;
    cluster.until_tenant(A, "the move ends", |tenant| tenant.cell == 2 && !tenant.moving).await;
    cluster.kill("cell-1");
    cluster.kill("cell-3");
    for (seed, result) in results.iter().enumerate() {
        assert_eq!(client.get_result(&seed.to_string()).await.unwrap(), *result);
    }
    client.read(&sha256(&late_data)).await.unwrap();
    assert_eq!(ages(&cluster).await, before);
}

#[tokio::test]
async fn bazel_hits_after_a_move_and_after_a_takeover() {
    let mut cluster = Cluster::start(&[
        cell(1, ""),
        cell(2, ""),
        cell(3, ""),
        tenant(A, "cell = 1\nstandby = 3\nstandby_mode = \"sync\""),
    ])
    .await;
    let (bazel, flags) =
        (Bazel::default(), Bazel::flags(&format!("grpc://{}", cluster.address("router")), A, &cluster.key(A).await));
    assert_eq!(bazel.hits(&flags).await, 0);
    cluster.run(&["tenant", "move", A, "2"]).await.ok();
    cluster.kill("cell-1");
    assert_eq!(bazel.hits(&flags).await, Bazel::ACTIONS);
    cluster.until_tenant(A, "the standby has caught up", |tenant| tenant.standby_caught_up).await;
    cluster.kill("cell-2");
    cluster.until_tenant(A, "the standby takes over", |tenant| tenant.cell == 3).await;
    assert_eq!(bazel.hits(&flags).await, Bazel::ACTIONS);
}

#[tokio::test]
async fn a_regional_router_reads_from_its_replica_and_writes_to_the_owner() {
    let mut cluster = Cluster::start(&[
        cell(1, "region = \"us\""),
        cell(2, "region = \"eu\""),
        tenant(A, "cell = 1\nreplicas = [2]"),
    ])
    .await;
    cluster.set_arguments("router-eu", &["--region", "eu"]);
    cluster.up("router-eu").await;
    let near = Client::new(&cluster.address("router-eu"), A, Some(&cluster.key(A).await));
    let (first, digest) = (near.build("action", b"first").await.unwrap(), sha256(b"first"));
    assert_eq!((near.missing(&[digest]).await.unwrap(), near.get_result("action").await.unwrap()), (0, first));
    near.read(&digest).await.unwrap();
    for (at, rpc) in
        [("cell-1", "Write"), ("cell-1", "FindMissingBlobs"), ("cell-2", "GetActionResult"), ("cell-2", "Read")]
    {
        cluster.audit_record(at, json!({ "rpc": rpc, "result": "ok" })).await;
    }
    let used_at = async || {
        serde_json::from_str::<serde_json::Value>(&cluster.run(&["ls", "blobs", "--json"]).await.ok()).unwrap()["entries"][0]["used_at"].take()
    };
    let earlier = used_at().await;
    near.read(&digest).await.unwrap();
    until("a hit at the replica renews the owner's entry", async || used_at().await != earlier).await;
    assert_eq!(cluster.process("cell-2").metric("cellgate_cell_peer_fetches_total", &[]).await.min(2.0), 2.0);

    let second = near.build("action", b"second").await.unwrap();
    until("the replaced result is seen", async || near.get_result("action").await.unwrap() == second).await;
    cluster.kill("cell-2");
    assert_eq!(near.get_result("action").await.unwrap(), second);
}

#[tokio::test]
async fn a_router_finishes_its_calls_before_it_stops() {
    let mut cluster = Cluster::start(&[cell(1, ""), tenant(A, "")]).await;
    let client = cluster.client(A).await;
    let digest = client.write(&noise(1, 16 << 20)).await.unwrap();
    let request = cellgate_proto::google::bytestream::ReadRequest {
        resource_name: client.read_name(&digest, false),
        ..Default::default()
    };
    let (mut reading, mut received) = (client.streams().read(request).await.unwrap().into_inner(), 0);
    let mut router = cluster.take("router");
    router.signal(Signal::TERM);
    let ready = format!("http://127.0.0.1:{}/readyz", router.ops_port);
    router.until("it drains", async |_| http().get(&ready).send().await.unwrap().status() == 503).await;
    while let Some(piece) = reading.message().await.unwrap() {
        received += piece.data.len() as u64;
    }
    assert!(received == digest.size && router.exit().await.success());
}

#[tokio::test]
async fn a_former_owner_confirms_nothing_to_a_replica() {
    let config = |home: u32| {
        let slow = "[limits]\ncopy_mib_per_second = 1\n".to_string();
        [
            slow,
            cell(1, ""),
            cell(2, ""),
            cell(3, "region = \"eu\""),
            tenant(A, &format!("cell = {home}\nreplicas = [3]")),
        ]
    };
    let mut cluster = Cluster::start(&config(1)).await;
    let client = cluster.client(A).await;
    for seed in 0..30 {
        client.write(&noise(seed, 1 << 20)).await.unwrap();
    }
    let snapshot = cluster.snapshot_of("cell-3").await;
    let grant = snapshot.grant(&A.parse().unwrap(), cell_id(3), cell_id(1)).unwrap();
    let replica =
        Client::over(cluster.channel("cell-1", "cell-3"), A).with_header(token::HEADER, grant.token.as_ref().unwrap());
    let mut peer = PeerServiceClient::new(replica.connection());
    let question = PeerRequest { through: Some(A.into()), ..Default::default() };
    peer.stat(question.clone()).await.unwrap();

    cluster.configure(&config(2)).await;
    until("the former owner refuses", async || {
        peer.stat(question.clone()).await.is_err_and(|refusal| refusal.message().contains("no longer owns"))
    })
    .await;
}
