//! `ls`, `invalidate` and `transfer`.

use cellgate_model::Timestamp;
use cellgate_proto::reapi::OutputDirectory;
use serde_json::Value;
use tonic::Code;

use super::{A, B};
use crate::support::*;

async fn list(cluster: &Cluster, arguments: &[&str]) -> Value {
    serde_json::from_str(&cluster.run(&[&["ls", "--json"], arguments].concat()).await.stdout).unwrap()
}

#[tokio::test]
async fn one_listing_spans_cells_in_order_and_within_the_wall() {
    let mut cluster =
        Cluster::start(&[cell(1, ""), cell(2, ""), tenant(A, "cell = 1\nstandby = 2"), tenant(B, "cell = 2")]).await;
    let clients = [cluster.client(A).await, cluster.client(B).await];
    for size in 1..=9 {
        clients[size % 2].write(&noise(1, size)).await.unwrap();
    }
    let (mut sizes, mut arguments) =
        (Vec::new(), vec!["blobs".to_owned(), "--order=largest".into(), "--limit=2".into()]);
    loop {
        let page = list(&cluster, &arguments.iter().map(String::as_str).collect::<Vec<_>>()).await;
        sizes.extend(page["entries"].as_array().unwrap().iter().map(|entry| entry["size"].as_u64().unwrap()));
        let Some(token) = page["next_page_token"].as_str() else { break };
        arguments.splice(3.., [format!("--page-token={token}")]);
        clients[0].write(&noise(1, 100 + sizes.len())).await.unwrap();
    }
    assert_eq!(sizes, [9, 8, 7, 6, 5, 4, 3, 2, 1]);

    let as_b = ["blobs", "--endpoint", &cluster.address("router"), "--key", &clients[1].key];
    let own = list(&cluster, &[&as_b[..], &["--max-size", "5"]].concat()).await;
    assert_eq!(
        own["entries"].as_array().unwrap().iter().map(|entry| entry["tenant"].as_str().unwrap()).collect::<Vec<_>>(),
        [B; 3]
    );
    assert!(cluster.run(&[&["ls", "--tenant", A], &as_b[..]].concat()).await.failure().contains("does not cover"));
    assert!(cluster.run(&[&["invalidate", "--tenant", B], &as_b[1..]].concat()).await.failure().contains("admin"));

    cluster.kill("cell-2");
    let partial = cluster.run(&["ls", "blobs"]).await;
    assert!(partial.stdout.contains(A) && partial.failure().contains("cell 2 did not answer"));
}

#[tokio::test]
async fn invalidating_cures_a_poisoned_cache_on_the_standby_too() {
    let mut cluster =
        Cluster::start(&[cell(1, ""), cell(2, ""), tenant(A, "cell = 1\nstandby = 2\nstandby_mode = \"sync\"")]).await;
    let (honest, rogue) =
        (cluster.client(A).await, cluster.client_with(A, Some(&cluster.key_with(A, "rogue", &[]).await)));
    rogue.build("earlier", b"x").await.unwrap();
    cluster.until_tenant(A, "the standby has caught up", |tenant| tenant.standby_caught_up).await;
    let noon = Timestamp::now().rfc3339_millis();
    rogue.build("poisoned", b"x").await.unwrap();
    honest.build("sound", b"x").await.unwrap();
    let cure = ["invalidate", "--account", "rogue", "--since", &noon, "--dry-run"];
    assert!(cluster.run(&cure).await.ok().starts_with("would remove 1 "));
    honest.get_result("poisoned").await.unwrap();
    assert!(cluster.run(&cure[..5]).await.ok().starts_with("removed 1 "));
    for owner in ["cell-1", "cell-2"] {
        let answers =
            [honest.get_result("earlier").await, honest.get_result("poisoned").await, honest.get_result("sound").await];
        assert_eq!(answers.map(code), [Code::Ok, Code::NotFound, Code::Ok], "{owner}");
        if owner == "cell-1" {
            cluster.kill(owner);
            until("the standby serves", async || honest.get_result("sound").await.is_ok()).await;
        }
    }
}

#[tokio::test]
async fn variables_and_aliases_do_not_stand_in_for_what_was_typed() {
    let mut cluster = Cluster::start(&[cell(1, ""), tenant(A, "aliases = [\"spoke-old\"]")]).await;
    let client = cluster.client(A).await;
    client.build("action", b"x").await.unwrap();
    assert!(cluster.run(&["tenant", "purge", "spoke-old"]).await.failure().contains("alias"));

    std::fs::write(cluster.scratch().join("stale.key"), "stale").unwrap();
    cluster
        .environment
        .extend([("CELLGATE_TENANT".into(), A.into()), ("CELLGATE_KEY_FILE".into(), "stale.key".into())]);
    cluster.run(&["ls", "--endpoint", &cluster.address("router"), "--key", &client.key]).await.ok();
    cluster.environment.pop();
    assert!(cluster.run(&["invalidate"]).await.failure().contains("without a filter"));
    client.get_result("action").await.unwrap();
    assert!(cluster.run(&["invalidate", "--tenant", A]).await.ok().starts_with("removed 1 "));
}

#[tokio::test]
async fn a_transfer_brings_results_with_their_blobs_and_needs_rights_on_both() {
    let cluster =
        Cluster::start(&[cell(1, ""), cell(2, ""), tenant(A, "cell = 1"), tenant(B, "cell = 2\ncache_gib = 0.002")])
            .await;
    let (a, b, output) = (cluster.client(A).await, cluster.client(B).await, noise(1, 500_000));
    let result = a.build("action", &output).await.unwrap();
    let unrelated = a.write(b"unrelated").await.unwrap();
    let (address, both) = (cluster.address("router"), cluster.key("spoke-aa,spoke-bb").await);
    let transfer = async |more: &[&str]| cluster.run(&[&["transfer", "--tenant", A, "--to", B], more].concat()).await;
    for key in [&a.key, &b.key] {
        assert!(transfer(&["--endpoint", &address, "--key", key]).await.failure().contains("does not cover"));
    }
    assert!(transfer(&["--endpoint", &address, "--key", &both, "--hand-over"]).await.failure().contains("admin"));
    assert!(transfer(&["--endpoint", &address, "--key", &both]).await.ok().starts_with("copied 1 "));
    assert_eq!(
        (a.get_result("action").await.unwrap(), b.get_result("action").await.unwrap()),
        (result.clone(), result)
    );
    b.read(&sha256(&output)).await.unwrap();
    assert_eq!(code(b.read(&unrelated).await), Code::NotFound);

    let mut malformed = Client::result_of(&[]);
    let tree_digest = Some(unrelated.to_reapi());
    malformed.output_directories.push(OutputDirectory { path: "d".into(), tree_digest, ..Default::default() });
    a.put_result("malformed", &malformed).await.unwrap();
    a.build("huge", &text(1, 3 << 20)).await.unwrap();
    assert!(transfer(&["--hand-over"]).await.failure().contains("1 more need a blob that is larger"));
    a.get_result("huge").await.unwrap();
    a.build("huge", b"no longer").await.unwrap();
    assert!(transfer(&["--hand-over"]).await.ok().starts_with("handed over 2 "));
    assert_eq!([code(a.get_result("action").await), code(b.get_result("action").await)], [Code::NotFound, Code::Ok]);
}
