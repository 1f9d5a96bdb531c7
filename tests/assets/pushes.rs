//! Pushing, and which fetch finds what.

use std::time::{Duration, SystemTime};

use futures_util::future::join_all;
use serde_json::json;
use tonic::Code;

use super::{
    ALPHA, BETA,
    asking::{ask, read_tree, sri, tree_around},
    reader, start,
};
use crate::support::{code, sha256, until};

const HOUR: Duration = Duration::from_secs(3600);

#[tokio::test]
async fn a_fetch_matches_any_uri_and_some_of_the_qualifiers() {
    let (cluster, client) = start("").await;
    let (old, new) = (client.write(b"old").await.unwrap(), client.write(b"new").await.unwrap());
    let on_main = || ask(&["urn:example:repo", "no-scheme/repo"]).with("vcs.branch", "main");
    on_main().with("vcs.commit", "1").push_blob(&client, old).await.unwrap();
    let between = SystemTime::now();
    on_main().with("vcs.commit", "2").with("http_header:Key", "secret").push_blob(&client, new).await.unwrap();

    let tracked = ask(&["urn:example:other", "no-scheme/repo"]).with("vcs.branch", "main").blob(&client).await;
    assert_eq!((tracked.digest(), tracked.response.uri.as_str()), (new, "no-scheme/repo"));
    assert_eq!(tracked.qualifiers(), [("vcs.branch", "main"), ("vcs.commit", "2")].into());
    let repo = || ask(&["urn:example:repo"]);
    assert_eq!(repo().blob(&client).await.digest(), new);
    assert_eq!(repo().with("vcs.commit", "1").blob(&client).await.digest(), old);
    assert_eq!(repo().with("vcs.commit", "1").with("vcs.branch", "main").blob(&client).await.digest(), old);
    assert_eq!(repo().since(between).blob(&client).await.digest(), new);

    repo().with("vcs.commit", "1").since(between).blob(&client).await.assert_miss();
    repo().with("vcs.branch", "other").blob(&client).await.assert_miss();
    on_main().with("more", "x").blob(&client).await.assert_miss();
    repo().directory(&client).await.assert_miss();
    repo().blake3().blob(&client).await.assert_miss();

    // Across URIs too, the newest wins.
    ask(&["urn:example:mirror"]).push_blob(&client, old).await.unwrap();
    assert_eq!(ask(&["urn:example:repo", "urn:example:mirror"]).blob(&client).await.digest(), old);
    let record = json!({"rpc": "PushBlob", "instance_name": ALPHA, "uri": "urn:example:mirror", "result": "ok"});
    assert_eq!(cluster.audit_record("cell-1", record).await["digests"], json!([old.hash.to_string()]));
}

#[tokio::test]
async fn every_commit_stays_fetchable_however_many_there_are() {
    let (_cluster, client) = start("").await;
    let push = async |commit: usize| {
        let (commit, repo) = (commit.to_string(), ask(&["repo"]).with("vcs.branch", "main"));
        let digest = client.write(commit.as_bytes()).await.unwrap();
        repo.with("vcs.commit", &commit).push_blob(&client, digest).await.unwrap();
    };
    join_all((0..150).map(push)).await;
    push(150).await;
    for commit in (0..=150).map(|commit| commit.to_string()) {
        assert_eq!(ask(&["repo"]).with("vcs.commit", &commit).blob(&client).await.digest(), sha256(commit.as_bytes()));
    }
    assert_eq!(ask(&["repo"]).with("vcs.branch", "main").blob(&client).await.qualifiers()["vcs.commit"], "150");
}

#[tokio::test]
async fn simultaneous_pushes_all_reach_the_index() {
    let (_cluster, client) = start("").await;
    let digest = client.write(b"x").await.unwrap();
    // Each of these two qualifiers is shared with other pushes, so no list has only one writer.
    let cell = |at: usize| ask(&["grid"]).with("row", &(at / 6).to_string()).with("column", &(at % 6).to_string());
    join_all((0..36).map(async |at| cell(at).with("id", &at.to_string()).push_blob(&client, digest).await.unwrap()))
        .await;
    for at in 0..36 {
        assert_eq!(cell(at).blob(&client).await.qualifiers()["id"], at.to_string());
    }
}

#[tokio::test]
async fn an_asset_ends_when_it_expires() {
    let (_cluster, client) = start("").await;
    let (digest, now) = (client.write(b"x").await.unwrap(), SystemTime::now());
    ask(&["later"]).expiring(now + HOUR).push_blob(&client, digest).await.unwrap();
    ask(&["past"]).expiring(SystemTime::UNIX_EPOCH).push_blob(&client, digest).await.unwrap();
    let end = now + Duration::from_millis(500);
    ask(&["soon"]).expiring(end).push_blob(&client, digest).await.unwrap();

    ask(&["past"]).blob(&client).await.assert_miss();
    until("it expires", async || ask(&["soon"]).blob(&client).await.code == Code::NotFound).await;
    assert!(SystemTime::now() >= end);
    let expires_at = ask(&["later"]).blob(&client).await.response.expires_at.unwrap();
    assert_eq!(expires_at.seconds as u64, (now + HOUR).duration_since(SystemTime::UNIX_EPOCH).unwrap().as_secs());
}

#[tokio::test]
async fn a_push_needs_its_content_and_stays_behind_the_wall() {
    let (cluster, client) = start("").await;
    let (beta, reader) = (cluster.client(BETA).await, reader(&cluster).await);
    let (file, named) = (sha256(b"content"), ask(&["urn:example:a"]));
    let root = tree_around(&client, "file", file).await;
    assert_eq!(code(named.push_directory(&client, root).await), Code::NotFound);
    assert_eq!(code(named.clone().referencing(&[file], &[]).push_blob(&client, root).await), Code::NotFound);
    named.blob(&client).await.assert_miss();

    client.write(b"content").await.unwrap();
    named.push_directory(&client, root).await.unwrap();
    // As BuildStream does for a build tree that it did not keep.
    named.clone().referencing(&[], &[root, sha256(b"never sent")]).push_blob(&client, file).await.unwrap();
    assert_eq!(named.blob(&reader).await.digest(), file);
    assert_eq!(read_tree(&reader, named.directory(&reader).await.digest()).await, ["inner/", "inner/file: content"]);
    assert_eq!(code(named.push_blob(&reader, file).await), Code::PermissionDenied);

    named.blob(&beta).await.assert_miss();
    named.directory(&beta).await.assert_miss();
    named.clone().with("checksum.sri", &sri(b"content")).blob(&beta).await.assert_miss();
    assert_eq!(code(named.push_blob(&beta, file).await), Code::NotFound);
    assert_eq!(named.blob(&beta.on(ALPHA)).await.code, Code::PermissionDenied);
}

#[tokio::test]
async fn malformed_requests_are_invalid() {
    let (_cluster, client) = start("").await;
    let digest = client.write(b"x").await.unwrap();
    for (request, words) in [
        (ask(&[]), "URIs"),
        (ask(&["a"; 65]), "URIs"),
        (ask(&[""]), "a URI must have"),
        (ask(&["a"]).with("q", "1").with("q", "2"), "\"q\" is given twice"),
        (ask(&["a"]).with("q", &"x".repeat(70_000)), "bytes together"),
        ((0..33).fold(ask(&["a"]), |request, at| request.with(&at.to_string(), "")), "32 qualifiers"),
    ] {
        request.blob(&client).await.assert_refused(Code::InvalidArgument, words);
        request.directory(&client).await.assert_refused(Code::InvalidArgument, words);
        assert_eq!(code(request.push_blob(&client, digest).await), Code::InvalidArgument);
        assert_eq!(code(request.push_directory(&client, digest).await), Code::InvalidArgument);
    }
    assert_eq!(code(ask(&["a"]).push_directory(&client, digest).await), Code::InvalidArgument);
    assert_eq!(
        code(ask(&["a"]).with("checksum.sri", &sri(b"y")).push_blob(&client, digest).await),
        Code::InvalidArgument
    );
}
