//! The small files of routers and cells.

use std::{fs, path::Path};

use serde_json::Value;

use super::{A, damaged_files};
use crate::support::{damage::Damage, *};

/// A flip of the lowest bit near the end, which leaves a digit a digit, then a cut, and then nothing at all.
fn kinds(file: &Path) -> [Damage; 3] {
    let length = fs::metadata(file).unwrap().len();
    [Damage::FlipBit { at: length - 3, bit: 0 }, Damage::Cut { at: length / 2 }, Damage::Cut { at: 0 }]
}

#[tokio::test]
async fn a_damaged_snapshot_is_never_served_from_and_is_fetched_again() {
    let mut cluster = Cluster::start(&[cell(1, ""), tenant(A, "")]).await;
    let client = cluster.client(A).await;
    client.build("action", b"output").await.unwrap();
    for round in 0..3 {
        for name in ["router", "cell-1", "topology"] {
            cluster.stop(name).await;
        }
        for name in ["router", "cell-1"] {
            let file = cluster.dir().join(name).join("snapshot");
            let (at, length) = (fs::metadata(&file).unwrap().len() / 2, 1);
            [Damage::Noise { at, length }, Damage::Cut { at }, Damage::Cut { at: 0 }][round].apply(&file);
            let has_noticed = async |process: &Process| process.log().matches("snapshot is damaged").count() > round;
            cluster.spawn(name).await.until("the damage is noticed", has_noticed).await;
        }
        cluster.up("topology").await;
        for name in ["router", "cell-1"] {
            cluster.process_mut(name).until_ready().await;
            assert_eq!(damaged_files(&cluster, name, "snapshot").await, 1.0);
        }
        eventually("the result is served", async || client.get_result("action").await.ok()).await;
    }
}

#[tokio::test]
async fn damaged_ids_stop_no_cell_and_none_is_used_twice() {
    let mut cluster = Cluster::start(&[cell(1, ""), tenant(A, "")]).await;
    let client = cluster.client(A).await;
    let [ids, copy] = ["ids", "ids.copy"].map(|name| cluster.dir().join("cell-1").join(name));
    let cases = [(&[&ids][..], 0), (&[&ids], 1), (&[&ids], 2), (&[&copy], 0), (&[&ids, &copy], 2)];
    for (files, kind) in cases {
        eventually("a build is served", async || client.build("action", b"output").await.ok()).await;
        cluster.stop("cell-1").await;
        let sound = fs::read(&ids).unwrap();
        files.iter().for_each(|file| kinds(file)[kind].apply(file));
        cluster.up("cell-1").await;
        assert_eq!(damaged_files(&cluster, "cell-1", "ids").await, 1.0, "{files:?} {kind}");
        assert!(fs::read(&ids).unwrap().len() >= sound.len());
    }
    eventually("a build is served", async || client.build("action", b"output").await.ok()).await;
    cluster.stop("cell-1").await;
    let used: Vec<_> = cluster.audit("cell-1").iter().map(|record| record["id"].as_u64().unwrap()).collect();
    assert!(used.len() > cases.len() && used.is_sorted_by(|one, next| one < next), "{used:?}");
}

#[tokio::test]
async fn a_cut_audit_log_costs_only_the_record_that_was_cut() {
    let mut cluster = Cluster::start(&[cell(1, ""), tenant(A, "")]).await;
    let client = cluster.client(A).await;
    client.write(b"before").await.unwrap();
    cluster.stop("cell-1").await;
    let log = cluster.dir().join("cell-1/audit.log");
    Damage::Cut { at: fs::metadata(&log).unwrap().len() - 9 }.apply(&log);
    let lines_before = fs::read_to_string(&log).unwrap().lines().count();
    cluster.up("cell-1").await;
    assert_eq!(damaged_files(&cluster, "cell-1", "audit_log").await, 1.0);
    eventually("a write is served", async || client.write(b"after").await.ok()).await;
    cluster.stop("cell-1").await;

    let text = fs::read_to_string(&log).unwrap();
    let is_record = |line: &&str| serde_json::from_str::<Value>(line).is_ok();
    assert!(text.lines().count() > lines_before);
    assert_eq!(text.lines().filter(|line| !is_record(line)).count(), 1, "{text}");
}

#[tokio::test]
async fn damaged_keys_of_issuers_are_counted_and_stop_no_router() {
    let mut cluster = Cluster::start(&[cell(1, ""), tenant(A, "")]).await;
    cluster.stop("router").await;
    fs::write(cluster.dir().join("router/issuers.json"), "{\"format\":1,\"ke").unwrap();
    cluster.up("router").await;
    assert_eq!(damaged_files(&cluster, "router", "issuer_keys").await, 1.0);
}

#[tokio::test]
async fn damage_to_an_unfinished_upload_is_never_served() {
    const MIB: usize = 1 << 20;
    let cluster = Cluster::start(&[cell(1, ""), tenant(A, "")]).await;
    let client = cluster.client(A).await;
    let staged = || damage::files_under(&cluster.dir().join("cell-1/tmp"));
    // The upload waits with one file of whole blocks, and one with the beginning of the next.
    for (seed, has_whole_blocks) in [(1, true), (2, false)] {
        let data = noise(seed, 2 * MIB);
        let messages = Client::messages(&client.write_name(&sha256(&data), false), 0, &data, MIB + 1000);
        client.send(messages[..1].to_vec()).await.unwrap_err();
        let is_wanted =
            |file: &Path| fs::metadata(file).is_ok_and(|file| (file.len() >= MIB as u64) == has_whole_blocks);
        until("both files are written", async || staged().len() == 2).await;
        Damage::FlipBit { at: 500, bit: 0 }
            .apply(&staged().into_iter().find(|file| is_wanted(file.as_path())).unwrap());

        let name = &messages[0].resource_name;
        let _ = client.send(Client::messages(name, MIB + 1000, &data, MIB)).await;
        assert!(client.read_range(client.read_name(&sha256(&data), false), 0, 0).await.is_err());
        client.read(&client.write(&data).await.unwrap()).await.unwrap();
        until("no file is left", async || staged().is_empty()).await;
    }
}
