//! Cells that hold something other than what topology believes.

mod history;
mod lost_data;
mod returning_copies;

use std::{fs, path::Path, process::Command};

use tonic::Code;

use super::A;
use crate::support::*;

const SYNC: &str = "cell = 1\nstandby = 2\nstandby_mode = \"sync\"";

fn output(action: u64) -> bytes::Bytes {
    noise(action, if action.is_multiple_of(5) { 200_000 } else { 300 })
}

async fn build(client: &Client, actions: std::ops::Range<u64>) {
    for action in actions {
        client.build(&action.to_string(), &output(action)).await.unwrap();
    }
}

/// The first answer that is not UNAVAILABLE.
async fn look_up(client: &Client, action: &str) -> Code {
    let answer = async || Some(code(client.get_result(action).await)).filter(|code| *code != Code::Unavailable);
    eventually("a cell answers", answer).await
}

async fn assert_hits(client: &Client, actions: std::ops::Range<u64>) {
    for action in actions {
        assert_eq!(look_up(client, &action.to_string()).await, Code::Ok, "action {action}");
        assert_eq!(client.read(&sha256(&output(action))).await.unwrap(), output(action));
    }
}

async fn until_hit(client: &Client, action: u64) {
    until("the copy is merged", async || client.get_result(&action.to_string()).await.is_ok()).await;
}

/// Has the account `rogue` write the result `poisoned`.
async fn poison(cluster: &Cluster) {
    let rogue = cluster.client_with(A, Some(&cluster.key_with(A, "rogue", &[]).await));
    rogue.build("poisoned", b"poison").await.unwrap();
}

async fn invalidate_poison(cluster: &Cluster) -> Output {
    cluster.run(&["invalidate", "--account", "rogue"]).await
}

async fn until_at_rest(cluster: &Cluster, owner: u32) {
    cluster
        .until_tenant(A, "the tenant is at rest", |tenant| {
            let is_followed = tenant.standby.is_none() || tenant.standby_caught_up;
            tenant.cell == owner && !tenant.moving && tenant.away.is_empty() && is_followed
        })
        .await;
    cluster.until_applied().await;
}

async fn until_entries(cluster: &Cluster, cell: &str, entries: u32) {
    let held = async || cluster.process(cell).metric("cellgate_cell_entries", &[A]).await;
    until("the cell has that many entries", async || held().await == f64::from(entries)).await;
}

pub async fn copy_folder(from: &Path, to: &Path) {
    let mut command = Command::new("cp");
    command.arg("-a").arg(from).arg(to);
    run(command).await.ok();
}

pub fn replace_folder(folder: &Path, by: &Path) {
    fs::remove_dir_all(folder).and_then(|()| fs::rename(by, folder)).unwrap();
}
