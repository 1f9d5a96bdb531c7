//! `cellgate fetch`

use std::{fs, os::unix::fs::PermissionsExt, path::Path};

use serde_json::Value;

use super::{
    Origin, allow,
    archives::{make_package, pack},
    asking::{ask, sri, tree_around},
    git::Repository,
    start,
};
use crate::support::sha256;

#[tokio::test]
async fn it_fetches_files_archives_and_branches() {
    let origin = Origin::start();
    let (mut cluster, client) = start(&allow(&[&origin])).await;
    cluster
        .environment
        .extend([("CELLGATE_KEY".into(), client.key.clone()), ("CELLGATE_ENDPOINT".into(), cluster.url(""))]);
    let fetch = async |arguments: &[&str]| cluster.run(&[&["fetch"], arguments].concat()).await;
    let at = |path: &str| cluster.scratch().join(path);

    let url = origin.file("/file", "file");
    let printed = fetch(&[&origin.url("/absent"), &url, "--header", "X-Key: a", "-o", "saved"]).await.ok();
    assert_eq!((printed, fs::read(at("saved")).unwrap()), (sha256(b"file").to_string(), b"file".into()));
    assert_eq!(origin.requests()[1].1["x-key"], "a");
    origin.file("/file", "changed");
    assert_eq!(fetch(&[&url, "--max-age", "1h", "--timeout", "1m"]).await.ok(), sha256(b"file").to_string());
    assert_eq!(fetch(&[&url, "--max-age", "0.001s"]).await.ok(), sha256(b"changed").to_string());
    assert!(fetch(&[&url, "--checksum", &sri(b"other")]).await.failure().contains("checksum mismatch"));
    assert!(fetch(&[&url, "--qualifier", "colour=red"]).await.failure().contains("colour"));

    make_package(cluster.scratch());
    let url = origin.file("/pkg.tgz", pack(cluster.scratch(), "tar", &["-czf", "archive", "pkg"]));
    assert!(fetch(&[&url, "--directory", "pkg", "--blake3", "-o", "tree"]).await.ok().starts_with("blake3:"));
    assert_eq!(fs::read_link(at("tree/bin/link")).unwrap(), Path::new("../readme"));
    assert_eq!(fs::read(at("tree/bin/link")).unwrap(), b"read me");
    let is_executable = |path| at(path).metadata().unwrap().permissions().mode() & 0o100 != 0;
    assert!(is_executable("tree/bin/run") && !is_executable("tree/readme") && at("tree/empty").is_dir());
    assert!(fetch(&[&url, "--unpack", "-o", "tree"]).await.failure().contains("exists"));

    let commit = Repository::new(cluster.scratch(), &origin).commit("file", "one");
    let answer = fetch(&[&origin.url("/git/repo"), "--branch", "HEAD", "--json"]).await.ok();
    assert_eq!(serde_json::from_str::<Value>(&answer).unwrap()["qualifiers"]["vcs.commit"], commit);
    fetch(&[&origin.url("/git/repo"), "--commit", &commit, "-o", "checkout"]).await.ok();
    assert_eq!(fs::read(at("checkout/file")).unwrap(), b"one");

    let root = tree_around(&client, "../../outside", sha256(b"file")).await;
    ask(&["pushed"]).push_directory(&client, root).await.unwrap();
    assert!(fetch(&["pushed", "--unpack", "-o", "unsafe"]).await.failure().contains("holds the name"));
    assert!(!at("outside").exists() && !at("unsafe").exists());
}
