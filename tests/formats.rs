//! What an earlier release stored opens whole. docs/contributing.md says how a set of such data is made.

mod contents;
mod set;

use std::fs;

use serde_json::Value;

pub use self::set::write_set;
use self::{contents::CELLS, set::Set};
use crate::support::*;

/// The folders in tests/formats. A set is never made again, and never removed.
const SETS: [&str; 1] = ["set-1"];

/// Cells and the router follow once topology has the new addresses.
async fn start_all(cluster: &mut Cluster) {
    cluster.up("topology").await;
    let config = sha256(&fs::read(cluster.dir().join("config.toml")).unwrap()).hash.hex();
    cluster.until("the new addresses are in force", |status| status.config.applied_sha256 == config).await;
    for name in CELLS.into_iter().chain(["router"]) {
        cluster.up(name).await;
    }
    cluster.until("all cells are up", |status| status.cells.iter().all(|cell| cell.healthy)).await;
    cluster.until_applied().await;
}

async fn assert_folders_are_sound(cluster: &mut Cluster) {
    for name in CELLS {
        cluster.stop(name).await;
        cluster.run(&["fsck", cluster.dir().join(name).to_str().unwrap()]).await.ok();
    }
}

#[tokio::test]
async fn a_cluster_folder_opens_whole() {
    for set in SETS.map(Set::named) {
        let mut cluster = Cluster::empty();
        let _s3 = set.serve_bucket(&mut cluster).await;
        set.unpack_cluster(&mut cluster, |_| true);
        set::prepare_start(&mut cluster).await;
        let old_logs = ["router", "cell-1", "cell-2"].map(|name| (name, cluster.audit(name)));

        start_all(&mut cluster).await;
        contents::assert_records(&cluster, &set.facts).await;
        contents::assert_served(&cluster, &set.facts).await;
        assert_folders_are_sound(&mut cluster).await;

        let printed = cluster.run(&["audit", "--json"]).await.ok();
        let printed: Vec<Value> = printed.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
        for (name, old) in &old_logs {
            assert!(!old.is_empty() && cluster.audit(name).starts_with(old), "{name} lost audit records");
            assert!(old.iter().all(|record| printed.contains(record)), "records of {name} are not printed");
        }
        for (name, old) in old_logs.iter().filter(|(name, _)| CELLS.contains(name)) {
            let new = cluster.audit(name).split_off(old.len());
            let is_unused = |record: &Value| old.iter().all(|earlier| earlier["id"] != record["id"]);
            assert!(!new.is_empty() && new.iter().all(is_unused), "{name} used an id again");
        }
    }
}

#[tokio::test]
async fn saved_snapshots_serve_builds_without_topology() {
    for set in SETS.map(Set::named) {
        let mut cluster = Cluster::empty();
        let _s3 = set.serve_bucket(&mut cluster).await;
        set.unpack_cluster(&mut cluster, |_| true);
        set::prepare_start(&mut cluster).await;
        for name in CELLS.into_iter().chain(["router"]) {
            cluster.up(name).await;
        }
        contents::assert_served(&cluster, &set.facts).await;
    }
}

#[tokio::test]
async fn a_bucket_restores_a_cell_whose_disk_is_lost() {
    for set in SETS.map(Set::named) {
        let mut cluster = Cluster::empty();
        let _s3 = set.serve_bucket(&mut cluster).await;
        set.unpack_cluster(&mut cluster, |folder| folder != contents::CELL_WITH_BUCKET);
        set::prepare_start(&mut cluster).await;

        start_all(&mut cluster).await;
        contents::assert_records(&cluster, &set.facts).await;
        contents::assert_served(&cluster, &set.facts).await;
        assert_folders_are_sound(&mut cluster).await;
    }
}

#[tokio::test]
async fn a_bucket_that_was_written_by_two_releases_restores_a_cell() {
    for set in SETS.map(Set::named) {
        let mut cluster = Cluster::empty();
        let _s3 = set.serve_bucket(&mut cluster).await;
        set.unpack_cluster(&mut cluster, |_| true);
        set::prepare_start(&mut cluster).await;
        start_all(&mut cluster).await;
        cluster.stop(contents::CELL_WITH_BUCKET).await;
        fs::remove_dir_all(cluster.dir().join(contents::CELL_WITH_BUCKET)).unwrap();

        cluster.up(contents::CELL_WITH_BUCKET).await;
        cluster.until("all cells are up", |status| status.cells.iter().all(|cell| cell.healthy)).await;
        cluster.until_applied().await;
        contents::assert_served(&cluster, &set.facts).await;
        let cell = cluster.process(contents::CELL_WITH_BUCKET);
        assert_eq!(cell.metric("cellgate_cell_bucket_lost_total", &[]).await, 0.0);
    }
}

#[tokio::test]
async fn a_backup_restores_a_topology_whose_folder_is_lost() {
    for set in SETS.map(Set::named) {
        let mut cluster = Cluster::empty();
        let _s3 = set.serve_bucket(&mut cluster).await;
        let backup = cluster.scratch().join("backup.tar");
        fs::write(&backup, set.unzip("backup")).unwrap();
        cluster.run(&["restore", backup.to_str().unwrap()]).await.ok();
        assert_eq!(fs::read_to_string(cluster.dir().join("config.toml")).unwrap(), set.facts.config);
        set.unpack_cluster(&mut cluster, |folder| CELLS.contains(&folder));
        set::prepare_start(&mut cluster).await;

        start_all(&mut cluster).await;
        contents::assert_records(&cluster, &set.facts).await;
        contents::assert_served(&cluster, &set.facts).await;
    }
}
