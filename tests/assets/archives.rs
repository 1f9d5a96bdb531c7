//! Archives, as the usual programs make them.

use std::{
    fs,
    os::unix::fs::{PermissionsExt, symlink},
    path::Path,
    process::Command,
};

use tonic::Code;

use super::{
    Origin, allow,
    asking::{ask, read_tree, sri},
    listed, start,
};
use crate::support::{text, tools};

pub const PACKAGE: [&str; 7] = [
    "pkg/",
    "pkg/bin/",
    "pkg/bin/link -> ../readme",
    "pkg/bin/run*: run",
    "pkg/empty/",
    "pkg/readme: read me",
    "pkg/same: read me",
];

pub fn make_package(folder: &Path) {
    let path = |name| folder.join("pkg").join(name);
    fs::create_dir_all(path("bin")).and_then(|()| fs::create_dir(path("empty"))).unwrap();
    fs::write(path("readme"), "read me").and_then(|()| fs::write(path("bin/run"), "run")).unwrap();
    fs::set_permissions(path("bin/run"), fs::Permissions::from_mode(0o755)).unwrap();
    symlink("../readme", path("bin/link")).and_then(|()| fs::hard_link(path("readme"), path("same"))).unwrap();
}

/// Runs a program that writes the file `archive`.
pub fn pack(folder: &Path, program: &str, arguments: &[&str]) -> Vec<u8> {
    assert!(Command::new(tools::program(program)).args(arguments).current_dir(folder).status().unwrap().success());
    let path = ["archive", "archive.zip"].map(|name| folder.join(name)).into_iter().find(|path| path.exists()).unwrap();
    let archive = fs::read(&path).unwrap();
    fs::remove_file(path).unwrap();
    archive
}

#[tokio::test]
async fn every_format_unpacks_to_the_same_tree() {
    let origin = Origin::start();
    let (cluster, client) = start(&allow(&[&origin])).await;
    let folder = cluster.scratch();
    make_package(folder);
    let plain = pack(folder, "tar", &["--format=pax", "-cf", "archive", "./pkg"]);
    let archives = [
        zstd::encode_all(&plain[..], 3).unwrap(),
        plain,
        pack(folder, "tar", &["-czf", "archive", "pkg"]),
        pack(folder, "tar", &["-cJf", "archive", "pkg"]),
        pack(folder, "zip", &["-qry", "archive", "pkg"]),
    ];
    for (at, archive) in archives.into_iter().enumerate() {
        let url = origin.file(&format!("/{at}"), archive.clone());
        let part = ask(&[&url]).with("directory", "pkg/bin").directory(&client).await;
        assert_eq!(read_tree(&client, part.digest()).await, ["link -> ../readme", "run*: run"]);
        // That part is no answer to a request for the whole.
        assert_eq!(read_tree(&client, ask(&[&url]).directory(&client).await.digest()).await, PACKAGE);
        let checked = ask(&[&url]).with("checksum.sri", &sri(&archive)).blake3();
        assert_eq!(read_tree(&client, checked.directory(&client).await.digest()).await, PACKAGE);
    }
    assert_eq!(origin.count(), 15);
    assert_eq!(ask(&[&origin.url("/0")]).with("directory", "pkg/bin").directory(&client).await.code, Code::Ok);

    let held = pack(folder, "tar", &["-cf", "archive", "pkg/readme"]);
    client.write(&held).await.unwrap();
    let answer = ask(&[&origin.url("/absent")]).with("checksum.sri", &sri(&held)).directory(&client).await;
    assert_eq!(read_tree(&client, answer.digest()).await, ["pkg/", "pkg/readme: read me"]);
    assert_eq!(origin.count(), 15);
}

#[tokio::test]
async fn many_files_and_large_ones_all_arrive() {
    let origin = Origin::start();
    let (cluster, client) = start(&allow(&[&origin])).await;
    let folder = cluster.scratch().join("pkg");
    fs::create_dir(&folder).unwrap();
    for (seed, size) in (0..600).map(|seed| (seed, if seed == 0 { 3 << 20 } else { 100 })) {
        fs::write(folder.join(seed.to_string()), text(seed, size)).unwrap();
    }
    let url = origin.file("/pkg", pack(cluster.scratch(), "tar", &["-czf", "archive", "pkg"]));
    assert_eq!(read_tree(&client, ask(&[&url]).directory(&client).await.digest()).await.len(), 601);
}

#[tokio::test]
async fn a_bad_archive_stores_nothing_and_says_why() {
    let origin = Origin::start();
    let (cluster, client) = start(&format!("cache_gib = 0.002\n{}", allow(&[&origin]))).await;
    let folder = cluster.scratch();
    make_package(folder);
    fs::write(folder.join("last"), "x").and_then(|()| fs::write(folder.join("large"), text(1, 4 << 20))).unwrap();
    fs::File::create(folder.join("holes")).unwrap().set_len(64 << 20).unwrap();
    let renamed =
        |name: &str| pack(folder, "tar", &["-czPf", "archive", &format!("--transform=s,^last,{name},"), "pkg", "last"]);
    for (archive, code, words) in [
        (renamed("../last"), Code::Aborted, "\"../last\" escapes"),
        (renamed("pkg/bin/link/last"), Code::Aborted, "through a symbolic link"),
        (renamed(&"d/".repeat(101)), Code::ResourceExhausted, "depth limit"),
        (
            pack(folder, "tar", &["-czf", "archive", "pkg", "large"]),
            Code::ResourceExhausted,
            "unpacked archive is larger",
        ),
        (
            pack(folder, "tar", &["--sparse", "--format=posix", "-cf", "archive", "holes"]),
            Code::ResourceExhausted,
            "unpacked archive is larger",
        ),
        (b"<html>".into(), Code::Aborted, "not an archive"),
    ] {
        ask(&[&origin.file("/bad", archive)]).directory(&client).await.assert_origin_failed(code, words);
    }
    let sound = || ask(&[&origin.file("/sound", renamed("last"))]);
    sound().with("checksum.sri", &sri(b"x")).directory(&client).await.assert_origin_failed(Code::Aborted, "mismatch");
    sound().with("directory", "absent").directory(&client).await.assert_origin_failed(Code::NotFound, "\"absent\"");
    sound().with("directory", "../x").directory(&client).await.assert_refused(Code::InvalidArgument, "relative path");
    sound()
        .with("resource_type", "application/x-svn")
        .directory(&client)
        .await
        .assert_refused(Code::InvalidArgument, "x-svn");
    assert_eq!((listed(&cluster, "blobs").await.len(), listed(&cluster, "assets").await.len()), (0, 0));
}
