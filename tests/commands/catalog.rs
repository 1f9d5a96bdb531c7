//! What `invalidate` and `ls` match and whom they ask, and keys for all tenants.

use cellgate_proto::reapi::{RequestMetadata, UpdateActionResultRequest};
use prost::Message;
use tonic::{Code, metadata::BinaryMetadataValue};

use super::{A, B, assert_says, json_of};
use crate::support::*;

/// Stores a result under the target's own name, as Bazel would send it.
async fn build(client: &Client, target: &str) {
    let mut request = tonic::Request::new(UpdateActionResultRequest {
        instance_name: client.instance.clone(),
        action_digest: Some(sha256(target.as_bytes()).to_reapi()),
        action_result: Some(Client::result_of(&[])),
        ..Default::default()
    });
    let metadata = RequestMetadata { target_id: target.into(), ..Default::default() }.encode_to_vec();
    let header = "build.bazel.remote.execution.v2.requestmetadata-bin";
    request.metadata_mut().insert_bin(header, BinaryMetadataValue::from_bytes(&metadata));
    client.results().update_action_result(request).await.unwrap();
}

#[tokio::test]
async fn bazels_patterns_choose_what_is_listed_removed_and_handed_over() {
    let cluster = Cluster::start(&[cell(1, ""), tenant(A, ""), tenant(B, "")]).await;
    let client = cluster.client(A).await;
    let targets = ["//backend:lib", "//backend/db:db", "//backend2:lib", "//web:web", "//web/ui:ui"];
    for target in targets {
        build(&client, target).await;
    }
    let first = json_of(cluster.command(&["ls", "--json", "--target=//backend/...", "--limit=1"])).await;
    let token = first["next_page_token"].as_str().unwrap();
    let second = json_of(cluster.command(&["ls", "--json", "--target=//backend/...", "--page-token", token])).await;
    let mut listed = [&first, &second].map(|page| page["entries"][0]["target"].as_str().unwrap());
    listed.sort();
    assert_eq!((listed, second["entries"].as_array().unwrap().len()), (["//backend/db:db", "//backend:lib"], 1));

    let invalidate = async |flags: &[&str]| cluster.run(&[&["invalidate"], flags].concat()).await;
    assert!(invalidate(&["--target", "//backend:all", "--dry-run"]).await.ok().starts_with("would remove 1 "));
    assert!(invalidate(&["--target", "//backend/..."]).await.ok().starts_with("removed 2 "));
    assert_says(&invalidate(&["--target", "//backend/..."]).await.stderr, &["Nothing matches"]);
    assert_says(&invalidate(&["--since", "1h", "--until", "2h"]).await.failure(), &["nothing can match"]);
    let handed = cluster.run(&["transfer", "--tenant", A, "--to", B, "--target", "//web/...", "--hand-over"]).await;
    assert!(handed.ok().starts_with("handed over 2 "));
    for target in targets {
        assert_eq!(client.get_result(target).await.is_ok(), target == "//backend2:lib", "{target}");
    }
}

#[tokio::test]
async fn invalidate_says_whom_it_asks_and_a_flag_beats_a_variable() {
    let mut cluster = Cluster::start(&[cell(1, ""), tenant(A, ""), tenant(B, "")]).await;
    for name in [A, B] {
        build(&cluster.client(name).await, "//a:a").await;
    }
    let key = cluster.key_with(A, "oncall", &["--rights", "admin"]).await;
    let invalidate = ["invalidate", "--target", "//a", "--dry-run"];
    assert_says(&cluster.run(&[&invalidate[..], &["--key", &key]].concat()).await.failure(), &["--endpoint"]);

    let (router, topology, dir) = (cluster.address("router"), cluster.address("topology"), cluster.dir());
    cluster.environment.extend([("CELLGATE_ENDPOINT".into(), router.clone()), ("CELLGATE_KEY".into(), key.clone())]);
    let by_variables = cluster.run(&invalidate).await;
    assert_says(&by_variables.stderr, &[&router, "from CELLGATE_ENDPOINT", &key[4..20], "the account oncall"]);
    assert!(!by_variables.stderr.contains(&key) && by_variables.ok().starts_with("would remove 1 "));

    let closed = format!("127.0.0.1:{}", free_port());
    cluster
        .environment
        .extend([("CELLGATE_TOPOLOGY".into(), closed.clone()), ("CELLGATE_RIGHTS".into(), "write".into())]);
    for flag in [["--dir", dir.to_str().unwrap()], ["--topology", &topology]] {
        let by_flag = cluster.run(&[&invalidate[..], &flag].concat()).await;
        assert_says(&by_flag.stderr, &[&format!("topology at {topology} as admin"), "all tenants"]);
        assert!(by_flag.ok().starts_with("would remove 2 "));
    }
    let reader = cluster.key_with(A, "dev", &["--read-only", "--topology", &topology]).await;
    assert_eq!(code(cluster.client_with(A, Some(&reader)).write(b"x").await), Code::PermissionDenied);
    assert_says(&cluster.run(&["ls", "--endpoint", &closed]).await.failure(), &["nothing listens there"]);
}

#[tokio::test]
async fn a_key_for_all_tenants_covers_those_that_come_later() {
    let mut cluster = Cluster::start(&[cell(1, ""), tenant(A, "")]).await;
    let key =
        cluster.run(&["key", "create", "--all-tenants", "--account", "oncall", "--rights", "read,admin"]).await.ok();
    cluster.configure(&[cell(1, ""), tenant(A, ""), tenant(B, "aliases = [\"main\"]")]).await;
    for name in [A, B] {
        build(&cluster.client(name).await, "//a:a").await;
        let client = cluster.client_with(name, Some(&key));
        assert_eq!(
            [code(client.get_result("//a:a").await), code(client.write(b"x").await)],
            [Code::Ok, Code::PermissionDenied]
        );
    }
    assert_eq!(code(cluster.client_with("system", Some(&key)).missing(&[]).await), Code::PermissionDenied);
    let page = http().get(format!("http://127.0.0.1:{}/", cluster.process("topology").ops_port));
    let page = page.header("via", "proxy").bearer_auth(&key).send().await.unwrap().text().await.unwrap();
    assert_says(&page, &[A, B]);

    let listed = json_of(cluster.command(&["key", "list", "--json", "--tenant", "main"])).await;
    assert_eq!([&listed[0]["tenants"][0], &listed[1]["tenants"][0]], ["*", B]);
    assert_says(&cluster.run(&["key", "list", "--tenant", "bb"]).await.failure(), &["did you mean \"spoke-bb\""]);
    let as_key = ["invalidate", "--target", "//...", "--endpoint", &cluster.address("router"), "--key", &key];
    assert!(cluster.run(&as_key).await.ok().starts_with("removed 2 "));
}
