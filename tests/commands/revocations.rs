//! `cert revoke`, `cert list`, and revocations that outlive `restore`.

use std::fs;

use cellgate_proto::v1::{
    ReinstateRevocationsRequest, Revocation, WatchRequest, cluster_service_client::ClusterServiceClient,
};
use tonic::Code;

use super::{A, assert_says, json_of, on_another_host};
use crate::support::*;

async fn state_of(cluster: &Cluster, name: &str) -> String {
    let listed = json_of(on_another_host(cluster, &["cert", "list", "--json"])).await;
    let identity = listed.as_array().unwrap().iter().find(|identity| identity["name"] == name);
    identity.map_or("unlisted", |identity| identity["state"].as_str().unwrap()).into()
}

#[tokio::test]
async fn only_a_name_that_has_a_certificate_is_revoked() {
    let cluster = Cluster::start(&[cell(1, ""), tenant(A, "")]).await;
    let file = cluster.run(&["cert", "issue", "router-eu"]).await.ok();
    fs::rename(file, cluster.scratch().join("moved.pem")).unwrap();
    assert_says(&cluster.run(&["cert", "list"]).await.ok(), &["admin", "cell-1", "router-eu", "active"]);

    let refusal = cluster.run(&["cert", "revoke", "router-ue"]).await.failure();
    assert_says(&refusal, &["nothing was revoked", "did you mean \"router-eu\"", "cellgate cert list"]);
    run(on_another_host(&cluster, &["cert", "revoke", "cell-7"])).await.failure();
    assert_eq!(cluster.snapshot_of("router").await.secrets.active, 1);

    run(on_another_host(&cluster, &["cert", "revoke", "router-eu"])).await.ok();
    assert_eq!(state_of(&cluster, "router-eu").await, "revoked");
    cluster.run(&["cert", "issue", "router-eu"]).await.ok();
    assert_eq!(state_of(&cluster, "router-eu").await, "active");
    cluster.run(&["cert", "revoke", "admin-old", "--unlisted"]).await.ok();
    assert_eq!(state_of(&cluster, "admin-old").await, "revoked");
}

/// A cluster whose topology is stopped, and in which a key and `router-eu` were revoked after a backup.
struct AfterTheft {
    cluster: Cluster,
    sound_key: String,
    stolen_key: String,
}

impl AfterTheft {
    async fn new() -> Self {
        let mut cluster = Cluster::start(&[cell(1, ""), tenant(A, "")]).await;
        let (sound_key, stolen_key) = (cluster.key(A).await, cluster.key(A).await);
        let identity = cluster.run(&["cert", "issue", "router-eu"]).await.ok();
        fs::copy(identity, cluster.dir().join("pki/stolen.pem")).unwrap();
        cluster.run(&["backup", "backup.tar"]).await.ok();
        cluster.run(&["key", "revoke", &stolen_key]).await.ok();
        cluster.run(&["cert", "revoke", "router-eu"]).await.ok();
        cluster.run(&["cert", "issue", "router-eu"]).await.ok();
        cluster.stop("topology").await;
        Self { cluster, sound_key, stolen_key }
    }

    async fn assert_still_revoked(&self) {
        let Self { cluster, sound_key, stolen_key } = self;
        let call = async |key: &str| code(cluster.client_with(A, Some(key)).missing(&[]).await);
        let mut thief = ClusterServiceClient::new(cluster.channel("topology", "stolen"));
        until("the certificate is refused", async || {
            code(thief.watch(WatchRequest::default()).await) == Code::PermissionDenied
        })
        .await;
        cluster.until_applied().await;
        assert_eq!(call(stolen_key).await, Code::Unauthenticated);
        until("the other key works", async || call(sound_key).await == Code::Ok).await;
        assert_says(&cluster.run(&["key", "revoke", stolen_key]).await.stderr, &["was revoked already"]);
        // The thief has the backup's epoch. The replacement was not overwritten by the backup's file.
        until("the secret is rotated", async || cluster.snapshot_of("router-eu").await.secrets.active > 1).await;
    }
}

#[tokio::test]
async fn a_restore_keeps_the_revocations_that_its_host_knows_of() {
    let mut theft = AfterTheft::new().await;
    let cluster = &mut theft.cluster;
    for name in ["router", "cell-1"] {
        cluster.kill(name);
        fs::remove_file(cluster.dir().join(name).join("snapshot")).unwrap();
    }
    let said = cluster.run(&["restore", "backup.tar", "--force"]).await.stderr;
    assert_says(&said, &["stay revoked", &theft.stolen_key[4..20], "the certificates of router-eu"]);
    for name in ["topology", "cell-1", "router"] {
        cluster.up(name).await;
    }
    theft.assert_still_revoked().await;
}

async fn hands_back_what_a_restore_has_lost(keeper: &str, forgetful: &str) {
    let mut theft = AfterTheft::new().await;
    let cluster = &mut theft.cluster;
    cluster.kill(forgetful);
    fs::remove_dir_all(cluster.dir().join("topology")).unwrap();
    for name in [keeper, forgetful] {
        fs::remove_file(cluster.dir().join(name).join("snapshot")).unwrap();
    }
    let said = cluster.run(&["restore", "backup.tar", "--force"]).await.stderr;
    assert_says(&said, &["knows nothing of what was revoked", "works again"]);
    cluster.up("topology").await;
    let logged = format!("{keeper} knew of revocations");
    until("they are handed back", async || cluster.process("topology").log().contains(&logged)).await;
    cluster.up(forgetful).await;
    theft.assert_still_revoked().await;
}

#[tokio::test]
async fn a_router_hands_back_the_revocations_that_a_restore_has_lost() {
    hands_back_what_a_restore_has_lost("router", "cell-1").await;
}

#[tokio::test]
async fn a_cell_hands_back_the_revocations_that_a_restore_has_lost() {
    hands_back_what_a_restore_has_lost("cell-1", "router").await;
}

#[tokio::test]
async fn a_revocation_that_topology_has_not_sealed_counts_for_nothing() {
    let cluster = Cluster::start(&[cell(1, ""), tenant(A, "")]).await;
    let key = cluster.key(A).await;
    cluster.run(&["key", "revoke", &key]).await.ok();
    let sealed = Revocation::from(&cluster.snapshot_of("cell-1").await.revocations[&key[4..20]]);
    let renamed = Revocation { id: "cert:admin".into(), ..sealed.clone() };
    let mut topology = ClusterServiceClient::new(cluster.channel("topology", "cell-1"));
    for (revocation, in_force) in [(sealed, 1), (renamed, 0)] {
        let request = ReinstateRevocationsRequest { revocations: vec![revocation] };
        assert_eq!(topology.reinstate_revocations(request).await.unwrap().get_ref().in_force, in_force);
    }
    assert_eq!(state_of(&cluster, "admin").await, "active");
}
