//! The store through its public face, on real folders.

mod damage;
mod eviction;
mod formats;
mod model;
mod sharing;

use std::{
    fs,
    path::Path,
    time::{Duration, Instant},
};

use bytes::Bytes;
use cellgate_model::{
    CellId, EvictionPolicy, Generation, Placement, Rights, Timestamp,
    token::{Claims, Principal, Secret},
};
use cellgate_proto::{Digest, DigestFunction};

use super::*;

const KIB: usize = 1024;

fn cell(number: u32) -> CellId {
    CellId::new(number).unwrap()
}

fn open(path: &Path) -> Store {
    open_with(path, 200 * MIB)
}

fn open_with(path: &Path, memory_bytes: u64) -> Store {
    Store::open(Folder::claim(path, cell(1), "id").unwrap().into(), None, memory_bytes).unwrap()
}

fn record(name: &str, budget_kib: usize) -> Tenant {
    let budget_bytes = (budget_kib > 0).then_some((budget_kib * KIB) as u64);
    Tenant { budget_bytes, ..Tenant::new(name.parse().unwrap()) }
}

fn handle(store: &Store, record: &Tenant) -> TenantStore {
    let key = Secret::from_bytes(&[1; 32]).unwrap();
    let claims = Claims {
        cell: cell(1),
        epoch: 1,
        tenant: record.name.clone(),
        generation: record.placement.generation,
        account: "ci".parse().unwrap(),
        rights: Rights::USUAL,
        expires_at: None,
        credential_ids: Vec::new(),
        principal: Principal::Client,
    };
    let token = Verified::check(claims.sign(&key).as_bytes(), cell(1), Timestamp::now(), |_| Some(key.clone()));
    store.tenant(&token.unwrap(), record)
}

/// Bytes that compress if the seed is even.
fn data(seed: u64, length: usize) -> Bytes {
    let words = (0u64..).map(|at| xxhash_rust::xxh3::xxh3_64_with_seed(&(at / (8 - seed % 2 * 7)).to_le_bytes(), seed));
    words.flat_map(u64::to_le_bytes).take(length).collect()
}

async fn put(tenant: &TenantStore, data: &Bytes) -> Digest {
    let staged = tenant.stage(DigestFunction::Sha256, data.clone()).await.unwrap();
    let digest = staged.digest();
    tenant.put_blobs(vec![staged]).await.unwrap();
    digest
}

/// Blobs of a few bytes, each of which is charged 128.
async fn put_tiny(tenant: &TenantStore, numbers: std::ops::Range<u64>) -> Vec<Digest> {
    let mut blobs = Vec::new();
    for number in numbers {
        blobs.push(tenant.stage(DigestFunction::Sha256, number.to_string().into()).await.unwrap());
    }
    let digests = blobs.iter().map(Staged::digest).collect();
    tenant.put_blobs(blobs).await.unwrap();
    digests
}

fn keys_of(digests: &[Digest]) -> Vec<Key> {
    digests.iter().map(|digest| Key::blob(digest.hash)).collect()
}

async fn has(tenant: &TenantStore, digest: &Digest, touch: Touch) -> bool {
    tenant.find_one(Key::blob(digest.hash), touch).await.unwrap().is_some()
}

async fn read(tenant: &TenantStore, key: Key, from: u64, encoding: Encoding) -> Result<Option<Vec<u8>>> {
    let Some(found) = tenant.find_one(key, Touch::Use).await? else { return Ok(None) };
    let mut reader = tenant.read(&found, from.min(found.size)..found.size, encoding).await?.unwrap();
    let mut bytes = Vec::new();
    while let Some(piece) = reader.next().await? {
        bytes.extend_from_slice(&piece);
    }
    Ok(Some(if encoding == Encoding::Zstd { zstd::decode_all(bytes.as_slice()).unwrap() } else { bytes }))
}

fn wait_until(what: &str, condition: impl Fn() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < Duration::from_secs(20), "never happened: {what}");
        std::thread::sleep(Duration::from_millis(1));
    }
}

/// Times are kept to the millisecond, so steps whose order matters must not share one.
fn next_millisecond() {
    let now = cellgate_model::time::now();
    wait_until("the clock moves", || cellgate_model::time::now() > now);
}

fn assert_sound(path: &Path) -> fsck::Report {
    let report = fsck::check(&Folder::open(path).unwrap(), false, &mut |_, _| {}).unwrap();
    assert_eq!(report.faults, [""; 0]);
    report
}

#[tokio::test]
async fn evicted_content_leaves_memory_too() {
    for length in [10 * KIB, 600 * KIB] {
        let folder = tempfile::tempdir().unwrap();
        let store = open(folder.path());
        let tenant = handle(&store, &record("spoke-aa", length / KIB));
        let key = Key::blob(put(&tenant, &data(2, length)).await.hash);
        for encoding in [Encoding::Plain, Encoding::Zstd] {
            read(&tenant, key, 0, encoding).await.unwrap().unwrap();
        }
        assert!(store.shared.memory.used_bytes() >= length as u64);
        put(&tenant, &data(4, length)).await;
        assert_eq!(store.shared.memory.used_bytes(), 0);
    }
}

#[tokio::test]
async fn a_full_cell_takes_from_whoever_has_most() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(folder.path());
    store.configure(Some(1000 * KIB as u64), [].into_iter());
    let (quiet, noisy) = (handle(&store, &record("spoke-quiet", 0)), handle(&store, &record("spoke-noisy", 0)));
    let kept = put(&quiet, &data(1, 300 * KIB)).await;
    for seed in 1..40 {
        put(&noisy, &data(seed * 2 + 1, 100 * KIB)).await;
        assert!(store.disk().stored_bytes <= 1000 * KIB as u64);
    }
    assert!(has(&quiet, &kept, Touch::None).await);
    assert_eq!(noisy.used_bytes(), 600 * KIB as u64);
}

#[tokio::test]
async fn an_unfinished_upload_takes_nothing_from_a_smaller_tenant() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(folder.path());
    store.configure(Some(4000 * KIB as u64), [].into_iter());
    let (quiet, noisy) = (handle(&store, &record("spoke-quiet", 0)), handle(&store, &record("spoke-noisy", 0)));
    let kept = put(&quiet, &data(1, 1000 * KIB)).await;
    let unfinished = noisy.stage(DigestFunction::Sha256, data(3, 3900 * KIB)).await.unwrap();
    noisy.settle().await.unwrap();
    assert!(has(&quiet, &kept, Touch::None).await);
    noisy.put_blobs(vec![unfinished]).await.unwrap();
    assert!(store.disk().stored_bytes <= 4000 * KIB as u64);
}

#[tokio::test]
async fn under_no_policy_does_an_upload_evict_the_one_before_it() {
    for policy in [EvictionPolicy::Lru, EvictionPolicy::Lfu, EvictionPolicy::Fifo] {
        let folder = tempfile::tempdir().unwrap();
        let store = open(folder.path());
        let tenant = handle(&store, &Tenant { eviction_policy: policy, ..record("spoke-aa", 50) });
        for seed in 0..5 {
            assert!(has(&tenant, &put(&tenant, &data(seed, 10 * KIB)).await, Touch::Use).await);
            next_millisecond();
        }
        let mut latest = Vec::new();
        for seed in [0, 7, 8, 9] {
            latest.push(put(&tenant, &data(seed, 10 * KIB)).await);
            next_millisecond();
        }
        for digest in &latest {
            assert!(has(&tenant, digest, Touch::None).await, "{policy:?}");
        }
    }
}

#[tokio::test]
async fn an_unused_entry_expires_and_frees_its_file() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(folder.path());
    let tenant = handle(&store, &record("spoke-aa", 0));
    let (unused, leased) = (put(&tenant, &data(1, 100 * KIB)).await, put(&tenant, &data(2, KIB)).await);
    assert!(has(&tenant, &leased, Touch::Lease).await);
    store.configure(None, [&Tenant { ttl: Some(Duration::from_millis(1)), ..record("spoke-aa", 0) }].into_iter());
    wait_until("the file goes", || !store.folder().content_path(&unused.hash).exists());
    assert!(!has(&tenant, &unused, Touch::None).await && has(&tenant, &leased, Touch::None).await);
}

#[tokio::test]
async fn any_damaged_byte_fails_the_read_until_an_upload_heals_it() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(folder.path());
    let (tenant, other) = (handle(&store, &record("spoke-aa", 0)), handle(&store, &record("spoke-bb", 0)));
    for (seed, encoding) in [(0, Encoding::Zstd), (1, Encoding::Plain)] {
        let content = data(seed, 600 * KIB);
        let digest = put(&other, &content).await;
        let path = store.folder().content_path(&digest.hash);
        let sound = fs::read(&path).unwrap();
        let flipped = [0, sound.len() / 2, sound.len() - 30, sound.len() - 8, sound.len() - 1].map(|at| {
            let mut bytes = sound.clone();
            bytes[at] ^= 1;
            bytes
        });
        for damaged in flipped.into_iter().chain([sound[..100].to_vec(), Vec::new()]) {
            put(&tenant, &content).await;
            assert!(read(&tenant, Key::blob(digest.hash), 0, encoding).await.unwrap().unwrap() == content);
            fs::write(&path, damaged).unwrap();
            assert!(matches!(read(&tenant, Key::blob(digest.hash), 0, encoding).await, Err(Error::Damaged)));
            assert!(!has(&tenant, &digest, Touch::None).await && !has(&other, &digest, Touch::None).await);
        }
    }
}

#[tokio::test]
async fn a_file_that_cannot_be_read_counts_as_damaged() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(folder.path());
    let tenant = handle(&store, &record("spoke-aa", 0));
    let digest = put(&tenant, &data(1, 100 * KIB)).await;
    // Like a file on a failing disk, a folder opens and then fails each read.
    let path = store.folder().content_path(&digest.hash);
    fs::remove_file(&path).and_then(|()| fs::create_dir(&path)).unwrap();
    assert!(matches!(read(&tenant, Key::blob(digest.hash), 0, Encoding::Plain).await, Err(Error::Damaged)));
    assert!(!has(&tenant, &digest, Touch::None).await);
}

#[tokio::test]
async fn a_copy_neither_overwrites_a_newer_value_nor_revives_a_removed_one() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(folder.path());
    let in_generation = |generation| Tenant {
        placement: Placement { generation: Generation(generation), ..Placement::default() },
        ..record("spoke-aa", 0)
    };
    let (old_owner, new_owner) = (handle(&store, &in_generation(1)), handle(&store, &in_generation(2)));
    let key = Key { kind: Kind::Result, hash: DigestFunction::Sha256.digest(b"action").hash };
    let stage = async |text: &'static str| new_owner.stage(DigestFunction::Sha256, text.into()).await.unwrap();

    new_owner.put_value(key, stage("new").await, Origin::default()).await.unwrap();
    old_owner.put_value(key, stage("late").await, Origin::default()).await.unwrap();
    assert_eq!(read(&new_owner, key, 0, Encoding::Plain).await.unwrap().unwrap(), b"new");

    let entry = new_owner.entries(vec![key]).await.unwrap().remove(0).unwrap();
    new_owner.remove_values(vec![(key, entry.clone())]).await.unwrap();
    new_owner.merge(vec![(key, entry, Some(stage("new").await))]).await.unwrap();
    assert_eq!(read(&new_owner, key, 0, Encoding::Plain).await.unwrap(), None);

    new_owner.put_value(key, stage("again").await, Origin::default()).await.unwrap();
    assert_eq!(read(&new_owner, key, 0, Encoding::Plain).await.unwrap().unwrap(), b"again");
}

#[tokio::test]
async fn evicting_a_value_during_a_move_does_not_revive_the_one_it_replaced() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(folder.path());
    let placement = Placement { incoming: Some(cell(2)), ..Placement::default() };
    let tenant = handle(&store, &Tenant { placement, ..record("spoke-aa", 10) });
    let key = Key { kind: Kind::Result, hash: DigestFunction::Sha256.digest(b"action").hash };
    let stage = async |seed| tenant.stage(DigestFunction::Sha256, data(seed, 4 * KIB)).await.unwrap();

    tenant.put_value(key, stage(1).await, Origin::default()).await.unwrap();
    let older = tenant.entries(vec![key]).await.unwrap().remove(0).unwrap();
    tenant.put_value(key, stage(2).await, Origin::default()).await.unwrap();
    put(&tenant, &data(3, 9 * KIB)).await;
    tenant.merge(vec![(key, older, Some(stage(1).await))]).await.unwrap();
    assert_eq!(read(&tenant, key, 0, Encoding::Plain).await.unwrap(), None);
    drop((tenant, store));
    assert_sound(folder.path());
}

#[test]
fn a_foreign_folder_is_refused_untouched() {
    let folder = tempfile::tempdir().unwrap();
    let refusal = |number| Folder::claim(folder.path(), cell(number), "id").err().unwrap().to_string();
    let held = Folder::claim(folder.path(), cell(1), "id").unwrap();
    assert!(refusal(1).ends_with("is in use by another process"));
    drop(held);
    assert!(refusal(2).ends_with("belongs to cell 1, not to cell 2"));
    fs::write(folder.path().join("FORMAT"), "cellgate data 2\n").unwrap();
    assert!(refusal(1).contains("has format 2"));
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
}
