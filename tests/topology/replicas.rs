//! Several topologies on one PostgreSQL.

use std::fs;

use cellgate_proto::v1::{GetClaimRequest, claim_service_client::ClaimServiceClient};
use tonic::Code;

use super::{cluster_on, registry::claim};
use crate::support::*;

const A: &str = "spoke-aa";

async fn two_replicas(database: &Postgres) -> Cluster {
    let mut cluster = cluster_on(Some(database)).await;
    cluster.topology_keys += "\nreplicas = [\"127.0.0.1:@topology-2@\"]";
    cluster.start_with(&[cell(1, ""), cell(2, ""), tenant(A, "")]).await;
    cluster.up("topology-2").await;
    cluster
}

#[tokio::test]
async fn racing_claims_have_one_winner_and_no_death_fails_a_build() {
    let mut database = Postgres::start().await;
    let mut cluster = two_replicas(&database).await;
    let [mut first, mut second] = [("topology", "cell-1"), ("topology-2", "cell-2")]
        .map(|(to, name)| ClaimServiceClient::new(cluster.channel(to, name)));
    for client in [&mut first, &mut second] {
        let nobody = GetClaimRequest { owner: claim("nobody", &[]).owner };
        until("the replica answers", async || code(client.get_claim(nobody.clone()).await) == Code::NotFound).await;
    }
    for round in 0..30 {
        let [x, y, one, two] = ["x", "y", "one", "two"].map(|name| format!("{name}{round}"));
        let (one, two) =
            tokio::join!(first.create_claim(claim(&one, &[&x, &y])), second.create_claim(claim(&two, &[&y, &x])));
        let answers = format!("round {round}: {one:?}, {two:?}");
        let codes = [code(one), code(two)];
        assert!(codes.contains(&Code::Ok) && codes.contains(&Code::AlreadyExists), "{answers}");
    }

    let client = cluster.client(A).await;
    let mut load = Load::start(&client).await;
    cluster.kill("topology");
    cluster.client(A).await.write(b"a key of the second replica").await.unwrap();
    database.kill();
    load.goes_on().await;
    assert!(cluster.run(&["key", "create", "--tenant", A, "--account", "x"]).await.failure().contains("database"));
    database.up().await;
    cluster.up("topology").await;
    cluster.client(A).await.write(b"and one after the outage").await.unwrap();
    load.finish(&client).await;
}

#[tokio::test]
async fn a_replica_with_the_old_file_does_not_undo_a_rollout() {
    let database = Postgres::start().await;
    let mut cluster = two_replicas(&database).await;
    cluster.stop("topology-2").await;
    fs::copy(cluster.dir().join("config.toml"), cluster.scratch().join("old.toml")).unwrap();
    let config = |hold_secs: u32| {
        [format!("env = \"new\"\n[limits]\nrestart_hold_secs = {hold_secs}\n"), cell(1, ""), cell(2, ""), tenant(A, "")]
    };
    cluster.configure(&config(600)).await;
    cluster.set_arguments("topology-2", &["--config", "old.toml"]);
    cluster.up("topology-2").await;
    // Each of these waits until the second replica has heard the first.
    for _ in 0..3 {
        cluster.key_with(A, "ci", &["--topology", &cluster.address("topology-2")]).await;
        assert_eq!(cluster.status().await.env, "new");
    }
    cluster.stop("topology").await;
    assert!(cluster.status().await.config.set_aside);
    cluster.key(A).await;
    cluster.up("topology").await;
    cluster.key(A).await;
    assert!(!cluster.process("topology-2").log().contains("applied config.toml"));
    cluster.configure(&config(1)).await;
    cluster.stop("topology").await;
    cluster.until("the only file left is in force", |status| status.env.is_empty()).await;
}

#[tokio::test]
async fn a_backup_of_sqlite_restores_into_postgres() {
    let (database, mut cluster) = (Postgres::start().await, Cluster::start(&[cell(1, ""), tenant(A, "")]).await);
    let client = cluster.client(A).await;
    cluster.run(&["claim", "create", "project/one", "name/a", "--cell", "1"]).await.ok();
    cluster.run(&["backup", "backup.tar"]).await.ok();
    cluster.stop("topology").await;
    for gone in ["secrets", "topology"] {
        fs::remove_dir_all(cluster.dir().join(gone)).unwrap();
    }
    let mut damaged = fs::read(cluster.scratch().join("backup.tar")).unwrap();
    damaged.truncate(damaged.len() / 2);
    fs::write(cluster.scratch().join("half.tar"), damaged).unwrap();
    assert!(cluster.run(&["restore", "half.tar"]).await.failure().contains("not a whole"));

    cluster.environment.push(("CELLGATE_DATABASE".into(), database.url()));
    cluster.run(&["restore", "backup.tar"]).await.ok();
    cluster.up("topology").await;
    assert!(cluster.run(&["claim", "owner", "name/a"]).await.ok().contains("project/one"));
    cluster.client(A).await.read(&client.write(b"x").await.unwrap()).await.unwrap();
    assert!(!cluster.dir().join("topology/topology.db").exists());
    cluster.environment.clear();
    assert!(cluster.run(&["backup", "empty.tar"]).await.failure().contains("SQLite database holds no cluster"));
}
