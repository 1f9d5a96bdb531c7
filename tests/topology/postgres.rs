//! PostgreSQL as it is run in production: switched over, behind a pooler, under TLS, and with sessions that hang.

use std::process::Stdio;

use rustix::process::Signal;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};

use super::cluster_on;
use crate::support::*;

const A: &str = "spoke-aa";

fn url(port: u16) -> String {
    format!("postgres://cellgate@127.0.0.1:{port}/postgres")
}

/// Two cells, of which the second is a synchronous standby, on the database at `port`.
async fn cluster_at(port: u16) -> Cluster {
    let mut cluster = Cluster::new().await;
    cluster.topology_keys = format!("database = \"{}\"", url(port));
    cluster.start_with(&[cell(1, ""), cell(2, ""), tenant(A, "cell = 1\nstandby = 2\nstandby_mode = \"sync\"")]).await;
    cluster.until_tenant(A, "the standby has caught up", |tenant| tenant.standby_caught_up).await;
    cluster
}

#[tokio::test]
async fn a_standby_takes_over_after_a_switchover() {
    let (old, port) = (Postgres::start().await, free_port());
    let new = old.standby().await;
    let address = Link::new(port, old.port).await;
    let cluster = cluster_at(port).await;
    let client = cluster.client(A).await;
    let result = client.build("action", b"output").await.unwrap();

    old.sql("ALTER SYSTEM SET default_transaction_read_only = on").await;
    old.sql("SELECT pg_reload_conf()").await;
    until("topology says why", async || cluster.process("topology").log().contains("only reads")).await;
    let written = old.sql("SELECT pg_current_wal_flush_lsn()").await;
    let has_all = format!("SELECT pg_last_wal_replay_lsn() >= '{written}'");
    until("the new primary has it all", async || new.sql(&has_all).await == "t").await;
    new.sql("SELECT pg_promote()").await;
    address.redirect(new.port);

    cluster.process("cell-1").signal(Signal::STOP);
    cluster.until_tenant(A, "the standby takes over", |tenant| tenant.cell == 2).await;
    assert_eq!(eventually("it serves", async || client.get_result("action").await.ok()).await, result);
}

#[tokio::test]
async fn connections_that_fall_silent_are_replaced() {
    let (database, port) = (Postgres::start().await, free_port());
    let network = Link::new(port, database.port).await;
    let mut cluster = cluster_at(port).await;
    network.lose_open_connections();
    cluster.kill("cell-1");
    cluster.until_tenant(A, "the standby takes over", |tenant| tenant.cell == 2).await;
}

/// A session that runs `statement` in a transaction, and then does nothing for as long as it is kept.
async fn hold_lock(database: &Postgres, statement: &str) -> tokio::process::Child {
    let mut psql = tokio::process::Command::from(database.psql());
    let mut session = psql.stdin(Stdio::piped()).stdout(Stdio::piped()).kill_on_drop(true).spawn().unwrap();
    let script = format!("BEGIN; {statement}; SELECT 'held';\n");
    session.stdin.as_mut().unwrap().write_all(script.as_bytes()).await.unwrap();
    let mut lines = BufReader::new(session.stdout.as_mut().unwrap()).lines();
    while lines.next_line().await.unwrap().expect("psql ended") != "held" {}
    session
}

#[tokio::test]
async fn behind_pgbouncer_changes_are_made_and_no_lock_holds_them_up() {
    let (database, port) = (Postgres::start().await, free_port());
    let _bouncer = database.pgbouncer(port).await;
    let mut cluster = cluster_at(port).await;
    for number in 0..4 {
        let (owner, pair) = (format!("project/{number}"), format!("name/{number}"));
        cluster.run(&["claim", "create", &owner, &pair, "--cell", "1"]).await.ok();
        assert!(cluster.run(&["claim", "owner", &pair]).await.ok().contains(&owner));
    }
    cluster.run(&["backup", "backup.tar"]).await.ok();
    assert!(!cluster.process("topology").log().contains("can change nothing"));

    let _row = hold_lock(&database, "UPDATE head SET version = version").await;
    let create = ["key", "create", "--tenant", A, "--account", "ci"];
    until("a key is made", async || cluster.run(&create).await.succeeded).await;
    let _table = hold_lock(&database, "LOCK TABLE replicas").await;
    cluster.kill("cell-1");
    cluster.until_tenant(A, "the standby takes over", |tenant| tenant.cell == 2).await;
    assert!(cluster.process("topology").metric("cellgate_topology_database_sessions_ended_total", &[]).await >= 2.0);
}

#[tokio::test]
async fn the_system_s_cas_are_honoured_and_what_waiting_cannot_cure_is_an_error() {
    let mut database = Postgres::start().await;
    let mut cluster = cluster_on(None).await;
    cluster.write_config(&[cell(1, "")]);
    let (ca, stranger) = (TestCa::new(cluster.scratch(), "ca"), TestCa::new(cluster.scratch(), "stranger"));
    database.secure(&ca).await;
    let [ca, stranger] = [&ca, &stranger].map(|ca| ca.path.display().to_string());
    let environment = |url: String, system_cas: &str| {
        vec![("CELLGATE_DATABASE".into(), url), ("SSL_CERT_FILE".into(), system_cas.into())]
    };
    let with = |settings: &str| format!("{}?{settings}", database.url());

    for (url, reason) in [
        (with("sslmode=verify-full"), "certificate is not trusted: add its CA"),
        (with("sslrootcert=system"), "certificate is not trusted: add its CA"),
        (with(&format!("sslmode=require&sslrootcert={stranger}")), "certificate is not trusted"),
        (with("sslmode=verify-ca&sslrootcert=missing.crt"), "cannot read missing.crt"),
        (with("dbname=missing"), "database \"missing\" does not exist"),
    ] {
        cluster.environment = environment(url.clone(), &stranger);
        assert!(!cluster.spawn("topology").await.exit().await.success(), "{url}");
        let log = cluster.take("topology").log();
        assert!(log.lines().last().unwrap().contains(reason), "{url}: {log}");
    }
    for (url, system_cas) in
        [(with("sslmode=verify-full"), &ca), (with(&format!("sslmode=verify-full&sslrootcert={ca}")), &stranger)]
    {
        cluster.environment = environment(url, system_cas);
        cluster.up("topology").await;
        cluster.stop("topology").await;
    }
}
