//! A cache that is not cellgate, behind the router.

use std::process::Command;

use cellgate_proto::{Rpc, reapi::GetActionResultRequest};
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
#[tokio::test]
async fn an_external_cell_gets_its_own_credential_and_is_healthy_until_it_fails() {
    let mut outside = Cluster::start(&[cell(1, ""), tenant(A, "")]).await;
    let mut cluster = Cluster::new().await;
    std::fs::write(cluster.dir().join("outside.key"), outside.key_with(A, "gateway", &[]).await + "\n").unwrap();
    let entry =
        external("credential_file = \"outside.key\"").replace("127.0.0.1:@outside@", &outside.address("router"));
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
