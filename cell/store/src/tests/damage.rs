//! Damage to an index whose records lie in several tables, with older ones beneath the removals.

use std::{collections::BTreeMap, os::unix::fs::FileExt, path::PathBuf};

use cellgate_model::PurgeMark;
use proptest::{prelude::*, test_runner::RngSeed};

use super::*;

const VALUES: u64 = 400;

fn key_of(number: u64) -> Key {
    Key { kind: Kind::Result, hash: DigestFunction::Sha256.digest(&number.to_le_bytes()).hash }
}

fn content(number: u64, version: u64) -> Bytes {
    let length = if number.is_multiple_of(100) { 70 * KIB } else { [60, 700][number as usize % 2] };
    data(2 * (number + version * VALUES) + 1, length)
}

async fn put_value(tenant: &TenantStore, number: u64, version: u64) {
    let staged = tenant.stage(DigestFunction::Sha256, content(number, version)).await.unwrap();
    tenant.put_value(key_of(number), staged, Origin::default()).await.unwrap();
}

/// Closes the store with all that it has in tables, and nothing in its journal, as time does for a large one.
fn close_into_tables(store: Store) {
    let path = store.folder().index_path();
    drop(store);
    let index = Index::open(&path, &MemoryBudget::new(0)).unwrap();
    for keyspace in [&index.entries, &index.contents, &index.small, &index.notes] {
        keyspace.rotate_memtable_and_wait().unwrap();
    }
    drop(index);
    fs::write(path.join("0.jnl"), "").unwrap();
}

fn purged(mark: u64) -> Tenant {
    Tenant { purge_mark: PurgeMark(mark), ..record("spoke-purged", 0) }
}

/// Makes a folder with three layers: two of tables, and the journal. Gives the version that each value must have.
async fn make_layers(path: &Path) -> BTreeMap<u64, Option<u64>> {
    let mut expected = BTreeMap::new();
    let store = open(path);
    let (tenant, doomed) = (handle(&store, &record("spoke-aa", 0)), handle(&store, &purged(0)));
    for number in 0..VALUES {
        put_value(&tenant, number, 0).await;
        expected.insert(number, Some(0));
    }
    put_value(&doomed, VALUES, 0).await;
    drop((tenant, doomed));
    close_into_tables(store);

    for layer in 1..3 {
        let store = open(path);
        let tenant = handle(&store, &record("spoke-aa", 0));
        for number in (layer..VALUES).step_by(10) {
            put_value(&tenant, number, layer).await;
            expected.insert(number, Some(layer));
            let removed = key_of(number + 2);
            let entry = tenant.entries(vec![removed]).await.unwrap().remove(0).unwrap();
            tenant.remove_values(vec![(removed, entry)]).await.unwrap();
            expected.insert(number + 2, None);
        }
        drop(tenant);
        if layer == 1 {
            close_into_tables(store);
        }
    }
    expected
}

fn files_under(folder: &Path) -> Vec<PathBuf> {
    let mut paths: Vec<_> = fs::read_dir(folder).unwrap().map(|file| file.unwrap().path()).collect();
    paths.sort();
    paths.into_iter().flat_map(|path| if path.is_dir() { files_under(&path) } else { vec![path] }).collect()
}

fn copy_of(folder: &Path) -> tempfile::TempDir {
    let copy = tempfile::tempdir().unwrap();
    for file in files_under(folder).into_iter().filter(|file| !file.ends_with("reserve")) {
        let target = copy.path().join(file.strip_prefix(folder).unwrap());
        fs::create_dir_all(target.parent().unwrap()).and_then(|()| fs::copy(&file, target)).unwrap();
    }
    copy
}

/// Opens a damaged folder, fails if it serves anything but what is expected, and says how many values it has lost.
async fn lost_values(path: &Path, expected: &BTreeMap<u64, Option<u64>>) -> usize {
    let store = open(path);
    store.configure(None, [&purged(1)].into_iter());
    let (tenant, newcomer) = (handle(&store, &record("spoke-aa", 0)), handle(&store, &purged(1)));
    assert!(newcomer.list(None, 1).await.unwrap().is_empty());
    let mut lost = 0;
    for (number, version) in expected {
        match read(&tenant, key_of(*number), 0, Encoding::Plain).await.unwrap() {
            Some(bytes) => {
                assert!(version.is_some_and(|version| bytes == content(*number, version)), "{number} is back")
            }
            None => lost += usize::from(version.is_some()),
        }
    }
    put_value(&tenant, 0, 7).await;
    drop((tenant, newcomer, store));
    assert_sound(path);
    lost
}

#[test]
fn damage_to_any_file_of_the_index_brings_nothing_back_and_a_flip_costs_one_block() {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let sound = tempfile::tempdir().unwrap();
    let expected = runtime.block_on(make_layers(sound.path()));
    assert_eq!(runtime.block_on(lost_values(copy_of(sound.path()).path(), &expected)), 0);

    let mut files = files_under(&sound.path().join("index"));
    files.retain(|file| fs::metadata(file).unwrap().len() > 0);
    let cases = std::env::var("PROPTEST_CASES").map_or(12, |cases| cases.parse().unwrap());
    let config = ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(1),
        max_shrink_iters: 0,
        failure_persistence: None,
        ..Default::default()
    };
    let damage = (prop::sample::select(files), any::<u32>(), 0..4, 0..8, prop::collection::vec(any::<u8>(), 1..64));
    proptest!(config, |((file, position, kind, bit, noise) in damage)| {
        let folder = copy_of(sound.path());
        let path = folder.path().join(file.strip_prefix(sound.path()).unwrap());
        let mut bytes = fs::read(&path).unwrap();
        let at = position as usize % bytes.len();
        match kind {
            0 => bytes[at] ^= 1u8 << bit,
            1 => bytes[at..].iter_mut().zip(noise).for_each(|(byte, noise)| *byte = noise),
            2 => bytes[at..].iter_mut().take(4096).for_each(|byte| *byte = 0),
            _ => bytes.truncate(at),
        }
        fs::write(&path, bytes).unwrap();
        let lost = runtime.block_on(lost_values(folder.path(), &expected));
        // A block of 4 KiB has about 40 entries.
        prop_assert!(kind > 0 || lost <= 50, "{lost} values are lost");
    });
}

#[tokio::test]
async fn without_a_removal_log_damage_costs_the_values_and_spares_the_blobs() {
    let folder = tempfile::tempdir().unwrap();
    let expected = make_layers(folder.path()).await;
    let store = open(folder.path());
    let blob = put(&handle(&store, &record("spoke-aa", 0)), &data(1, 100)).await;
    drop(store);
    fs::remove_file(folder.path().join("removals")).unwrap();
    let journal = fs::File::options().write(true).open(folder.path().join("index/0.jnl")).unwrap();
    journal.write_all_at(&[0; 4096], 8192).unwrap();

    assert_eq!(lost_values(folder.path(), &expected).await, expected.values().flatten().count());
    let store = open(folder.path());
    assert!(has(&handle(&store, &record("spoke-aa", 0)), &blob, Touch::None).await);
}

#[tokio::test]
async fn a_removal_log_that_was_written_anew_still_covers_what_lies_beneath() {
    let folder = tempfile::tempdir().unwrap();
    let expected = make_layers(folder.path()).await;
    fs::remove_file(folder.path().join("removals")).unwrap();
    drop(open(folder.path()));
    fs::write(folder.path().join("index/0.jnl"), "").unwrap();
    let number = |table: &PathBuf| table.file_name().unwrap().to_str().unwrap().parse::<u64>().unwrap();
    let newest = files_under(&folder.path().join("index/keyspaces/1/tables")).into_iter().max_by_key(number);
    fs::write(newest.unwrap(), "").unwrap();
    // Those that were replaced, of which only the old versions are left.
    assert_eq!(lost_values(folder.path(), &expected).await, VALUES as usize / 5);
}

#[tokio::test]
async fn a_blob_that_holds_a_journal_is_not_taken_for_one() {
    let (other, folder) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let store = open(other.path());
    let tenant = handle(&store, &record("spoke-aa", 0));
    for number in 1..4 {
        put_value(&tenant, number, 0).await;
    }
    drop((tenant, store));
    // Opening it cuts the journal to what it holds.
    assert_sound(other.path());
    let foreign = fs::read(other.path().join("index/0.jnl")).unwrap();

    let store = open(folder.path());
    let tenant = handle(&store, &record("spoke-aa", 0));
    let first = put(&tenant, &data(1, 100)).await;
    put(&tenant, &[&data(3, 60 * KIB)[..], &foreign].concat().into()).await;
    drop((tenant, store));
    let journal = fs::File::options().write(true).open(folder.path().join("index/0.jnl")).unwrap();
    journal.write_all_at(&[0; 100], 8192).unwrap();

    let store = open(folder.path());
    let held = handle(&store, &record("spoke-aa", 0)).list(None, 10).await.unwrap();
    assert_eq!(held.into_iter().map(|(key, _)| key).collect::<Vec<_>>(), keys_of(&[first]));
}
