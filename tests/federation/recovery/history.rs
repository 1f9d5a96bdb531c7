//! Topology's database is restored, goes back in time, or is lost.

use super::*;

async fn on_first_cell() -> (Cluster, Client) {
    let cluster = Cluster::start(&[cell(1, ""), cell(2, ""), tenant(A, "cell = 1")]).await;
    let client = cluster.client(A).await;
    build(&client, 0..10).await;
    (cluster, client)
}

/// Until the other cell has freed its copy.
async fn move_to(cluster: &Cluster, cell: u32) {
    cluster.run(&["tenant", "move", A, &cell.to_string()]).await.ok();
    until_entries(cluster, &format!("cell-{}", 3 - cell), 0).await;
}

async fn restore_with_config(cluster: &mut Cluster) {
    cluster.stop("topology").await;
    fs::remove_file(cluster.dir().join("config.toml")).unwrap();
    cluster.run(&["restore", "backup.tar", "--force"]).await.ok();
    cluster.up("topology").await;
}

/// The tenant's only copy has to get from the other cell to `owner`.
async fn assert_ends_up_on(cluster: &Cluster, client: &Client, owner: u32) {
    until_entries(cluster, &format!("cell-{}", 3 - owner), 0).await;
    until_at_rest(cluster, owner).await;
    assert_hits(client, 0..10).await;
}

#[tokio::test]
async fn a_restored_record_does_not_delete_the_only_copy() {
    let (mut cluster, client) = on_first_cell().await;
    move_to(&cluster, 2).await;
    cluster.run(&["backup", "backup.tar"]).await.ok();
    move_to(&cluster, 1).await;
    restore_with_config(&mut cluster).await;
    assert_ends_up_on(&cluster, &client, 2).await;
}

#[tokio::test]
async fn a_copy_that_the_restored_record_does_not_name_is_found() {
    let (mut cluster, client) = on_first_cell().await;
    cluster.run(&["backup", "backup.tar"]).await.ok();
    move_to(&cluster, 2).await;
    restore_with_config(&mut cluster).await;
    assert_ends_up_on(&cluster, &client, 1).await;
}

#[tokio::test]
async fn an_older_database_that_was_put_back_by_hand_does_not_delete_the_only_copy() {
    let (mut cluster, client) = on_first_cell().await;
    let (state, older) = (cluster.dir().join("topology"), cluster.scratch().join("older"));
    move_to(&cluster, 2).await;
    cluster.stop("topology").await;
    copy_folder(&state, &older).await;
    cluster.up("topology").await;
    move_to(&cluster, 1).await;

    cluster.stop("topology").await;
    replace_folder(&state, &older);
    fs::copy(state.join("applied.toml"), cluster.dir().join("config.toml")).unwrap();
    cluster.up("topology").await;
    assert_ends_up_on(&cluster, &client, 2).await;
    assert!(cluster.process("topology").log().contains("the database is older than"));
}

#[tokio::test]
async fn a_restore_keeps_the_removals_that_a_cell_has_yet_to_hear_of() {
    let mut cluster = Cluster::start(&[cell(1, ""), tenant(A, ""), tenant("spoke-purged", "")]).await;
    let (client, purged) = (cluster.client(A).await, cluster.client("spoke-purged").await);
    build(&client, 0..1).await;
    build(&purged, 0..1).await;
    poison(&cluster).await;
    cluster.run(&["backup", "backup.tar"]).await.ok();
    cluster.kill("cell-1");
    invalidate_poison(&cluster).await.failure();
    cluster.run(&["tenant", "purge", "spoke-purged"]).await.ok();
    restore_with_config(&mut cluster).await;
    cluster.up("cell-1").await;
    assert_hits(&client, 0..1).await;
    assert_eq!([look_up(&client, "poisoned").await, look_up(&purged, "0").await], [Code::NotFound; 2]);
}

#[tokio::test]
async fn a_lost_database_founds_no_new_cluster_and_replaces_no_snapshot() {
    let (mut cluster, client) = on_first_cell().await;
    cluster.run(&["backup", "backup.tar"]).await.ok();
    cluster.stop("topology").await;
    fs::remove_dir_all(cluster.dir().join("topology")).unwrap();
    let refusal = cluster.run(&["topology", "--ops-listen", "127.0.0.1:0"]).await.failure();
    assert!(refusal.contains("the database is empty") && refusal.contains("cellgate restore"), "{refusal}");

    // As in a container that keeps nothing but its secrets, no file tells topology of its past.
    fs::remove_file(cluster.dir().join("founded")).unwrap();
    cluster.up("topology").await;
    for name in ["router", "cell-1"] {
        cluster.process_mut(name).until("it is turned away", async |it| it.log().contains("cellgate restore")).await;
        cluster.stop(name).await;
        cluster.up(name).await;
    }
    assert_hits(&cluster.client_with(A, Some(&client.key)), 0..10).await;
    assert!(cluster.run(&["status"]).await.stdout.contains("database was lost"));

    restore_with_config(&mut cluster).await;
    cluster
        .until("all is well", |status| !status.database_lost && status.cells.iter().all(|cell| cell.has_reported()))
        .await;
    assert_hits(&cluster.client(A).await, 0..10).await;
}

#[tokio::test]
async fn without_a_backup_the_cluster_starts_from_scratch_and_keeps_its_caches() {
    let (mut cluster, client) = on_first_cell().await;
    assert!(cluster.run(&["restore"]).await.failure().contains("FILE"));
    cluster.stop("topology").await;
    fs::remove_dir_all(cluster.dir().join("topology")).unwrap();
    cluster.write_config(&[cell(1, ""), cell(2, ""), tenant(A, "cell = 2")]);
    cluster.run(&["restore", "--from-scratch"]).await.ok();
    cluster.up("topology").await;
    until("the old key is gone", async || code(client.get_result("0").await) == Code::Unauthenticated).await;
    let client = cluster.client(A).await;
    assert_ends_up_on(&cluster, &client, 2).await;
}
