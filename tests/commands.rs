//! Commands say what happened, wherever they are run.

mod audit;
mod catalog;
mod certificates;
mod config;
mod revocations;

use std::process::Command;

use serde_json::Value;

use crate::support::*;

const A: &str = "spoke-aa";
const B: &str = "spoke-bb";

/// A command as on a host that has an admin's certificate and no cluster folder.
fn on_another_host(cluster: &Cluster, arguments: &[&str]) -> Command {
    let mut command = cluster.command(arguments);
    command.env_remove("CELLGATE_DIR").args(["--topology", &cluster.address("topology"), "--identity"]);
    command.arg(cluster.dir().join("pki/admin.pem"));
    command
}

async fn json_of(command: Command) -> Value {
    serde_json::from_str(&run(command).await.ok()).unwrap()
}

#[track_caller]
fn assert_says(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "this lacks {part:?}:\n{text}");
    }
}
