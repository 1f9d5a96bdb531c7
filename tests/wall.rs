//! Who gets which answer.

use cellgate_model::{
    Generation, Rights, Rpc, Timestamp,
    token::{self, Claims, Principal},
};
use cellgate_proto::reapi::GetActionResultRequest;
use prost::Message;
use serde_json::json;
use tonic::Code;

use crate::support::*;

const A: &str = "spoke-test-a";
const B: &str = "spoke-test-b";

fn both_on_one_cell() -> Vec<String> {
    vec![cell(1, ""), tenant(A, ""), tenant(B, "")]
}

#[tokio::test]
async fn two_tenants_on_one_cell_see_nothing_of_each_other() {
    let cluster = Cluster::start(&both_on_one_cell()).await;
    let (a, b, data) = (cluster.client(A).await, cluster.client(B).await, noise(1, 4096));
    let digest = a.write(&data).await.unwrap();
    assert_eq!(a.read(&digest).await.unwrap(), data);

    assert_eq!(code(b.read(&digest).await), Code::NotFound);
    assert_eq!(b.missing(&[digest]).await.unwrap(), 1);
    let record = cluster.audit_record("cell-1", json!({ "rpc": "Read", "instance_name": B })).await;
    assert_eq!((&record["result"], &record["client_id"]), (&json!("not_found"), &json!("ci")));
    assert_eq!(record["digests"], json!([digest.hash.to_string()]));

    b.write(&data).await.unwrap();
    assert_eq!((a.read(&digest).await.unwrap(), b.read(&digest).await.unwrap()), (data.clone(), data));

    let result = Client::result_of(&[digest]);
    a.put_result("action", &result).await.unwrap();
    assert_eq!(a.get_result("action").await.unwrap(), result);
    let (theirs, unknown) = (b.get_result("action").await.unwrap_err(), b.get_result("nobody's").await.unwrap_err());
    assert_eq!((theirs.code(), theirs.message()), (Code::NotFound, unknown.message()));
}

#[tokio::test]
async fn default_is_off_then_writable_then_read_only_then_disabled() {
    let with_default =
        |keys: &str| [cell(1, ""), tenant(A, ""), tenant("default", &format!("anonymous = \"write\"\n{keys}"))];
    let mut cluster = Cluster::start(&[cell(1, ""), tenant(A, "")]).await;
    let (nameless, digest) = (cluster.client_with("", None), sha256(b"x"));
    let assert_refused = |status: tonic::Status, expected: Code, why: &str| {
        assert_eq!(status.code(), expected);
        assert!(
            status.message().contains(why) && status.message().contains("--remote_instance_name"),
            "{}",
            status.message()
        );
    };
    assert_refused(nameless.write(b"x").await.unwrap_err(), Code::Unauthenticated, "credential");
    assert_refused(
        cluster.client(A).await.on("").write(b"x").await.unwrap_err(),
        Code::PermissionDenied,
        "does not cover",
    );

    cluster.configure(&with_default("")).await;
    nameless.write(b"x").await.unwrap();
    nameless.on("default").read(&digest).await.unwrap();
    cluster
        .audit_record(
            "cell-1",
            json!({ "rpc": "Write", "instance_name": "default", "client_id": "anonymous", "bytes": 1 }),
        )
        .await;
    let labels = ["tenant=\"default\"", "rpc=\"Write\"", "result=\"ok\""];
    until("the call is counted", async || {
        cluster.process("router").metric("cellgate_router_calls_total", &labels).await == 1.0
    })
    .await;
    cluster
        .until("status names who uses default", |status| status.default_callers.contains_key("anonymous at 127.0.0.1"))
        .await;

    for keys in ["state = \"read-only\"", "read_only_after = 2020-01-01\ndisabled_after = 2999-01-01"] {
        cluster.configure(&with_default(keys)).await;
        nameless.read(&digest).await.unwrap();
        assert_refused(nameless.write(b"y").await.unwrap_err(), Code::PermissionDenied, "read-only");
    }
    for keys in ["state = \"disabled\"", "disabled_after = 2020-01-01"] {
        cluster.configure(&with_default(keys)).await;
        assert_refused(nameless.read(&digest).await.unwrap_err(), Code::PermissionDenied, "disabled");
    }
}

#[tokio::test]
async fn refusals_come_in_the_order_of_the_table() {
    let mut cluster = Cluster::start(&both_on_one_cell()).await;
    let (a, digest) = (cluster.client(A).await, sha256(b"x"));
    let (nobody, wrong) = (a.with_key(None), a.with_key(Some("cgk_0000000000000000_00")));
    let reader = a.with_key(Some(&cluster.key_with(A, "dev", &["--read-only"]).await));
    for (client, expected, http_status) in [
        (a.on("evil/../system"), Code::InvalidArgument, None),
        (a.on("Spoke-Elders"), Code::InvalidArgument, Some(400)),
        (wrong.on("Spoke-Elders"), Code::InvalidArgument, Some(400)),
        (nobody.on(A), Code::Unauthenticated, Some(401)),
        (nobody.on("spoke-absent"), Code::Unauthenticated, Some(401)),
        (wrong.on("system"), Code::Unauthenticated, Some(401)),
        (a.on("system"), Code::PermissionDenied, Some(403)),
        (a.on(B), Code::PermissionDenied, Some(403)),
        (a.on("spoke-absent"), Code::PermissionDenied, Some(403)),
        (reader.on(A), Code::PermissionDenied, Some(403)),
    ] {
        assert_eq!(code(client.write(b"x").await), expected, "{}", client.instance);
        assert_eq!(code(client.put_result("x", &Client::result_of(&[])).await), expected, "{}", client.instance);
        let put = http().put(cluster.url(&format!("/{}/cas/{}", client.instance, digest.hash.hex()))).body("x");
        let put = if client.key.is_empty() { put } else { put.bearer_auth(&client.key) };
        if let Some(expected) = http_status {
            assert_eq!(put.send().await.unwrap().status(), expected, "{}", client.instance);
        }
    }
    let words = async |name| a.on(name).read(&digest).await.unwrap_err().message().to_owned();
    assert_eq!(words(B).await, words("spoke-absent").await);
    let uncovered = a.on(B).capabilities().await.unwrap();
    assert_eq!(uncovered, a.on("spoke-absent").capabilities().await.unwrap());
    assert!(!uncovered.cache_capabilities.unwrap().action_cache_update_capabilities.unwrap().update_enabled);
    cluster
        .audit_record("router", json!({ "rpc": "Write", "instance_name": B, "client_id": "ci", "result": "denied" }))
        .await;
    assert!(!cluster.process("router").metrics().await.contains("spoke-absent"));

    cluster.kill("cell-1");
    assert_eq!(code(a.read(&digest).await), Code::Unavailable);
    let answer =
        http().get(cluster.url(&format!("/{A}/cas/{}", digest.hash.hex()))).bearer_auth(&a.key).send().await.unwrap();
    assert!(answer.status() == 503 && answer.headers().contains_key("retry-after"));
    let capabilities = a.capabilities().await.unwrap();
    assert_eq!((capabilities.low_api_version.unwrap().minor, capabilities.high_api_version.unwrap().minor), (0, 3));
    assert!(
        !cluster.process("router").log().contains(&a.key) && !format!("{:?}", cluster.audit("router")).contains(&a.key)
    );
}

#[tokio::test]
async fn aliases_anonymous_reads_debug_denials_and_the_tail_of_a_removed_tenant() {
    let a_keys = "aliases = [\"projects/x/instances/y\"]\nanonymous = \"read\"";
    let mut cluster =
        Cluster::start(&["debug_denials = true\n".into(), cell(1, ""), tenant(A, a_keys), tenant(B, "")]).await;
    let (a, b) = (cluster.client(A).await, cluster.client(B).await);
    let digest = a.on("projects/x/instances/y").write(b"shared").await.unwrap();
    a.with_key(None).read(&digest).await.unwrap();
    assert_eq!(code(a.with_key(None).write(b"y").await), Code::PermissionDenied);
    let by_alias =
        http().get(cluster.url(&format!("/projects/x/instances/y/cas/{}", digest.hash.hex()))).send().await.unwrap();
    assert_eq!(by_alias.text().await.unwrap(), "shared");

    let (theirs, unknown) = (b.read(&digest).await.unwrap_err(), b.get_result("nobody's").await.unwrap_err());
    assert_eq!((theirs.code(), theirs.message()), (Code::PermissionDenied, unknown.message()));
    assert!(theirs.message().starts_with("NOT_IN_INSTANCE") && theirs.message().contains(B));

    cluster.run(&["tenant", "retire", A]).await.ok();
    cluster.until_applied().await;
    a.read(&digest).await.unwrap();
    assert!(a.write(b"y").await.unwrap_err().message().contains("removed from config.toml"));
    cluster.configure(&both_on_one_cell()).await;
    until("the tenant is back", async || a.write(b"y").await.is_ok()).await;
    a.read(&digest).await.unwrap();
}

#[tokio::test]
async fn a_cell_takes_only_its_own_sound_tokens() {
    let cluster = Cluster::start(&[cell(1, ""), cell(2, ""), tenant(A, "cell = 1"), tenant(B, "cell = 2")]).await;
    let a = cluster.client(A).await;
    let digest = a.write(b"x").await.unwrap();
    let snapshot = cluster.snapshot_of("router").await;
    let master = snapshot.secret(1, Timestamp::now()).unwrap();
    let sound = Claims {
        cell: cell_id(1),
        epoch: 1,
        tenant: A.parse().unwrap(),
        generation: Generation::default(),
        account: "x".parse().unwrap(),
        rights: Rights::USUAL,
        expires_at: None,
        credential_ids: Vec::new(),
        principal: Principal::Client,
    };
    let sign = |claims: &Claims| claims.sign(&master.cell_key(1, claims.cell));
    let read = async |at: &str, instance: &str, token: &str| {
        code(
            Client::over(cluster.channel(at, "router"), instance).with_header(token::HEADER, token).read(&digest).await,
        )
    };
    assert_eq!(read("cell-1", A, &sign(&sound)).await, Code::Ok);

    let for_b = sign(&Claims { tenant: B.parse().unwrap(), ..sound.clone() });
    let altered = format!("{}.{}", for_b.rsplit_once('.').unwrap().0, sign(&sound).rsplit_once('.').unwrap().1);
    assert_eq!(read("cell-2", A, &sign(&sound)).await, Code::Unauthenticated);
    let expired = Claims { expires_at: Some(Timestamp::from_millis(1)), ..sound.clone() };
    assert_eq!(read("cell-1", A, &sign(&expired)).await, Code::Unauthenticated);
    assert_eq!(read("cell-1", B, &altered).await, Code::Unauthenticated);
    assert_eq!(read("cell-1", A, &a.key).await, Code::Unauthenticated);
    assert_eq!(
        code(Client::over(cluster.channel("cell-1", "router"), A).with_key(Some(&a.key)).read(&digest).await),
        Code::Unauthenticated
    );
    assert_eq!(read("cell-1", B, &sign(&sound)).await, Code::PermissionDenied);
    assert_eq!(read("cell-1", B, &for_b).await, Code::Unavailable, "topology gave b to cell 2");
    let smuggled = cluster.client_with(A, None).with_header(token::HEADER, &sign(&sound));
    assert_eq!(code(smuggled.read(&digest).await), Code::Unauthenticated);

    let of_cell = cluster.snapshot_of("cell-2").await;
    assert_eq!(of_cell.secret(1, Timestamp::now()), Some(master.cell_key(1, cell_id(2))));
    assert!(
        of_cell.keys.is_empty() && of_cell.cells.len() == 1 && of_cell.tenants.keys().map(|name| name.as_str()).eq([B])
    );
}

#[tokio::test]
async fn a_second_name_gains_nothing() {
    let cluster = Cluster::start(&both_on_one_cell()).await;
    let (a, b) = (cluster.client(A).await, cluster.client(B).await);
    b.build("secret", b"b's output").await.unwrap();
    let named =
        |name: &str| GetActionResultRequest { instance_name: name.into(), ..Default::default() }.encode_to_vec();
    let action = GetActionResultRequest { action_digest: Some(sha256(b"secret").to_reapi()), ..Default::default() }
        .encode_to_vec();
    let ask = async |key: &str, parts: &[&[u8]]| {
        raw::call(&cluster.address("router"), Rpc::GetActionResult, key, &parts.concat()).await
    };
    assert_eq!(ask(&b.key, &[&action, &named(B)]).await, Code::Ok);
    assert_eq!(ask(&a.key, &[&named(A), &action, &named(B)]).await, Code::PermissionDenied);
    assert_eq!(ask(&a.key, &[&named(B), &action, &named(A)]).await, Code::PermissionDenied);

    let (data, digest) = (noise(1, 2000), sha256(&noise(1, 2000)));
    let mut messages = Client::messages(&a.write_name(&digest, false), 0, &data, 1000);
    messages[1].resource_name = b.write_name(&digest, false);
    assert_eq!(code(a.send(messages).await), Code::InvalidArgument);
    assert_eq!((a.missing(&[digest]).await.unwrap(), b.missing(&[digest]).await.unwrap()), (1, 1));
}
