//! A cache that is not cellgate, behind the router.

use std::process::Command;

use cellgate_model::Rpc;
use cellgate_proto::reapi::GetActionResultRequest;
use prost::Message;
use serde_json::json;
use tonic::Code;

use super::{A, B};
use crate::support::*;

fn external(keys: &str) -> String {
    format!("[[cells]]\nid = 9\naddress = \"grpc://127.0.0.1:@outside@\"\nexternal = true\n{keys}\n")
}

#[tokio::test]
async fn buildbox_casd_serves_bazel_and_is_then_imported_warm() {
    let mut cluster = Cluster::start(&[cell(1, ""), external(""), tenant(A, "cell = 9")]).await;
    let mut command = Command::new(tools::buildbox("buildbox-casd"));
    command.args([
        "--bind",
        &cluster.address("outside"),
        "--local-server-instance",
        A,
        "--local-server-instance",
        B,
        "--quota-high",
        "1G",
    ]);
    command.arg(cluster.scratch().join("casd"));
    let mut casd = Process::spawn(command, &cluster.scratch().join("casd.log"), 0);
    casd.until_listening(cluster.port("outside")).await;
    let client = cluster.client(A).await;
    let (bazel, flags) =
        (Bazel::default(), Bazel::flags(&format!("grpc://{}", cluster.address("router")), A, &client.key));
    // casd never gives a hit for an action whose output is a directory with subdirectories.
    assert_eq!((bazel.hits(&flags).await, bazel.hits(&flags).await), (0, Bazel::ACTIONS - 1));
    cluster
        .audit_record(
            "router",
            json!({ "rpc": "GetActionResult", "instance_name": A, "client_id": "ci", "result": "not_found" }),
        )
        .await;
    assert_eq!(client.capabilities().await.unwrap().cache_capabilities.unwrap().supported_compressors, [0; 0]);

    let named =
        |name: &str| GetActionResultRequest { instance_name: name.into(), ..Default::default() }.encode_to_vec();
    let action =
        GetActionResultRequest { action_digest: Some(sha256(b"x").to_reapi()), ..Default::default() }.encode_to_vec();
    let ask = async |names: [&str; 2]| {
        raw::call(
            &cluster.address("router"),
            Rpc::GetActionResult,
            &client.key,
            &[named(names[0]), action.clone(), named(names[1])].concat(),
        )
        .await
    };
    assert_eq!([ask([A, A]).await, ask([A, B]).await], [Code::NotFound, Code::InvalidArgument]);

    cluster.run(&["tenant", "move", A, "1"]).await.ok();
    assert_eq!(
        bazel.hits(&[flags.clone(), vec!["--remote_download_minimal".into()]].concat()).await,
        Bazel::ACTIONS - 1
    );
    drop(casd);
    until("builds do without the dead cache", async || code(client.get_result("new").await) == Code::NotFound).await;
    cluster.configure(&[cell(1, ""), tenant(A, "cell = 1")]).await;
    assert_eq!(bazel.hits(&flags).await, Bazel::ACTIONS);
}

/// A second cellgate stands in for a cache that wants a credential of its own.
async fn entry_for(outside: &Cluster, cluster: &Cluster, tenant: &str, account: &str) -> String {
    std::fs::write(cluster.dir().join("outside.key"), outside.key_with(tenant, account, &[]).await + "\n").unwrap();
    external("credential_file = \"outside.key\"").replace("127.0.0.1:@outside@", &outside.address("router"))
}

#[tokio::test]
async fn an_external_cell_gets_its_own_credential_and_is_healthy_until_it_fails() {
    let mut outside = Cluster::start(&[cell(1, ""), tenant(A, "")]).await;
    let mut cluster = Cluster::new().await;
    let entry = entry_for(&outside, &cluster, A, "gateway").await;
    cluster.start_with(&[entry, tenant(A, "cell = 9")]).await;
    let client = cluster.client(A).await;
    client.read(&client.write(&noise(1, 3 << 20)).await.unwrap()).await.unwrap();
    outside.audit_record("cell-1", json!({ "rpc": "Write", "client_id": "gateway" })).await;
    assert!(cluster.status().await.cells[0].healthy);

    outside.kill("router");
    assert_eq!(code(client.missing(&[]).await), Code::Unavailable);
    cluster.until("it is failing", |status| !status.cells[0].healthy).await;
    client.capabilities().await.unwrap();
    outside.up("router").await;
    cluster.until("it recovers", |status| status.cells[0].healthy).await;
}

#[tokio::test]
async fn a_credential_that_changed_while_topology_was_down_is_taken_up() {
    let (database, outside) = (Postgres::start().await, Cluster::start(&[cell(1, ""), tenant(A, "")]).await);
    let mut cluster = Cluster::new().await;
    cluster.topology_keys = format!("database = \"{}\"", database.url());
    let entry = entry_for(&outside, &cluster, A, "old").await;
    cluster.start_with(&[entry, tenant(A, "cell = 9")]).await;
    cluster.stop("topology").await;
    entry_for(&outside, &cluster, A, "new").await;
    cluster.up("topology").await;
    cluster.client(A).await.write(b"x").await.unwrap();
    outside.audit_record("cell-1", json!({ "rpc": "Write", "client_id": "new" })).await;
}

#[tokio::test]
async fn an_import_asks_under_the_clients_own_name_also_through_a_replica() {
    const ALIAS: &str = "aliases = [\"team/old\"]";
    let outside = Cluster::start(&[cell(1, ""), tenant(B, ALIAS)]).await;
    let result = outside.client(B).await.build("action", b"output").await.unwrap();
    let mut cluster = Cluster::new().await;
    let entry = entry_for(&outside, &cluster, B, "gateway").await;
    let config = |place: &str| {
        [entry.clone(), cell(1, "region = \"us\""), cell(2, "region = \"eu\""), tenant(A, &format!("{ALIAS}\n{place}"))]
    };
    cluster.set_arguments("router", &["--region", "eu"]);
    cluster.start_with(&config("cell = 9")).await;
    cluster.configure(&config("cell = 1\nreplicas = [2]")).await;
    cluster.until_tenant(A, "the import has begun", |tenant| tenant.cell == 1).await;

    let client = cluster.client(A).await.on("team/old");
    assert_eq!(client.get_result("action").await.unwrap(), result);
    client.read(&sha256(b"output")).await.unwrap();
    cluster.audit_record("cell-2", json!({ "rpc": "GetActionResult", "result": "ok" })).await;
}
