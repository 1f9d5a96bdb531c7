//! Machines whose clocks are wrong, or are set while cellgate runs.

use std::time::Duration;

use cellgate_model::{Timestamp, status::troubles};

use crate::support::{tools::Clock, *};

const A: &str = "spoke-aa";

async fn start() -> Cluster {
    Cluster::start(&[cell(1, ""), tenant(A, "ttl_days = 30")]).await
}

/// Waits until the wrong clocks that status names are exactly these.
async fn until_named(cluster: &Cluster, expected: &[&str]) {
    let holds = |status: &_| {
        let named: Vec<_> = troubles::list(status).into_iter().filter(|trouble| trouble.contains("clock")).collect();
        named.len() == expected.len() && named.iter().zip(expected).all(|(trouble, part)| trouble.contains(part))
    };
    cluster.until(&format!("status names {expected:?}"), holds).await;
}

#[tokio::test]
async fn builds_go_on_at_a_cell_and_a_router_with_wrong_clocks() {
    let mut cluster = start().await;
    let client = cluster.client(A).await;
    let result = client.build("action", b"output").await.unwrap();
    cluster.stop("cell-1").await;
    let cell_clock = Clock::new(&cluster, "cell", "+11m");
    cell_clock.up(&mut cluster, "cell-1").await;
    assert_eq!(client.get_result("action").await.unwrap(), result);
    until_named(&cluster, &["cell 1 is 11 min ahead"]).await;
    assert!(cluster.run(&["status"]).await.ok().contains("The clock of cell 1 is 11 min ahead"));
    let skew = cluster.process("cell-1").metric("cellgate_clock_skew_seconds", &[]).await;
    assert!((655.0..665.0).contains(&skew), "{skew}");

    cell_clock.set("+800d");
    until_named(&cluster, &["days ahead"]).await;
    // The new router makes new connections, for which the cell's machine would take every certificate as expired.
    cluster.stop("router").await;
    Clock::new(&cluster, "router", "-3d").up(&mut cluster, "router").await;
    let client = cluster.client(A).await;
    assert_eq!(client.get_result("action").await.unwrap(), result);
    cell_clock.set("+0");
    until_named(&cluster, &["3 days behind"]).await;
    client.build("another", b"another output").await.unwrap();
}

#[tokio::test]
async fn a_topology_that_starts_with_a_wrong_clock_is_outvoted() {
    let mut cluster = start().await;
    let key = cluster.key_with(A, "ci", &["--expires", "30d"]).await;
    let client = cluster.client_with(A, Some(&key));
    let result = client.build("action", b"output").await.unwrap();
    cluster.stop("topology").await;
    Clock::new(&cluster, "topology", "+100d").up(&mut cluster, "topology").await;
    until_named(&cluster, &["topology is 100 days ahead"]).await;
    // A new key makes the router judge every credential anew.
    cluster.key(A).await;
    assert_eq!(client.get_result("action").await.unwrap(), result);
}

/// Makes calls until the cell dates them this many days from now.
async fn until_cell_is_at(cluster: &Cluster, client: &Client, days: i64) {
    let expected = Timestamp::from_millis(Timestamp::now().millis().saturating_add_signed(days * 86_400_000));
    let close = expected - Duration::from_hours(1)..expected + Duration::from_hours(1);
    until("the cell takes the new time", async || {
        client.write(b"meanwhile").await.unwrap();
        let latest = cluster.audit("cell-1").pop();
        latest.and_then(|record| Timestamp::parse(record["ts"].as_str()?)).is_some_and(|at| close.contains(&at))
    })
    .await;
}

#[tokio::test]
async fn no_step_of_the_only_clock_fails_a_call_or_deletes_data() {
    let mut cluster = Cluster::new().await;
    let clock = Clock::new(&cluster, "host", "+0");
    cluster.environment = clock.environment();
    cluster.start_with(&[cell(1, ""), tenant(A, "ttl_days = 30")]).await;
    let client = cluster.client(A).await;
    let (first, second) = (client.build("first", b"1").await.unwrap(), client.build("second", b"2").await.unwrap());

    clock.set("+60d");
    until_cell_is_at(&cluster, &client, 60).await;
    assert_eq!(client.get_result("first").await.unwrap(), first);
    cluster.stop("cell-1").await;
    cluster.up("cell-1").await;
    assert_eq!(client.get_result("second").await.unwrap(), second);

    clock.set("-60d");
    until_cell_is_at(&cluster, &client, -60).await;
    assert_eq!(client.get_result("first").await.unwrap(), first);
    client.write(&noise(1, 1 << 20)).await.unwrap();
    cluster.until_tenant(A, "usage is still reported", |tenant| tenant.used_bytes > 1 << 20).await;
}
