//! A cell is gone or dead for a while, and comes back with its copy.

use super::*;

/// Topology places the tenant on cell 1, which has most room.
fn config(has_first_cell: bool) -> Vec<String> {
    let first = has_first_cell.then(|| cell(1, "capacity_gib = 900"));
    first.into_iter().chain([cell(2, "capacity_gib = 100"), tenant(A, "")]).collect()
}

#[tokio::test]
async fn a_cell_that_left_the_config_for_a_moment_gives_its_copy_back_without_what_was_invalidated() {
    let mut cluster = Cluster::start(&config(true)).await;
    let client = cluster.client(A).await;
    build(&client, 0..10).await;
    client.build("replaced", b"older").await.unwrap();
    poison(&cluster).await;

    cluster.configure(&config(false)).await;
    cluster.until_tenant(A, "it starts cold", |tenant| tenant.cell == 2 && tenant.away == [1]).await;
    assert_eq!(look_up(&client, "0").await, Code::NotFound);
    assert_eq!(cluster.process("topology").metric("cellgate_topology_copies_away_total", &[]).await, 1.0);
    let newer = client.build("replaced", b"newer").await.unwrap();
    assert!(invalidate_poison(&cluster).await.ok().starts_with("removed 0 "));

    cluster.configure(&config(true)).await;
    until_hit(&client, 0).await;
    assert_eq!(look_up(&client, "poisoned").await, Code::NotFound);
    until_at_rest(&cluster, 2).await;
    until_entries(&cluster, "cell-1", 0).await;
    assert_hits(&client, 0..10).await;
    assert_eq!(client.get_result("replaced").await.unwrap(), newer);
    assert_eq!(look_up(&client, "poisoned").await, Code::NotFound);
    // What the account writes afterwards stays.
    poison(&cluster).await;
    cluster.stop("cell-2").await;
    cluster.up("cell-2").await;
    assert_eq!(look_up(&client, "poisoned").await, Code::Ok);
}

#[tokio::test]
async fn a_purge_reaches_a_copy_that_turns_up_later() {
    let mut cluster = Cluster::start(&config(true)).await;
    let client = cluster.client(A).await;
    build(&client, 0..10).await;
    let files = cluster.dir().join("cell-1/cas");
    assert_eq!(damage::files_under(&files).len(), 2);

    cluster.configure(&config(false)).await;
    let said = cluster.run(&["tenant", "purge", A]).await;
    assert!(said.succeeded && said.stderr.contains("Cell 1 is not up, and deletes its copy when"), "{said:?}");
    cluster.configure(&config(true)).await;
    until("its files are gone", async || damage::files_under(&files).is_empty()).await;
    until_at_rest(&cluster, 2).await;
    assert_eq!(look_up(&client, "0").await, Code::NotFound);
}

#[tokio::test]
async fn an_invalidation_reaches_an_owner_that_was_down() {
    let mut cluster = Cluster::start(&[cell(1, ""), tenant(A, "")]).await;
    let client = cluster.client(A).await;
    build(&client, 0..3).await;
    poison(&cluster).await;
    cluster.kill("cell-1");
    assert!(invalidate_poison(&cluster).await.failure().contains("cell 1 did not answer"));
    let ((), answer) = tokio::join!(cluster.up("cell-1"), look_up(&client, "poisoned"));
    assert_eq!(answer, Code::NotFound);
    assert_hits(&client, 0..3).await;
}

#[tokio::test]
async fn a_placed_tenant_leaves_a_dead_cell_and_gets_its_data_when_that_returns() {
    let config = |seconds: u32| {
        let limits = format!("[limits]\nreassign_after_secs = {seconds}\n");
        [vec![limits], config(true), vec![tenant("spoke-pinned", "cell = 1")]].concat()
    };
    let mut cluster = Cluster::start(&config(0)).await;
    let client = cluster.client(A).await;
    build(&client, 0..10).await;
    cluster.kill("cell-1");
    cluster.until("it is declared dead", |status| !status.cells[0].healthy).await;
    assert_eq!(cluster.status().await.tenants[0].cell, 1);

    cluster.configure(&config(1)).await;
    cluster
        .until_tenant(A, "it is placed anew", |tenant| tenant.cell == 2 && !tenant.moving && tenant.away == [1])
        .await;
    assert_eq!(look_up(&client, "0").await, Code::NotFound);
    assert_eq!(code(client.read(&sha256(&output(0))).await), Code::NotFound);
    build(&client, 10..12).await;
    assert_eq!(cluster.status().await.tenants[1].cell, 1, "a tenant that names its cell stays there");
    assert_eq!(cluster.process("topology").metric("cellgate_topology_reassignments_total", &[]).await, 1.0);

    cluster.up("cell-1").await;
    until_at_rest(&cluster, 2).await;
    cluster.kill("cell-1");
    assert_hits(&client, 0..12).await;
}
