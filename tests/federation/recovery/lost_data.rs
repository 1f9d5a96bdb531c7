//! A cell returns with less than it had, or its folder runs twice.

use super::*;

async fn mirrored() -> (Cluster, Client) {
    let cluster = Cluster::start(&[cell(1, ""), cell(2, ""), tenant(A, SYNC)]).await;
    let client = cluster.client(A).await;
    until_at_rest(&cluster, 1).await;
    (cluster, client)
}

async fn lost_entries(cluster: &Cluster) -> f64 {
    cluster.process("topology").metric("cellgate_topology_lost_entries_total", &["cell=\"1\""]).await
}

#[tokio::test]
async fn an_emptied_owner_is_filled_from_its_standby_and_misses_nothing_meanwhile() {
    let (mut cluster, client) = mirrored().await;
    build(&client, 0..50).await;
    poison(&cluster).await;
    invalidate_poison(&cluster).await.ok();
    cluster
        .until_tenant(A, "its entries are reported", |tenant| {
            tenant.total_bytes == 2 * tenant.used_bytes && tenant.entries == 102
        })
        .await;

    cluster.stop("cell-1").await;
    cluster.up("cell-1").await;
    until_at_rest(&cluster, 1).await;
    assert!(!cluster.process("topology").log().contains("merges"), "a plain restart copies nothing");
    assert_eq!(lost_entries(&cluster).await, 0.0);

    cluster.stop("cell-1").await;
    fs::remove_dir_all(cluster.dir().join("cell-1")).unwrap();
    // The router holds these calls, so they are the first that the empty cell gets.
    tokio::join!(cluster.up("cell-1"), assert_hits(&client, 0..50));
    assert_eq!(lost_entries(&cluster).await, 102.0);
    until_at_rest(&cluster, 1).await;
    cluster.kill("cell-2");
    assert_hits(&client, 0..50).await;
    assert_eq!(look_up(&client, "poisoned").await, Code::NotFound);
}

#[tokio::test]
async fn an_older_copy_of_the_owners_folder_undoes_no_write_and_no_removal() {
    let (mut cluster, client) = mirrored().await;
    let (folder, older) = (cluster.dir().join("cell-1"), cluster.scratch().join("older"));
    client.write(b"two").await.unwrap();
    client.build("replaced", b"one").await.unwrap();
    poison(&cluster).await;
    cluster.stop("cell-1").await;
    copy_folder(&folder, &older).await;
    cluster.up("cell-1").await;
    // Neither of these changes the number of entries.
    let newer = client.build("replaced", b"two").await.unwrap();
    invalidate_poison(&cluster).await.ok();

    cluster.stop("cell-1").await;
    replace_folder(&folder, &older);
    cluster.up("cell-1").await;
    assert_eq!(look_up(&client, "poisoned").await, Code::NotFound);
    assert_eq!(client.get_result("replaced").await.unwrap(), newer);
}

#[tokio::test]
async fn an_owner_that_lost_its_index_while_its_standby_was_down_is_filled_later() {
    let (mut cluster, client) = mirrored().await;
    build(&client, 0..10).await;
    cluster.kill("cell-2");
    cluster.stop("cell-1").await;
    fs::remove_dir_all(cluster.dir().join("cell-1/index")).unwrap();
    cluster.up("cell-1").await;
    cluster.until_tenant(A, "status shows what it waits for", |tenant| tenant.moving_from == [2]).await;
    cluster.up("cell-2").await;
    until_at_rest(&cluster, 1).await;
    assert_hits(&client, 0..10).await;
}

#[tokio::test]
async fn a_repaired_index_gets_its_lost_entries_from_the_standby() {
    let (mut cluster, client) = mirrored().await;
    build(&client, 0..20).await;
    cluster.stop("cell-1").await;
    let files = damage::files_under(&cluster.dir().join("cell-1/index"));
    let journal = files.iter().find(|file| file.extension().is_some_and(|ending| ending == "jnl")).unwrap();
    damage::Damage::Cut { at: damage::written_bytes(journal) / 4 }.apply(journal);
    cluster.up("cell-1").await;
    assert!(cluster.process("cell-1").metric("cellgate_cell_lost_entries_total", &[]).await > 0.0);
    assert_hits(&client, 0..20).await;
}

#[tokio::test]
async fn content_that_goes_missing_under_a_running_owner_comes_back_from_its_standby() {
    let (mut cluster, client) = mirrored().await;
    build(&client, 0..1).await;
    cluster.stop("cell-1").await;
    cluster.up("cell-1").await;
    fs::remove_dir_all(cluster.dir().join("cell-1/cas")).unwrap();
    until("it is read again", async || client.read(&sha256(&output(0))).await.is_ok()).await;
    assert!(cluster.process("cell-1").metric("cellgate_cell_damaged_total", &[]).await > 0.0);
}

#[tokio::test]
async fn an_emptied_standby_takes_over_only_once_it_has_everything_again() {
    let slow = "[limits]\ncopy_mib_per_second = 1\n".to_owned();
    let mut cluster = Cluster::start(&[slow, cell(1, ""), cell(2, ""), tenant(A, SYNC)]).await;
    let client = cluster.client(A).await;
    until_at_rest(&cluster, 1).await;
    for seed in 0..30 {
        client.write(&noise(seed, 1 << 20)).await.unwrap();
    }
    // Topology does not see it go, so only what it holds can give it away.
    for name in ["topology", "cell-2"] {
        cluster.kill(name);
    }
    fs::remove_dir_all(cluster.dir().join("cell-2/index")).unwrap();
    cluster.up("cell-2").await;
    cluster.up("topology").await;
    cluster.until_tenant(A, "it counts as behind", |tenant| !tenant.standby_caught_up).await;
}

#[tokio::test]
async fn a_second_process_on_a_copy_of_the_folder_is_refused_and_ousts_nobody() {
    let mut cluster = Cluster::start(&[cell(1, ""), tenant(A, "")]).await;
    let client = cluster.client(A).await;
    cluster.stop("cell-1").await;
    copy_folder(&cluster.dir().join("cell-1"), &cluster.scratch().join("twin")).await;
    cluster.up("cell-1").await;
    let load = Load::start(&client).await;

    let twin = ["cell", "--id", "1", "--data-dir", "twin", "--ops-listen", "127.0.0.1:0"];
    assert!(cluster.run(&twin).await.failure().contains("if cell 1 is running already"));
    let elsewhere = cluster.run(&[&twin[..], &["--listen", "127.0.0.1:0"]].concat()).await.failure();
    assert!(elsewhere.contains("cell 1 is already running") && elsewhere.contains("copy"), "{elsewhere}");
    load.finish(&client).await;
    assert!(cluster.status().await.cells[0].healthy);

    // Once the first has gone, the copy is as good as any folder.
    cluster.kill("cell-1");
    cluster.set_arguments("cell-1", &["--data-dir", "twin"]);
    cluster.up("cell-1").await;
    eventually("it serves", async || client.write(b"x").await.ok()).await;
}
