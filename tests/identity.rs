//! Keys, rights, session tokens, and the commands that set a client up.

mod issuers;
mod rotation;

use std::io::Write;

use cellgate_model::{Rights, Rpc, Timestamp, time};
use cellgate_proto::{
    DigestFunction,
    google::bytestream::{QueryWriteStatusRequest, ReadRequest, WriteRequest},
    reapi::GetCapabilitiesRequest,
};
use prost::Message;
use serde_json::{Value, json};
use tonic::Code;

use crate::support::*;

const A: &str = "spoke-aa";
const B: &str = "spoke-bb";

async fn trade(cluster: &Cluster, secret: &str) -> (u16, Value) {
    let answer = http().post(cluster.url("/api/v1/auth")).bearer_auth(secret).send().await.unwrap();
    (answer.status().as_u16(), serde_json::from_slice(&answer.bytes().await.unwrap()).unwrap())
}

async fn session_token(cluster: &Cluster, key: &str) -> String {
    trade(cluster, key).await.1["token"].as_str().unwrap().into()
}

async fn probe(client: &Client) -> Code {
    code(client.missing(&[]).await)
}

#[tokio::test]
async fn each_right_opens_its_own_calls_over_both_protocols() {
    let cluster = Cluster::start(&[cell(1, ""), tenant(A, "execute = true")]).await;
    let (hash, blake3) = (sha256(b"x").hash.hex(), DigestFunction::Blake3.digest(b"x").hash.hex());
    let allowed = [
        (
            "read",
            "GetActionResult FindMissingBlobs BatchReadBlobs GetTree SplitBlob Read FetchBlob FetchDirectory GET-cas HEAD-cas GET-ac GET-key GET-api",
        ),
        ("write-blobs", "FindMissingBlobs BatchUpdateBlobs SpliceBlob Write QueryWriteStatus HEAD-cas PUT-cas PUT-api"),
        ("write-results", "UpdateActionResult PUT-ac PUT-key"),
        ("push-assets", "PushBlob PushDirectory"),
        ("execute", "Execute WaitExecution GetOperation CancelOperation"),
        ("admin", ""),
    ];
    assert_eq!(allowed.map(|(right, _)| right).join(","), Rights::ALL.to_string());
    for (right, calls) in allowed {
        let key = cluster.key_with(A, right, &["--rights", right]).await;
        let is_allowed = |call: &str| call == "GetCapabilities" || calls.split(' ').any(|allowed| allowed == call);
        for rpc in Rpc::ALL.iter().filter(|rpc| rpc.is_grpc()) {
            // Each request begins with its name, and a refusal of rights comes before one of anything else.
            let message = match rpc {
                Rpc::Read => {
                    ReadRequest { resource_name: format!("{A}/blobs/{hash}/1"), ..Default::default() }.encode_to_vec()
                }
                Rpc::Write => {
                    WriteRequest { resource_name: format!("{A}/uploads/u/blobs/{hash}/1"), ..Default::default() }
                        .encode_to_vec()
                }
                Rpc::QueryWriteStatus => {
                    QueryWriteStatusRequest { resource_name: format!("{A}/uploads/u/blobs/{hash}/1") }.encode_to_vec()
                }
                Rpc::WaitExecution | Rpc::GetOperation | Rpc::CancelOperation => {
                    GetCapabilitiesRequest { instance_name: format!("{A}/operations/1") }.encode_to_vec()
                }
                _ => GetCapabilitiesRequest { instance_name: A.into() }.encode_to_vec(),
            };
            let answer = raw::call(&cluster.address("router"), *rpc, &key, &message).await;
            assert_eq!(
                answer != Code::PermissionDenied,
                is_allowed(rpc.name()),
                "{right}: {} gave {answer:?}",
                rpc.name()
            );
        }
        let paths = [
            ("cas", format!("/{A}/cas/{hash}")),
            ("ac", format!("/{A}/ac/{hash}")),
            ("key", format!("/{A}/key")),
            ("api", format!("/api/v1/cas/{blake3}")),
        ];
        for (method, (name, path)) in ["GET", "PUT"]
            .into_iter()
            .flat_map(|method| paths.iter().map(move |path| (method, path)))
            .chain([("HEAD", &paths[0])])
        {
            let request = http().request(method.parse().unwrap(), cluster.url(path)).bearer_auth(&key);
            let status =
                if method == "PUT" { request.body("x") } else { request }.send().await.unwrap().status().as_u16();
            assert!(
                if is_allowed(&format!("{method}-{name}")) { [200, 404].contains(&status) } else { status == 403 },
                "{right}: {method} {name} gave {status}"
            );
        }
    }
}

#[tokio::test]
async fn keys_expire_and_are_listed_without_their_secret() {
    let cluster = Cluster::start(&[cell(1, ""), tenant(A, "")]).await;
    let created =
        cluster.run(&["key", "create", "--tenant", A, "--account", "dev", "--read-only", "--expires", "6s"]).await;
    assert!(created.stderr.contains("--noremote_upload_local_results"));
    let client = cluster.client_with(A, Some(&created.ok()));
    assert!(client.key.starts_with("cgk_") && probe(&client).await == Code::Ok);
    until("the key expires", async || probe(&client).await == Code::Unauthenticated).await;
    let listed: Value = serde_json::from_str(&cluster.run(&["key", "list", "--json"]).await.ok()).unwrap();
    assert_eq!(
        (&listed[0]["account"], &listed[0]["rights"], &listed[0]["state"]),
        (&json!("dev"), &json!(["read"]), &json!("expired"))
    );
    assert!(listed[0]["last_used_at"].is_string() && client.key.contains(listed[0]["id"].as_str().unwrap()));
    let stored = ["topology/topology.db", "topology/topology.db-wal", "router/snapshot"]
        .map(|file| std::fs::read(cluster.dir().join(file)).unwrap());
    assert!(!String::from_utf8_lossy(&stored.concat()).contains(&client.key[21..]));
    assert!(
        cluster
            .run(&["key", "create", "--tenant", "spoke-typo", "--account", "x"])
            .await
            .failure()
            .contains("there is no tenant")
    );
}

#[tokio::test]
async fn a_session_token_holds_at_every_router_until_it_is_ended() {
    let mut cluster = Cluster::start(&[cell(1, ""), tenant(A, ""), tenant(B, "")]).await;
    cluster.up("router-2").await;
    let key = cluster.key("spoke-aa,spoke-bb").await;
    assert_eq!(trade(&cluster, &key).await.0, 400);
    let request = http()
        .post(cluster.url("/api/v1/auth"))
        .bearer_auth(&key)
        .header("x-cellgate-tenant", A)
        .header("accept", "application/msgpack");
    let answer: Value = rmp_serde::from_slice(&request.send().await.unwrap().bytes().await.unwrap()).unwrap();
    let lifetime = Timestamp::parse(answer["expires_at"].as_str().unwrap()).unwrap().millis() - time::now();
    assert!((14 * time::MINUTE..=15 * time::MINUTE).contains(&lifetime));

    let token = answer["token"].as_str().unwrap();
    let elsewhere = Client::new(&cluster.address("router-2"), A, Some(token));
    elsewhere.write(b"x").await.unwrap();
    assert_eq!(
        http().put(cluster.url("/spoke-aa/key")).bearer_auth(token).body("x").send().await.unwrap().status(),
        200
    );
    assert_eq!(
        [probe(&elsewhere.on(B)).await, probe(&elsewhere.clone().with_header("x-cellgate-account", "other")).await],
        [Code::PermissionDenied; 2]
    );
    assert_eq!(trade(&cluster, token).await.0, 403);
    let end = async |cluster: &Cluster, token: &str| {
        http().delete(cluster.url("/api/v1/auth")).bearer_auth(token).send().await.unwrap()
    };
    assert_eq!(end(&cluster, token).await.status(), 204);
    assert_eq!(probe(&elsewhere).await, Code::Unauthenticated);

    let single = cluster.key(A).await;
    cluster.kill("topology");
    cluster.kill("router");
    cluster.up("router").await;
    assert_eq!(probe(&cluster.client_with(A, Some(token))).await, Code::Unauthenticated);
    let offline = session_token(&cluster, &single).await;
    let refused = end(&cluster, &offline).await;
    assert!(refused.status() == 503 && refused.text().await.unwrap().contains("still valid"));
    assert_eq!(probe(&elsewhere.with_key(Some(&offline))).await, Code::Ok);
}

#[tokio::test]
async fn revoking_a_key_ends_its_tokens_and_its_running_streams() {
    let cluster = Cluster::start(&[cell(1, ""), tenant(A, "")]).await;
    let client = cluster.client(A).await;
    let by_token = client.with_key(Some(&session_token(&cluster, &client.key).await));
    let digest = client.write(&noise(1, 32 << 20)).await.unwrap();
    let request = ReadRequest { resource_name: client.read_name(&digest, false), ..Default::default() };
    // As bytes, since the stream may be cut within a message, which tonic reports in place of the status.
    let (connection, bearer) = (raw::connect(&cluster.address("router")).await, format!("Bearer {}", by_token.key));
    let (reading, mut asking) = raw::open(&connection, Rpc::Read, &[("authorization", &bearer)]).await.unwrap();
    asking.send_data(cellgate_net::grpc::frame(&request), true).unwrap();
    let reading = reading.await.unwrap();
    assert_eq!(cellgate_net::grpc::code(reading.headers()), None);
    let (writing, mut sending) = raw::open(
        &raw::connect(&cluster.address("router")).await,
        Rpc::Write,
        &[("authorization", &format!("Bearer {}", client.key))],
    )
    .await
    .unwrap();
    sending
        .send_data(
            cellgate_net::grpc::frame(&Client::messages(&client.write_name(&sha256(b"xy"), false), 0, b"xy", 1)[0]),
            false,
        )
        .unwrap();

    cluster.run(&["key", "revoke", &client.key[4..20]]).await.ok();
    assert_eq!([probe(&client).await, probe(&by_token).await, raw::status(writing).await], [Code::Unauthenticated; 3]);
    assert_eq!(raw::status(std::future::ready(Ok(reading))).await, Code::Unauthenticated);
}

#[tokio::test]
async fn the_helper_bazelrc_and_doctor_set_a_client_up() {
    let mut cluster = Cluster::start(&[cell(1, ""), tenant(A, ""), tenant(B, "")]).await;
    let ca = TestCa::new(cluster.scratch(), "public");
    ca.secure(&mut cluster, "router-tls");
    cluster.up("router-tls").await;
    let (key, ca_file) = (cluster.key(A).await, ca.path.to_str().unwrap());
    let [plain, secure] =
        [format!("grpc://{}", cluster.address("router")), format!("grpcs://{}", cluster.address("router-tls"))];
    let helper = |uri: &str| {
        let mut command = cluster.command(&["get"]);
        command.envs([("CELLGATE_ENDPOINT", secure.as_str()), ("CELLGATE_KEY", &key), ("CELLGATE_TLS_CA", ca_file)]);
        let mut child =
            command.stdin(std::process::Stdio::piped()).stdout(std::process::Stdio::piped()).spawn().unwrap();
        child.stdin.take().unwrap().write_all(json!({ "uri": uri }).to_string().as_bytes()).unwrap();
        serde_json::from_slice::<Value>(&child.wait_with_output().unwrap().stdout).unwrap()
    };
    let answer = helper("https://127.0.0.1/build.bazel.remote.execution.v2.Capabilities");
    let token = answer["headers"]["authorization"][0].as_str().unwrap().strip_prefix("Bearer ").unwrap();
    assert!(token != key && probe(&cluster.client_with(A, Some(token))).await == Code::Ok);
    assert!(Timestamp::parse(answer["expires"].as_str().unwrap()).unwrap().millis() < time::now() + 14 * time::MINUTE);
    assert_eq!(helper("https://example.com/archive.zip"), json!({ "headers": {} }));

    let block =
        cluster.run(&["bazelrc", "--tenant", A, "--endpoint", &plain, "--with-key", "k", "--as-config"]).await.ok();
    let flags = [
        format!("--remote_cache={plain}"),
        format!("--remote_instance_name={A}"),
        "--remote_header=authorization=\"Bearer k\"".into(),
    ];
    assert_eq!(block, flags.map(|flag| format!("build:spoke-aa {flag}")).join("\n"));

    let healthy = cluster.run(&["doctor", &secure, "--key", &key, "--tls-ca", ca_file]).await.ok();
    assert!(healthy.contains("the account ci") && healthy.contains("wrote and read"), "{healthy}");
    let (closed, other_ca) = (format!("127.0.0.1:{}", free_port()), TestCa::new(cluster.scratch(), "other"));
    let (mistaken_plain, mistaken_secure) = (secure.replace("grpcs", "grpc"), plain.replace("grpc", "grpcs"));
    for (arguments, fix) in [
        (vec![closed.as_str()], "that the router is running"),
        (vec![&secure, "--tls-ca", other_ca.path.to_str().unwrap()], "pass the router's CA"),
        (vec![&mistaken_plain, "--key", &key], "try grpcs://"),
        (vec![&mistaken_secure, "--tls-ca", ca_file], "try grpc://"),
        (vec![&plain, "--tenant", A], "cellgate key create"),
        (vec![&plain, "--key", &key, "--tenant", B], "cellgate key list"),
        (vec![&plain, "--key", &key, "--tenant", "Team"], "--remote_instance_name"),
    ] {
        let report = cluster.run(&[&["doctor"], &arguments[..]].concat()).await;
        assert!(!report.succeeded && report.stdout.contains(fix), "{arguments:?}: {report:?}");
    }
}
