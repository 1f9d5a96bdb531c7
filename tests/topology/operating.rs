//! config.toml, outages, registration and backups.

use std::{fs, os::unix::fs::symlink};

use cellgate_proto::v1::{WatchRequest, cluster_service_client::ClusterServiceClient};
use tonic::Code;

use crate::support::*;

const A: &str = "spoke-aa";

pub async fn edits_are_followed_planned_and_refused(mut cluster: Cluster) {
    cluster
        .start_with(&[cell(1, ""), cell(2, ""), tenant(A, "cell = 1 # pinned"), tenant("spoke-old", "cell = 2")])
        .await;
    let (client, path) = (cluster.client(A).await, cluster.dir().join("config.toml"));
    let digest = client.write(&noise(1, 2048)).await.unwrap();
    cluster.until_tenant(A, "usage shows", |tenant| tenant.used_bytes == 2048).await;
    let proposal = cluster.config_text(&[cell(1, ""), cell(2, ""), tenant(A, "cell = 2")]);
    fs::write(cluster.scratch().join("next.toml"), proposal).unwrap();
    let plan = cluster.run(&["plan", "next.toml"]).await.ok();
    assert!(
        plan.contains("spoke-aa moves from cell 1 to cell 2, copying 2.0 KiB") && plan.contains("spoke-old is retired"),
        "{plan}"
    );

    let sound = fs::read_to_string(&path).unwrap();
    for (text, expected) in
        [(sound.replace("cell = 2", "cache_gb = 2"), "did you mean \"cache_gib\""), (String::new(), "there is no cell")]
    {
        fs::write(&path, text).unwrap();
        cluster
            .until("status shows the fault", |status| {
                status.config.error.as_ref().is_some_and(|error| error.contains(expected))
            })
            .await;
        assert_eq!(cluster.process("topology").metric("cellgate_topology_config_valid", &[]).await, 0.0);
        assert!(cluster.run(&["check", path.to_str().unwrap()]).await.failure().contains(expected));
        client.read(&digest).await.unwrap();
    }
    cluster.stop("topology").await;
    cluster.up("topology").await;

    // As Kubernetes swaps a ConfigMap.
    for version in ["one", "two"] {
        fs::create_dir(cluster.dir().join(version)).unwrap();
        fs::write(cluster.dir().join(version).join("config.toml"), format!("env = \"{version}\"\n{sound}")).unwrap();
        symlink(version, cluster.dir().join("next"))
            .and_then(|()| fs::rename(cluster.dir().join("next"), cluster.dir().join("data")))
            .unwrap();
        if version == "one" {
            fs::remove_file(&path).and_then(|()| symlink("data/config.toml", &path)).unwrap();
        }
        cluster.until("the swap is followed", |status| status.env == version && status.config.valid).await;
    }

    let mut updates = ClusterServiceClient::new(cluster.channel("topology", "router"))
        .watch(WatchRequest::default())
        .await
        .unwrap()
        .into_inner();
    assert!(updates.message().await.unwrap().unwrap().reset);
    cluster.run(&["tenant", "add", "spoke-new", "--cache-gib", "0.5"]).await.ok();
    // News of the cells' health may come first, since topology has restarted.
    let update = eventually("the watcher hears of the tenant", async || {
        updates.message().await.unwrap().filter(|update| format!("{update:?}").contains("spoke-new"))
    })
    .await;
    assert!(!update.reset && update.put.len() == 1, "a watcher is sent the change alone: {update:?}");
    cluster.client("spoke-new").await.write(b"x").await.unwrap();
    assert!(fs::read_to_string(&path).unwrap().contains("# pinned") && path.is_symlink());
    assert!(cluster.run(&["tenant", "list"]).await.ok().contains("512.0 MiB"));
}

pub async fn builds_go_on_and_processes_restart_without_topology(mut cluster: Cluster) {
    cluster.start_with(&[cell(1, ""), tenant(A, "")]).await;
    let (client, revoked) = (cluster.client(A).await, cluster.key(A).await);
    cluster.run(&["key", "revoke", &revoked]).await.ok();
    let mut load = Load::start(&client).await;
    cluster.kill("topology");
    load.goes_on().await;
    cluster.stop("cell-1").await;
    cluster.up("cell-1").await;
    load.finish(&client).await;

    for name in ["router", "cell-1"] {
        cluster.kill(name);
        cluster.up(name).await;
    }
    let client = cluster.client_with(A, Some(&client.key));
    client.get_result("load 0 0").await.unwrap();
    assert_eq!(code(client.with_key(Some(&revoked)).get_result("load 0 0").await), Code::Unauthenticated);
    assert!(cluster.run(&["status"]).await.failure().contains("cellgate topology"));
    cluster.up("topology").await;
    cluster
        .until("both report again", |status| {
            status.cells[0].healthy && !status.cells[0].version.is_empty() && status.routers.len() == 1
        })
        .await;
}

pub async fn one_process_holds_a_cell_id(mut cluster: Cluster) {
    cluster.start_with(&[cell(1, ""), tenant(A, "")]).await;
    let elsewhere = ["--listen", "127.0.0.1:0", "--ops-listen", "127.0.0.1:0", "--data-dir"];
    let start = async |cluster: &Cluster, id: &str, folder: &str| {
        cluster.run(&[&["cell", "--id", id], &elsewhere[..], &[folder]].concat()).await.failure()
    };
    cluster.run(&["cert", "issue", "cell-7"]).await.ok();
    assert!(start(&cluster, "7", "seven").await.contains("there is no cell 7 in config.toml"));
    assert!(start(&cluster, "1", "seven").await.contains("belongs to cell 7"));
    assert!(start(&cluster, "1", "twin").await.contains("cell 1 is already running"));

    let client = cluster.client(A).await;
    client.write(b"x").await.unwrap();
    let earlier = cluster.audit_record("cell-1", serde_json::json!({ "rpc": "Write" })).await["id"].as_u64().unwrap();
    cluster.kill("cell-1");
    cluster.until("it is declared dead", |status| status.cells[0].health.starts_with("silent")).await;
    fs::remove_dir_all(cluster.dir().join("cell-1")).unwrap();
    cluster.up("cell-1").await;
    cluster.until("its replacement is up", |status| status.cells[0].healthy).await;
    client.write(b"x").await.unwrap();
    assert!(
        cluster.audit_record("cell-1", serde_json::json!({ "rpc": "Write" })).await["id"].as_u64().unwrap() > earlier
    );
}

pub async fn a_restored_state_is_taken_though_its_version_is_lower(mut cluster: Cluster) {
    cluster.start_with(&[cell(1, ""), tenant(A, "")]).await;
    let client = cluster.client(A).await;
    cluster.run(&["backup", "backup.tar"]).await.ok();
    let later = cluster.client(A).await;
    cluster.run(&["rotate"]).await.ok();
    later.build("action", b"before").await.unwrap();

    cluster.stop("topology").await;
    assert!(cluster.run(&["restore", "backup.tar"]).await.failure().contains("--force"));
    fs::remove_dir_all(cluster.dir().join("secrets")).unwrap();
    let own = fs::read_to_string(cluster.dir().join("config.toml")).unwrap() + "# edited since\n";
    fs::write(cluster.dir().join("config.toml"), &own).unwrap();
    cluster.run(&["restore", "backup.tar", "--force", "--config", "other.toml"]).await.ok();
    assert!(cluster.scratch().join("other.toml").exists());
    assert_eq!(fs::read_to_string(cluster.dir().join("config.toml")).unwrap(), own);
    cluster.up("topology").await;
    until("the later key is gone", async || code(later.get_result("action").await) == Code::Unauthenticated).await;
    let result = eventually("the earlier key works", async || client.build("action", b"after").await.ok()).await;
    assert_eq!(client.get_result("action").await.unwrap(), result);
}

#[tokio::test]
async fn health_needs_someone_heard_and_most_routers() {
    let mut cluster = Cluster::start(&[cell(1, ""), tenant(A, "")]).await;
    let report = |process: &str, failed| cellgate_proto::v1::RouterReport {
        process: process.into(),
        calls: vec![cellgate_proto::v1::CellCalls { cell: 1, total: 100, failed }],
        ..Default::default()
    };
    let mut topology = ClusterServiceClient::new(cluster.channel("topology", "router"));
    let mut probes = 0;
    // The real router begins to try the cell, and so outvotes the one that is cut off.
    until("the cell has been suspect for a while", async || {
        topology.report(report("cut off", 100)).await.unwrap();
        assert!(cluster.status().await.cells[0].healthy);
        probes += u32::from(cluster.snapshot_of("router").await.cells[&cell_id(1)].suspect);
        probes > 3
    })
    .await;
    until("two of three routers take it down", async || {
        for name in ["cut off", "also cut off"] {
            topology.report(report(name, 100)).await.unwrap();
        }
        cluster.status().await.cells[0].health.starts_with("failing")
    })
    .await;
    cluster.until("it recovers", |status| status.cells[0].healthy).await;

    cluster.kill("router");
    cluster.kill("cell-1");
    cluster.until("nobody is heard any more", |status| status.routers.is_empty()).await;
    assert!(cluster.status().await.cells[0].healthy, "a topology that hears nobody blames nobody");
    cluster.up("router").await;
    cluster.until("with a witness it is dead", |status| !status.cells[0].healthy).await;
}
