//! Remote Asset, through the router, with origins on loopback.

mod archives;
mod asking;
mod clients;
mod command;
mod downloads;
mod git;
mod lifetime;
mod origin;
mod pushes;
mod quirks;

use self::origin::Origin;
use crate::support::{Client, Cluster, cell, tenant};

const ALPHA: &str = "spoke-alpha";
const BETA: &str = "spoke-beta";

/// The key that lets a tenant download from these origins.
fn allow(origins: &[&Origin]) -> String {
    format!("fetch_allow = {:?}\n", origins.iter().map(|origin| origin.url("/")).collect::<Vec<_>>())
}

/// One cell; `ALPHA` has these keys, `BETA` has none. The client is `ALPHA`'s.
async fn start(keys: &str) -> (Cluster, Client) {
    let cluster = Cluster::start(&[cell(1, ""), tenant(ALPHA, keys), tenant(BETA, "")]).await;
    let client = cluster.client(ALPHA).await;
    (cluster, client)
}

async fn reader(cluster: &Cluster) -> Client {
    cluster.client_with(ALPHA, Some(&cluster.key_with(ALPHA, "laptop", &["--read-only"]).await))
}

/// What `cellgate ls` says of `ALPHA`'s assets or blobs.
async fn listed(cluster: &Cluster, kind: &str) -> Vec<serde_json::Value> {
    let text = cluster.run(&["ls", kind, "--tenant", ALPHA, "--json"]).await.ok();
    serde_json::from_str::<serde_json::Value>(&text).unwrap()["entries"].as_array().unwrap().clone()
}
