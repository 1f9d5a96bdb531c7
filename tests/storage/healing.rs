//! Damaged files and full disks.

mod files;
mod full_disk;
mod index;
mod random;
mod sample;
mod topology;

use crate::support::*;

const A: &str = "spoke-aa";

/// How many damaged files of a kind a process has met since it started.
async fn damaged_files(cluster: &Cluster, process: &str, kind: &str) -> f64 {
    cluster.process(process).metric("cellgate_damaged_files_total", &[&format!("kind=\"{kind}\"")]).await
}
