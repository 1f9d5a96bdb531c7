//! Folders that released versions wrote. Each `format-N.tar.zst` is what `fill` left, and is never made again.

use super::*;

const SIZES: [usize; 5] = [100, 10 * KIB, 10 * KIB, 300 * KIB, 66 * KIB];

fn value_key(kind: Kind) -> Key {
    Key { kind, hash: DigestFunction::Blake3.digest(b"action").hash }
}

fn blobs() -> impl Iterator<Item = (DigestFunction, Bytes)> {
    let functions = [DigestFunction::Sha256, DigestFunction::Blake3].into_iter().cycle();
    functions.zip([1, 2, 3, 4, 5].into_iter().zip(SIZES).map(|(seed, size)| data(seed, size)))
}

async fn fill(store: &Store) {
    for name in ["spoke-aa", "spoke-bb"] {
        let tenant = handle(store, &record(name, 0));
        for (function, content) in blobs() {
            tenant.put_blobs(vec![tenant.stage(function, content).await.unwrap()]).await.unwrap();
        }
        for kind in [Kind::Result, Kind::Value, Kind::Asset] {
            let staged = tenant.stage(DigestFunction::Sha256, format!("{name} {kind:?}").into()).await.unwrap();
            tenant.put_value(value_key(kind), staged, Origin::default()).await.unwrap();
        }
    }
}

async fn assert_whole(folder: &Path) {
    let store = open(folder);
    for name in ["spoke-aa", "spoke-bb"] {
        let tenant = handle(&store, &record(name, 0));
        let blobs = blobs().map(|(function, content)| (Key::blob(function.digest(&content).hash), content));
        let values =
            [Kind::Result, Kind::Value, Kind::Asset].map(|kind| (value_key(kind), format!("{name} {kind:?}").into()));
        for (key, content) in blobs.chain(values) {
            assert!(read(&tenant, key, 0, Encoding::Plain).await.unwrap().unwrap() == content, "{name} {key:?}");
        }
        assert_eq!(tenant.list(None, 100).await.unwrap().len(), 8);
    }
    drop(store);
    assert_sound(folder);
}

#[tokio::test]
async fn a_folder_of_each_format_opens_whole() {
    let [today, first] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    fill(&open(today.path())).await;
    assert_whole(today.path()).await;

    let archive = zstd::Decoder::new(&include_bytes!("format-1.tar.zst")[..]).unwrap();
    tar::Archive::new(archive).unpack(first.path()).unwrap();
    assert_whole(first.path()).await;
}
