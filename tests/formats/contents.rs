//! What every set holds: how it is put there, and how a test checks that it is whole.

use std::{collections::BTreeMap, fs};

use bytes::Bytes;
use cellgate_proto::{
    DigestFunction,
    asset::{FetchBlobRequest, PushBlobRequest, Qualifier, fetch_client::FetchClient, push_client::PushClient},
    reapi::{ActionResult, Directory, FileNode, OutputDirectory, Tree},
    v1::{CreateMetadataRequest, GetMetadataRequest, MetadataEntry, metadata_service_client::MetadataServiceClient},
};
use prost::Message;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tonic::Code;

use crate::support::*;

pub const CELLS: [&str; 2] = ["cell-1", "cell-2"];
pub const CELL_WITH_BUCKET: &str = "cell-2";
/// It has moved from cell 2 to cell 1.
const MOVED: &str = "spoke-moved";
const IN_BUCKET: &str = "spoke-bucket";
/// It has left config.toml, so only the database knows it.
const RETIRED: &str = "spoke-retired";
const ALIAS: &str = "team/main";
const ASSET: &str = "urn:example:asset";
const RESOURCE: &str = "project/42";
/// Each cell's metadata entry; 0 stands for the global one.
const METADATA: [(u32, &str); 2] = [(0, "global"), (1, "of cell 1")];

/// Commands whose JSON must hold all that it did when the set was written.
const COMMANDS: [&str; 8] = [
    "ls --json",
    "ls blobs --json",
    "ls assets --json",
    "key list --json",
    "claim get project/42",
    "claim owner name/elders",
    "claim get tenant/spoke-moved",
    "classify --json --type session-prefix cell1:5",
];

/// What a test cannot derive by itself.
#[derive(Serialize, Deserialize)]
pub struct Facts {
    notice: String,
    /// By tenant.
    keys: BTreeMap<String, String>,
    revoked_key: String,
    /// Those that snapshots name.
    pub ports: BTreeMap<String, u16>,
    pub config: String,
    /// What each of `COMMANDS` printed.
    printed: BTreeMap<String, Value>,
}

fn config_with(home: u32) -> Vec<String> {
    let store =
        "object_store = { url = \"s3://cache/two\", endpoint = \"http://127.0.0.1:@s3@\", region = \"us-east-1\" }";
    vec![
        cell(1, "session_prefix = \"cell1:\""),
        cell(2, store),
        tenant(MOVED, &format!("cell = {home}\ncache_gib = 1\naliases = [\"{ALIAS}\"]")),
        tenant(IN_BUCKET, "cell = 2"),
    ]
}

pub fn config() -> Vec<String> {
    config_with(1)
}

/// Content in the index and in files, each both compressed and plain. The first is the tenant's alone.
fn blobs(tenant: &str) -> [(DigestFunction, Bytes); 6] {
    [
        (DigestFunction::Sha256, format!("a blob of {tenant}").into()),
        (DigestFunction::Sha256, noise(1, 1000)),
        (DigestFunction::Blake3, text(2, 10_000)),
        (DigestFunction::Sha256, text(3, 600_000)),
        (DigestFunction::Blake3, text(4, 300_000)),
        (DigestFunction::Sha256, noise(5, 66 * 1024)),
    ]
}

fn tree() -> Vec<u8> {
    let file = FileNode { name: "file".into(), digest: Some(sha256(&noise(1, 1000)).to_reapi()), ..Default::default() };
    Tree { root: Some(Directory { files: vec![file], ..Default::default() }), children: Vec::new() }.encode_to_vec()
}

/// By the name of the action.
fn results(tenant: &str) -> [(&'static str, ActionResult); 2] {
    let files = [sha256(&blobs(tenant)[0].1), sha256(&text(3, 600_000))];
    let directory =
        OutputDirectory { path: "out".into(), tree_digest: Some(sha256(&tree()).to_reapi()), ..Default::default() };
    [
        ("files", Client::result_of(&files)),
        ("tree", ActionResult { output_directories: vec![directory], ..Default::default() }),
    ]
}

/// By path.
fn http_values(tenant: &str) -> [(String, Bytes); 2] {
    [
        (format!("/{tenant}/gradle/0123abcd"), format!("a value of {tenant}").into()),
        (format!("/{tenant}/ac/{}", sha256(b"ccache").hash.hex()), text(6, 100_000)),
    ]
}

fn qualifiers() -> Vec<Qualifier> {
    vec![Qualifier { name: "vcs.branch".into(), value: "main".into() }]
}

async fn fill_tenant(cluster: &Cluster, client: &Client) {
    let tenant = client.instance.as_str();
    for (function, content) in blobs(tenant) {
        client.write_as(&function.digest(&content), &content).await.unwrap();
    }
    client.write(&tree()).await.unwrap();
    for (action, result) in results(tenant) {
        client.put_result(action, &result).await.unwrap();
    }
    // The outputs of a hit are leased.
    client.get_result("files").await.unwrap();
    for (path, value) in http_values(tenant) {
        let answer = http().put(cluster.url(&path)).bearer_auth(&client.key).body(value).send().await.unwrap();
        answer.error_for_status().unwrap();
    }
    let push = PushBlobRequest {
        instance_name: tenant.into(),
        uris: vec![ASSET.into()],
        qualifiers: qualifiers(),
        blob_digest: Some(sha256(&blobs(tenant)[0].1).to_reapi()),
        ..Default::default()
    };
    PushClient::new(client.connection()).push_blob(push).await.unwrap();
}

async fn printed(cluster: &Cluster, command: &str) -> Value {
    serde_json::from_str(&cluster.run(&command.split(' ').collect::<Vec<_>>()).await.ok()).unwrap()
}

/// Starts the cluster, and leaves it running.
pub async fn fill(cluster: &mut Cluster) -> Facts {
    cluster.start_with(&[config_with(2), vec![tenant(RETIRED, "cell = 1")]].concat()).await;
    let mut keys = BTreeMap::new();
    for name in [MOVED, IN_BUCKET] {
        let client = cluster.client(name).await;
        fill_tenant(cluster, &client).await;
        keys.insert(name.into(), client.key);
    }
    cluster.configure(&config()).await;
    cluster.until_tenant(MOVED, "the move ends", |tenant| tenant.cell == 1 && !tenant.moving).await;
    let left_behind = async || cluster.process("cell-2").metric("cellgate_cell_entries", &[MOVED]).await;
    until("the old cell frees its space", async || left_behind().await == 0.0).await;

    let revoked_key = cluster.key_with(&format!("{MOVED},{IN_BUCKET}"), "rogue", &[]).await;
    for name in [MOVED, IN_BUCKET] {
        cluster.client_with(name, Some(&revoked_key)).put_result("removed", &results(name)[0].1).await.unwrap();
    }
    assert!(cluster.run(&["invalidate", "--account", "rogue"]).await.ok().starts_with("removed 2 "));
    cluster.run(&["key", "revoke", &revoked_key]).await.ok();
    cluster.run(&["rotate"]).await.ok();
    cluster.run(&["claim", "create", RESOURCE, "name/elders", "domain/example.com", "--cell", "1"]).await.ok();
    for (cell, value) in METADATA {
        let entry = Some(MetadataEntry { cell, value: value.into() });
        let mut metadata = MetadataServiceClient::new(cluster.channel("topology", "cell-1"));
        metadata.create_metadata(CreateMetadataRequest { resource_id: RESOURCE.into(), entry }).await.unwrap();
    }
    cluster.until_applied().await;
    // This leaves a record in the router's own audit log.
    assert_eq!(code(cluster.client_with(MOVED, Some(&revoked_key)).missing(&[]).await), Code::Unauthenticated);

    let mut facts = Facts {
        notice: "Every key, secret and certificate of this set is a throwaway one, and has never guarded anything."
            .into(),
        keys,
        revoked_key,
        ports: ["cell-1", "cell-2", "s3"].map(|name| (name.into(), cluster.port(name))).into(),
        config: fs::read_to_string(cluster.dir().join("config.toml")).unwrap(),
        printed: BTreeMap::new(),
    };
    for command in COMMANDS {
        facts.printed.insert(command.into(), without_changing_fields(printed(cluster, command).await));
    }
    facts
}

/// Times of use are saved late and may be lost, and an address is the test's own.
fn without_changing_fields(value: Value) -> Value {
    match value {
        Value::Array(items) => items.into_iter().map(without_changing_fields).collect(),
        Value::Object(fields) => fields
            .into_iter()
            .filter(|(name, _)| !["used_at", "last_used_at", "address"].contains(&name.as_str()))
            .map(|(name, value)| (name, without_changing_fields(value)))
            .collect(),
        plain => plain,
    }
}

/// Whether `new` is `old`, but for fields that were added.
fn includes(new: &Value, old: &Value) -> bool {
    match (new, old) {
        (Value::Array(new), Value::Array(old)) => {
            new.len() == old.len() && new.iter().zip(old).all(|(new, old)| includes(new, old))
        }
        (Value::Object(new), Value::Object(old)) => {
            old.iter().all(|(name, old)| new.get(name).is_some_and(|new| includes(new, old)))
        }
        _ => new == old,
    }
}

/// Checks what topology and the catalog say. It must come before any write.
pub async fn assert_records(cluster: &Cluster, facts: &Facts) {
    for (command, old) in &facts.printed {
        let new = printed(cluster, command).await;
        assert!(includes(&new, old), "cellgate {command} printed\n{old:#}\nand now prints\n{new:#}");
    }
    let mut metadata = MetadataServiceClient::new(cluster.channel("topology", "admin"));
    let answer = metadata.get_metadata(GetMetadataRequest { resource_id: RESOURCE.into() }).await.unwrap();
    assert_eq!(answer.into_inner().entries, METADATA.map(|(cell, value)| MetadataEntry { cell, value: value.into() }));

    let status = cluster.status().await;
    let tenant = |name: &str| status.tenants.iter().find(|tenant| tenant.name == name).unwrap();
    assert_eq!([MOVED, IN_BUCKET, RETIRED].map(|name| tenant(name).cell), [1, 2, 1]);
    assert!(tenant(RETIRED).removed && !tenant(MOVED).moving);
}

/// Checks what builds get, and that they can go on writing.
pub async fn assert_served(cluster: &Cluster, facts: &Facts) {
    for (tenant, key) in &facts.keys {
        let client = cluster.client_with(tenant, Some(key));
        for (function, content) in blobs(tenant) {
            assert!(client.read(&function.digest(&content)).await.unwrap() == content);
        }
        for (action, result) in results(tenant) {
            assert_eq!(client.get_result(action).await.unwrap(), result);
        }
        assert_eq!(code(client.get_result("removed").await), Code::NotFound);
        for (path, value) in http_values(tenant) {
            let answer = http().get(cluster.url(&path)).bearer_auth(key).send().await.unwrap();
            assert!(answer.error_for_status().unwrap().bytes().await.unwrap() == value, "{path}");
        }
        let fetch = FetchBlobRequest { instance_name: tenant.clone(), uris: vec![ASSET.into()], ..Default::default() };
        let asset = FetchClient::new(client.connection()).fetch_blob(fetch).await.unwrap().into_inner();
        assert_eq!(asset.blob_digest, Some(sha256(&blobs(tenant)[0].1).to_reapi()));
        assert_eq!(asset.qualifiers, qualifiers());
        assert_eq!(code(client.with_key(Some(&facts.revoked_key)).missing(&[]).await), Code::Unauthenticated);

        // A new result must outrank both a stored one and a removal.
        for action in ["tree", "removed"] {
            let result = client.build(action, b"a new output").await.unwrap();
            assert_eq!(client.get_result(action).await.unwrap(), result);
        }
    }
    let moved = cluster.client_with(ALIAS, Some(&facts.keys[MOVED]));
    moved.get_result("files").await.unwrap();
    assert_eq!(code(moved.read(&sha256(&blobs(IN_BUCKET)[0].1)).await), Code::NotFound);
    assert_eq!(code(moved.on(IN_BUCKET).missing(&[]).await), Code::PermissionDenied);
}
