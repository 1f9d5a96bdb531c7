use std::io::Write;

use tar::EntryType::{self, Char, Link, Regular, Symlink};

use super::{tree::*, *};
use crate::Scratch;

/// Each entry is a type, a path, and a file's content or a link's target. Names go in unchecked.
fn tar_of(entries: &[(EntryType, &str, &str)]) -> Vec<u8> {
    let mut builder = tar::Builder::new(Vec::new());
    for (kind, path, text) in entries {
        let (content, target) = if *kind == Regular { (*text, "") } else { ("", *text) };
        let mut header = tar::Header::new_gnu();
        header.as_old_mut().name[..path.len()].copy_from_slice(path.as_bytes());
        header.as_old_mut().linkname[..target.len()].copy_from_slice(target.as_bytes());
        header.set_entry_type(*kind);
        header.set_mode(0o644);
        header.set_size(content.len() as u64);
        header.set_cksum();
        builder.append(&header, content.as_bytes()).unwrap();
    }
    builder.into_inner().unwrap()
}

fn gzip(data: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(data).unwrap();
    encoder.finish().unwrap()
}

async fn unpack(archive: &[u8]) -> Result<Unpacked, Refusal> {
    let folder = tempfile::tempdir().unwrap();
    let mut file = Scratch { folder: folder.path().into(), max_bytes: 4 * MIB }.file()?;
    file.push(archive).await?;
    Unpacking { function: DigestFunction::Sha256, directory: Subdirectory::default(), links: Links::Inside }
        .run(file)
        .await
}

async fn assert_refused(archive: &[u8], words: &str) {
    let message = unpack(archive).await.err().unwrap_or_else(|| panic!("expected {words:?}")).message;
    assert!(message.contains(words), "expected {words:?} in {message:?}");
}

#[tokio::test]
async fn equal_files_are_kept_once_and_read_back() {
    let entries = [
        (Regular, "empty", ""),
        (Regular, "./a", "one"),
        (Regular, "b", "one"),
        (Link, "c", "a"),
        (Regular, "d/e", "two"),
    ];
    let unpacked = unpack(&tar_of(&entries)).await.unwrap();
    assert_eq!((unpacked.files.len(), unpacked.directories.len(), unpacked.contents.size()), (3, 2, 6));
    for (digest, mut range) in unpacked.files {
        let content = unpacked.contents.read(&mut range).await.unwrap().unwrap_or_default();
        assert_eq!(DigestFunction::Sha256.digest(&content), digest);
    }
}

#[tokio::test]
async fn nothing_escapes() {
    for entries in [
        &[(Regular, "../x", "")][..],
        &[(Regular, "a/../../x", "")],
        &[(Regular, "/x", "")],
        &[(Link, "a", "../x")],
        &[(Symlink, "a", "/x")],
        &[(Symlink, "a/b", "../../x")],
        &[(Symlink, "a", "missing/../../x")],
        &[(Symlink, "a", "."), (Symlink, "b", "a/..")],
        &[(Symlink, "a", "b"), (Regular, "a/x", "")],
    ] {
        assert_refused(&tar_of(entries), "escapes").await;
    }
    let inside = [(Regular, "a/x", ""), (Symlink, "b/up", ".."), (Symlink, "b/c", "../a/../b/up/a/x")];
    assert!(unpack(&tar_of(&inside)).await.is_ok());

    let mut zip = zip::ZipWriter::new(std::io::Cursor::new(Vec::new()));
    zip.start_file("..\\x", zip::write::SimpleFileOptions::default()).unwrap();
    assert_refused(zip.finish().unwrap().get_ref(), "escapes").await;
}

#[tokio::test]
async fn what_is_no_sound_archive_says_so() {
    let sound = tar_of(&[(Regular, "a", &"x".repeat(2000))]);
    let mut bad_checksum = gzip(&sound);
    let at = bad_checksum.len() - 6;
    bad_checksum[at] ^= 1;
    assert_refused(b"<html>", "not an archive").await;
    assert_refused(b"", "not an archive").await;
    assert_refused(&sound[..1000], "stated size").await;
    assert_refused(&bad_checksum, "cannot be read").await;
    assert_refused(b"PK\x03\x04 and no more", "cannot be read").await;
    assert_refused(&tar_of(&[(Char, "null", "")]), "special file").await;
    assert_refused(&tar_of(&[(Regular, "a/b", ""), (Regular, "a", "")]), "both a directory and a file").await;
}

#[tokio::test]
async fn sizes_are_bounded() {
    let large = "x".repeat(5 * MIB as usize);
    assert_refused(large.as_bytes(), "the archive is larger").await;
    assert_refused(&gzip(&tar_of(&[(Regular, "a", &large)])), "the unpacked archive is larger").await;

    let mut long_name = tar::Builder::new(Vec::new());
    let mut header = tar::Header::new_gnu();
    header.set_size(0);
    long_name.append_data(&mut header, &large[..2 * MIB as usize], &[][..]).unwrap();
    assert_refused(&long_name.into_inner().unwrap(), "headers").await;
}

#[test]
fn depth_and_count_are_bounded() {
    let mut tree = Tree::default();
    tree.add_directory(&"d/".repeat(MAX_DEPTH)).unwrap();
    assert!(tree.add_directory(&"d/".repeat(MAX_DEPTH + 1)).unwrap_err().message.contains("depth"));
    for _ in MAX_DEPTH..MAX_ENTRIES {
        tree.count(0).unwrap();
    }
    assert!(tree.add("one-more", Node::Link("d".into())).unwrap_err().message.contains("entries"));
}
