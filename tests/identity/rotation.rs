//! Secrets and certificates change under load.

use std::time::Duration;

use cellgate_model::{Credentials, Timestamp};
use cellgate_net::Dialer;
use cellgate_proto::v1::{WatchRequest, cluster_service_client::ClusterServiceClient};
use rustix::process::Signal;
use tonic::Code;

use super::{A, probe};
use crate::support::*;

#[tokio::test]
async fn rotating_everything_under_load_fails_no_call() {
    let mut cluster = Cluster::new().await;
    let ca = TestCa::new(cluster.scratch(), "public");
    ca.secure(&mut cluster, "router");
    for name in ["topology", "router", "cell-1"] {
        cluster.run(&["cert", "issue", name, "--valid-for", "16s"]).await.ok();
    }
    let first_expiry = cluster.identity("cell-1").certificate().expires_at;
    cluster.start_with(&[cell(1, ""), tenant(A, "")]).await;
    let (key, address) = (cluster.key(A).await, cluster.address("router"));
    let trusting = |ca: &TestCa| Credentials { ca_pem: Some(ca.pem()), ..Default::default() };
    let client = Client::with_tls(&address, &trusting(&ca), A).with_key(Some(&key));
    let mut load = Load::start(&client).await;

    for _ in 0..2 {
        cluster.run(&["rotate"]).await.ok();
        load.goes_on().await;
    }
    assert_eq!(cluster.snapshot_of("cell-1").await.secrets.active, 3);
    let next_ca = TestCa::new(cluster.scratch(), "next");
    next_ca.secure(&mut cluster, "router");
    let dialer =
        Dialer::to_outsider(&cellgate_config::parse_address(&address, 0).unwrap(), &trusting(&next_ca)).unwrap();
    until("the new public certificate is served", async || dialer.connect().await.is_ok()).await;

    until("the first internal certificates have expired", async || {
        Timestamp::now() > first_expiry + Duration::from_secs(1)
    })
    .await;
    // A second router and a command make new connections, which only renewed certificates allow.
    cluster.up("router-2").await;
    Client::new(&cluster.address("router-2"), A, Some(&cluster.key(A).await)).get_result("load 0 0").await.unwrap();
    load.finish(&client).await;
}

#[tokio::test]
async fn a_stolen_identity_is_revoked_and_a_new_one_works() {
    let mut cluster = Cluster::start(&[cell(1, ""), tenant(A, "")]).await;
    let (client, mut thief) =
        (cluster.client(A).await, ClusterServiceClient::new(cluster.channel("topology", "cell-1")));
    let mut stolen = thief.watch(WatchRequest::default()).await.unwrap().into_inner();
    stolen.message().await.unwrap();
    assert_eq!(probe(&client).await, Code::Ok);

    cluster.run(&["cert", "revoke", "cell-1"]).await.ok();
    assert_eq!(
        [code(stolen.message().await), code(thief.watch(WatchRequest::default()).await)],
        [Code::PermissionDenied; 2]
    );
    until("routers hang up on it", async || probe(&client).await == Code::Unavailable).await;
    cluster.kill("cell-1");
    assert!(cluster.run(&["cell", "--id", "1", "--ops-listen", "127.0.0.1:0"]).await.failure().contains("was revoked"));
    cluster.run(&["cert", "issue", "cell-1"]).await.ok();
    cluster.up("cell-1").await;
    until("the new identity serves", async || probe(&client).await == Code::Ok).await;
}

#[tokio::test]
async fn a_running_router_comes_back_with_a_replaced_identity() {
    let cluster = Cluster::start(&[cell(1, ""), tenant(A, "")]).await;
    let client = cluster.client(A).await;
    assert_eq!(probe(&client).await, Code::Ok);
    cluster.run(&["cert", "revoke", "router"]).await.ok();
    cluster.run(&["cert", "issue", "router"]).await.ok();
    let later = client.with_key(Some(&cluster.key(A).await));
    until("it hears of a new key, and reaches the cell", async || probe(&later).await == Code::Ok).await;
}

#[tokio::test]
async fn rotation_waits_for_a_cell_that_topology_does_not_hear() {
    let cluster = Cluster::start(&[cell(1, ""), tenant(A, "")]).await;
    cluster.process("cell-1").signal(Signal::STOP);
    assert!(cluster.run(&["rotate"]).await.failure().contains("cell 1 has not taken the new epoch"));
    assert_eq!(cluster.snapshot_of("router").await.secrets.active, 1);
    cluster.process("cell-1").signal(Signal::CONT);
    until("rotation succeeds", async || cluster.run(&["rotate"]).await.succeeded).await;
}

#[tokio::test]
async fn a_broken_public_certificate_is_logged_each_time_and_the_old_one_serves() {
    let mut cluster = Cluster::new().await;
    let ca = TestCa::new(cluster.scratch(), "public");
    ca.secure(&mut cluster, "router");
    cluster.start_with(&[cell(1, ""), tenant(A, "")]).await;
    let (key, trusting) = (cluster.key(A).await, Credentials { ca_pem: Some(ca.pem()), ..Default::default() });
    let logged = |cluster: &Cluster, line| cluster.process("router").log().matches(line).count();
    for round in 1..=2 {
        let faults = logged(&cluster, "keeping the old certificate");
        std::fs::write(cluster.scratch().join("router.crt"), "broken").unwrap();
        until("the fault is logged", async || logged(&cluster, "keeping the old certificate") > faults).await;
        let client = Client::with_tls(&cluster.address("router"), &trusting, A).with_key(Some(&key));
        assert_eq!(probe(&client).await, Code::Ok);
        ca.secure(&mut cluster, "router");
        until("the repair is served", async || logged(&cluster, "serving a new certificate") == round).await;
    }
}
