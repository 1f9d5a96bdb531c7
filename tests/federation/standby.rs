//! Takeovers, and standbys that fall behind.

use rustix::process::Signal;
use tonic::Code;

use super::{A, B};
use crate::support::*;

const SYNC: &str = "cell = 1\nstandby = 2\nstandby_mode = \"sync\"";

#[tokio::test]
async fn a_frozen_owner_is_replaced_and_catches_up_before_it_serves_again() {
    let config = [cell(1, ""), cell(2, ""), tenant(A, SYNC), tenant(B, "cell = 2")];
    let mut cluster = Cluster::start(&config).await;
    let (client, elsewhere) = (cluster.client(A).await, cluster.client(B).await);
    cluster.until_tenant(A, "the standby has caught up", |tenant| tenant.standby_caught_up).await;
    let last = client.build("action", &noise(1, 3 << 20)).await.unwrap();
    cluster.process("cell-1").signal(Signal::STOP);
    let (frozen, unharmed) = tokio::join!(client.put_result("action", &last), elsewhere.write(b"x"));
    assert!([Code::Unavailable, Code::Ok].contains(&code(frozen)) && unharmed.is_ok());
    cluster.until_tenant(A, "the standby takes over", |tenant| tenant.cell == 2).await;
    assert_eq!(eventually("it serves", async || client.get_result("action").await.ok()).await, last);
    assert!(cluster.process("cell-2").metrics().await.contains("cellgate_cell_standby_lag_seconds"));

    let newer = client.build("action", b"newer").await.unwrap();
    let load = Load::start(&client).await;
    cluster.process("cell-1").signal(Signal::CONT);
    cluster
        .until_tenant(A, "the owner is back", |tenant| tenant.cell == 1 && !tenant.moving && tenant.standby_caught_up)
        .await;
    load.finish(&client).await;
    cluster.kill("cell-2");
    assert_eq!(client.get_result("action").await.unwrap(), newer);
    eventually("writes go on without the standby", async || client.write(b"alone").await.ok()).await;
}

#[tokio::test]
async fn no_write_waits_for_a_standby_that_is_still_copying() {
    let config = |keys| ["[limits]\ncopy_mib_per_second = 1\n".into(), cell(1, ""), cell(2, ""), tenant(A, keys)];
    let mut cluster = Cluster::start(&config("cell = 1")).await;
    let client = cluster.client(A).await;
    for seed in 0..40 {
        client.write(&noise(seed, 1 << 20)).await.unwrap();
    }
    cluster.configure(&config(SYNC)).await;
    let copied = async || cluster.process("cell-2").metric("cellgate_cell_entries", &[A]).await;
    until("the copy is under way", async || copied().await > 0.0).await;
    client.write(b"meanwhile").await.unwrap();
    assert!(!cluster.status().await.tenants[0].standby_caught_up && copied().await < 40.0);
}

#[tokio::test]
async fn writes_go_on_without_a_standby_that_is_up_but_cannot_follow() {
    let mut cluster = Cluster::start(&[cell(1, ""), cell(2, ""), tenant(A, SYNC)]).await;
    let client = cluster.client(A).await;
    cluster.until_tenant(A, "the standby has caught up", |tenant| tenant.standby_caught_up).await;
    // With a file in the place of its staging folder, it can store nothing large.
    let staging = cluster.dir().join("cell-2/tmp");
    std::fs::remove_dir_all(&staging).and_then(|()| std::fs::write(&staging, "")).unwrap();
    eventually("a write is acknowledged", async || client.write(&noise(1, 500_000)).await.ok()).await;
    assert!(!cluster.status().await.tenants[0].standby_caught_up);
    let lag = async || cluster.process("cell-2").metric("cellgate_cell_standby_lag_seconds", &[A]).await;
    until("the lag shows", async || lag().await > 1.0).await;

    std::fs::remove_file(&staging).and_then(|()| std::fs::create_dir(&staging)).unwrap();
    cluster.until_tenant(A, "it catches up again", |tenant| tenant.standby_caught_up).await;
    cluster.kill("cell-1");
    eventually("it serves the write", async || client.read(&sha256(&noise(1, 500_000))).await.ok()).await;
}

#[tokio::test]
async fn a_cell_that_took_a_tenant_over_can_be_drained() {
    let mut cluster = Cluster::start(&[cell(1, ""), cell(2, ""), cell(3, ""), tenant(A, SYNC)]).await;
    let client = cluster.client(A).await;
    cluster.until_tenant(A, "the standby has caught up", |tenant| tenant.standby_caught_up).await;
    let result = client.build("action", b"output").await.unwrap();
    cluster.kill("cell-1");
    cluster.until_tenant(A, "the standby takes over", |tenant| tenant.cell == 2).await;
    cluster.run(&["drain", "2"]).await.ok();
    cluster.kill("cell-2");
    assert_eq!(client.get_result("action").await.unwrap(), result);
}
