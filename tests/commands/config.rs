//! The commands that read, judge or change config.toml.

use std::fs;

use tonic::Code;

use super::{A, B, assert_says, json_of, on_another_host};
use crate::support::*;

fn issuer(url: &str, keys: &str, claims: &str) -> String {
    let rule = format!("[[issuers.rules]]\nclaims = {{ {claims} }}\ntenants = [\"{A}\"]\nrights = \"write\"\n");
    format!("[[issuers]]\nurl = \"{url}\"\naudience = \"cache\"\n{keys}\n{rule}")
}

/// With no router or cell, so that nothing asks an issuer.
async fn topology_alone(config: &[String]) -> Cluster {
    let mut cluster = Cluster::new().await;
    cluster.write_config(config);
    cluster.up("topology").await;
    cluster
}

async fn judge(cluster: &mut Cluster, command: &str, config: &[String]) -> String {
    let text = cluster.config_text(config);
    fs::write(cluster.scratch().join("next.toml"), text).unwrap();
    cluster.run(&[command, "next.toml"]).await.ok()
}

#[tokio::test]
async fn a_plan_names_each_key_with_both_values_and_marks_the_risky_ones() {
    let trusted = |claims| issuer("https://id.invalid", "scope_rights = \"none\"", claims);
    let before = [cell(1, ""), tenant(A, "ttl_days = 30"), tenant(B, "anonymous = \"read\""), trusted("sub = \"ci\"")];
    let mut cluster = topology_alone(&before).await;
    assert_eq!(judge(&mut cluster, "plan", &before).await, "nothing changes");

    let after = [
        "[limits]\nidle_secs = 60\n".into(),
        cell(1, "region = \"eu\""),
        tenant(A, "anonymous = \"write\"\nttl_days = 0.5\nweight = 2"),
        tenant(B, ""),
        trusted("sub = \"ci\", team = \"x\""),
    ];
    let may = "may read,write-blobs,write-results,push-assets on spoke-aa";
    let expected = [
        "[limits]: idle_secs: 300 -> 60",
        &format!(
            "issuer https://id.invalid: rule 1: {{ sub = \"ci\" }} {may} -> {{ sub = \"ci\", team = \"x\" }} {may}"
        ),
        "cell 1: region: not set -> \"eu\"",
        "! DROPS DATA: spoke-aa: ttl_days: 30 -> 0.5",
        "! WIDENS ACCESS: spoke-aa: anonymous: \"none\" -> \"write\"",
        "spoke-aa: weight: 1 -> 2",
        "spoke-bb: anonymous: \"read\" -> \"none\"",
    ];
    assert_eq!(judge(&mut cluster, "plan", &after).await, expected.join("\n"));

    cluster.topology_keys = "database = \"postgres://cellgate:hunter2@db.invalid/x\"".into();
    let after = [&before[..3], &[tenant("spoke-cc", "execute = true"), trusted("sub = \"c*\"")]].concat();
    let plan = judge(&mut cluster, "plan", &after).await;
    assert_says(&plan, &["! WIDENS ACCESS: issuer", "! WIDENS ACCESS: spoke-cc: execute", "[topology]: database"]);
    assert!(!plan.contains("hunter2"));
}

#[tokio::test]
async fn check_plan_and_status_warn_of_a_rule_that_anyone_meets_and_of_scopes() {
    let github = |claims| issuer("https://token.actions.githubusercontent.com", "", claims);
    let open = [
        cell(1, ""),
        tenant(A, ""),
        github("ref = \"refs/heads/main\""),
        issuer("https://id.invalid", "", "sub = \"ci\""),
    ];
    let warnings =
        ["lets any repository on GitHub write to spoke-aa", "Scopes bypass the rules of the issuer https://id.invalid"];
    let mut cluster = topology_alone(&open).await;
    for command in ["check", "plan"] {
        assert_says(&judge(&mut cluster, command, &open).await, &warnings);
    }
    assert_says(&cluster.run(&["status"]).await.ok(), &warnings);

    let closed = [
        cell(1, ""),
        tenant(A, ""),
        github("repository = \"acme/app\", ref = \"refs/heads/main\""),
        issuer("https://id.invalid", "scope_rights = \"none\"", "sub = \"ci\""),
    ];
    assert_eq!(judge(&mut cluster, "check", &closed).await, "valid: 1 cell, 1 tenant");
}

#[tokio::test]
async fn tenants_are_managed_from_another_host_and_the_rest_says_why_not() {
    let mut cluster = Cluster::start(&[cell(1, ""), cell(2, ""), tenant(A, "cell = 1 # pinned")]).await;
    let remote = async |arguments: &[&str]| run(on_another_host(&cluster, arguments)).await;
    remote(&["tenant", "add", B, "--cell", "1", "aliases=main,ci"]).await.ok();
    let anonymous = cluster.client_with("main", None);
    assert_eq!(code(anonymous.write(b"x").await), Code::Unauthenticated);
    let set = remote(&["tenant", "set", B, "anonymous=write", "--cache-gib", "0.5"]).await;
    assert_says(&set.stderr, &["anonymous: not set -> \"write\"", "cache_gib: not set -> 0.5"]);
    let digest = anonymous.write(b"x").await.unwrap();
    assert_says(&remote(&["tenant", "set", B, "anonymous=write"]).await.stderr, &["Nothing changed"]);
    assert_says(&remote(&["tenant", "set", B, "cache_gb=1"]).await.failure(), &["did you mean \"cache_gib\""]);
    let mut unset = cluster.command(&["tenant", "set", B, "--unset", "cache_gib"]);
    unset.env("CELLGATE_REGION", "eu");
    assert_eq!(run(unset).await.stderr, "spoke-bb: cache_gib: 0.5 -> not set\n");

    assert_says(&remote(&["tenant", "move", B, "2"]).await.stderr, &["spoke-bb is on cell 2"]);
    assert_says(&remote(&["drain", "2"]).await.stderr, &["can be switched off"]);
    anonymous.read(&digest).await.unwrap();
    remote(&["tenant", "retire", B]).await.ok();
    let listed = json_of(on_another_host(&cluster, &["tenant", "list", "--json"])).await;
    assert_eq!(listed, json_of(cluster.command(&["tenant", "list", "--json"])).await);
    assert_eq!(listed.as_array().unwrap().len(), 1);
    assert_says(&fs::read_to_string(cluster.dir().join("config.toml")).unwrap(), &["# pinned"]);

    for arguments in [&["cert", "issue", "router-eu"][..], &["backup", "b.tar"], &["restore", "b.tar"]] {
        assert_says(&remote(arguments).await.failure(), &["does not work with --topology", "on topology's host"]);
    }
    assert_says(&remote(&["claim", "destroy", "project/7"]).await.failure(), &["there is no such claim"]);

    assert_eq!(remote(&["status", "--check"]).await.ok(), "All is well.");
    cluster.kill("router");
    cluster.until("the router is missed", |status| status.routers.is_empty()).await;
    let check = cluster.run(&["status", "--check"]).await;
    assert!(!check.succeeded && check.stdout.contains("No router is reporting."), "{check:?}");
}

#[tokio::test]
async fn a_session_prefix_may_end_in_a_digit() {
    let prefixed = |id, prefix| cell(id, &format!("session_prefix = \"{prefix}\""));
    let cluster = topology_alone(&[prefixed(1, "cell-2"), prefixed(2, "cell-21"), tenant(A, "")]).await;
    let own_id = cluster.snapshot_of("router").await.cells[&cell_id(2)].ranges[0].maxval;
    for (value, cell) in
        [("cell-2", 1), ("cell-21", 2), ("cell-2:15", 1), ("cell-21:5", 2), (&format!("cell-21{own_id}"), 2)]
    {
        let found = json_of(cluster.command(&["classify", "--type", "session-prefix", "--json", value])).await;
        assert_eq!(found["cell"], cell, "{value}");
    }
}

#[tokio::test]
async fn bazelrc_prints_no_lines_that_cannot_work() {
    let cluster = Cluster::start(&[cell(1, ""), tenant("spoke-elders", "aliases = [\"main\"]")]).await;
    let (router, key) = (cluster.address("router"), cluster.key("main").await);
    for dir in [cluster.dir(), "nowhere".into()] {
        let bazelrc = async |flags: &[&str]| {
            cluster.run(&[&["bazelrc", "--endpoint", &router, "--dir", dir.to_str().unwrap()], flags].concat()).await
        };
        assert_says(&bazelrc(&["--tenant", "elders"]).await.failure(), &["did you mean \"spoke-elders\""]);
        assert_says(&bazelrc(&["--tenant", "main", "--with-key", ""]).await.failure(), &["--with-key is empty"]);
        assert_says(&bazelrc(&["--tenant", "main", "--with-key", &key[4..20]]).await.failure(), &["a key's id"]);
        assert_says(&bazelrc(&["--tenant", "main", "--with-key", &key]).await.ok(), &["instance_name=main"]);
        bazelrc(&["--tenant", "elders", "--unchecked"]).await.ok();
    }
    let mistyped = cluster.run(&["bazelrc", "--endpoint", &router, "--tenant", "spoke-elder"]).await;
    assert_says(&mistyped.failure(), &["did you mean \"spoke-elders\""]);
}
