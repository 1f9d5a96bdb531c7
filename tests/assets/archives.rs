//! Archives, as the usual programs make them.

use std::{
    fs,
    os::unix::fs::{FileExt, PermissionsExt, symlink},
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
async fn whatever_the_usual_programs_write_is_unpacked() {
    let origin = Origin::start();
    let (cluster, client) = start(&allow(&[&origin])).await;
    let folder = cluster.scratch();
    make_package(folder);
    fs::write(folder.join("pkg").join("längé ".repeat(20)), "long").unwrap();
    let holes = fs::File::create(folder.join("pkg/holes")).unwrap();
    holes.set_len(300_000).and_then(|()| holes.write_all_at(b"data", 100_000)).unwrap();
    let unpack = async |name: &str, script: &str| {
        let url =
            origin.file(&format!("/{name}"), pack(folder, "sh", &["-c", &format!("export LC_ALL=C.UTF-8; {script}")]));
        ask(&[&url]).directory(&client).await
    };
    let expected = unpack("plain", "tar -cf archive pkg").await.digest();
    tools::program("bsdtar");
    let mut wrong = Vec::new();
    for (at, script) in [
        "tar -cjf archive pkg",
        "tar --lzma -cf archive pkg",
        "tar --zstd -cf archive pkg",
        "tar -cz pkg >archive; head -c 10001 /dev/zero >>archive",
        "tar -c pkg | split -b 2000 --filter=gzip >archive",
        "tar -c pkg | split -b 2000 --filter=bzip2 >archive",
        "tar -c pkg | split -b 2000 --filter=zstd >archive",
        "tar --format=oldgnu --sparse -cf archive pkg",
        "tar --format=posix --sparse -cf archive pkg",
        "tar --format=posix --sparse-version=0.0 -cf archive pkg",
        "tar --format=posix --sparse-version=0.1 -cf archive pkg",
        "tar --listed-incremental=snapshot -cf archive pkg",
        "tar -b 2048 -czf archive pkg",
        "bsdtar -cf archive pkg",
        "bsdtar -czf - pkg | cat >archive",
        "bsdtar -cjf - pkg | cat >archive",
        "bsdtar -cJf - pkg | cat >archive",
        "bsdtar --lzma -cf - pkg | cat >archive",
        "bsdtar --zstd -cf - pkg | cat >archive",
        "bsdtar --format=zip -cf - pkg | cat >archive",
        "zip -qry0 archive pkg",
        "zip -qry -fz archive pkg",
        "zip -qry -Z bzip2 archive pkg",
        "zip -qry plain.zip pkg; cat /bin/true plain.zip >archive; rm plain.zip",
    ]
    .into_iter()
    .enumerate()
    {
        let answer = unpack(&at.to_string(), script).await;
        if answer.code != Code::Ok || answer.digest() != expected {
            wrong.push((script, answer.message));
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
    let oldest = unpack("v7", "tar --format=v7 -cf archive pkg/readme").await;
    assert_eq!(read_tree(&client, oldest.digest()).await, ["pkg/", "pkg/readme: read me"]);
    assert_eq!(unpack("empty", "tar -cf archive -T /dev/null").await.digest().size, 0);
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
