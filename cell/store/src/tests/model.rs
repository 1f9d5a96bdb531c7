//! Holds the store against a map, over random steps with reopening.

use std::collections::HashMap;

use proptest::prelude::*;

use super::*;

const NAMES: [&str; 2] = ["spoke-unbounded", "spoke-bounded"];
const BUDGET_KIB: usize = 700;
/// Around each threshold of the format.
const SIZES: [usize; 8] = [1, 600, 4096, 65_536, 65_537, 262_144, 262_145, 600_000];

#[derive(Clone, Debug)]
enum Step {
    PutBlob { tenant: usize, seed: u64, zstd: bool, blake3: bool },
    PutValue { tenant: usize, name: u8, seed: u64 },
    ReadAll { from: u64, zstd: bool },
    Purge { tenant: usize },
    Reopen,
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        6 => (0..2usize, 0..16u64, any::<bool>(), any::<bool>()).prop_map(|(tenant, seed, zstd, blake3)| Step::PutBlob { tenant, seed, zstd, blake3 }),
        3 => (0..2usize, 0..3u8, 0..16u64).prop_map(|(tenant, name, seed)| Step::PutValue { tenant, name, seed }),
        2 => (prop_oneof![Just(0), 0..300_000u64], any::<bool>()).prop_map(|(from, zstd)| Step::ReadAll { from, zstd }),
        1 => (0..2usize).prop_map(|tenant| Step::Purge { tenant }),
        1 => Just(Step::Reopen),
    ]
}

fn content(seed: u64) -> Bytes {
    data(seed, SIZES[seed as usize / 2])
}

async fn run(steps: Vec<Step>) {
    let folder = tempfile::tempdir().unwrap();
    let mut store = open(folder.path());
    let mut records = [record(NAMES[0], 0), record(NAMES[1], BUDGET_KIB)];
    let mut model: [HashMap<Key, Bytes>; 2] = Default::default();
    let mut keys = Vec::new();
    for step in steps.into_iter().chain([Step::Reopen, Step::ReadAll { from: 0, zstd: false }]) {
        store.configure(None, records.iter());
        let tenants = records.each_ref().map(|record| handle(&store, record));
        let written = match step {
            Step::PutBlob { tenant, seed, zstd, blake3 } => {
                let (plain, function) = (content(seed), DigestFunction::ALL[usize::from(blake3)]);
                let digest = function.digest(&plain);
                let sent = if zstd { zstd::encode_all(&plain[..], 3).unwrap().into() } else { plain.clone() };
                let mut upload = tenants[tenant].upload(&[function], digest.size, Encoding::zstd_if(zstd)).unwrap();
                for piece in sent.chunks(50_000) {
                    upload.push(sent.slice_ref(piece)).await.unwrap();
                }
                tenants[tenant].put_blobs(vec![upload.finish(Some(&digest)).await.unwrap()]).await.unwrap();
                Some((tenant, Key::blob(digest.hash), plain))
            }
            Step::PutValue { tenant, name, seed } => {
                let key = Key { kind: Kind::Value, hash: DigestFunction::Sha256.digest(&[name]).hash };
                let staged = tenants[tenant].stage(DigestFunction::Sha256, content(seed)).await.unwrap();
                tenants[tenant].put_value(key, staged, Origin::default()).await.unwrap();
                Some((tenant, key, content(seed)))
            }
            Step::ReadAll { from, zstd } => {
                for (number, tenant) in tenants.iter().enumerate() {
                    let mut charged = 0;
                    for key in &keys {
                        let got = read(tenant, *key, from, Encoding::zstd_if(zstd)).await.unwrap();
                        let expected = model[number].get(key);
                        // The bounded tenant may forget, but never lie.
                        if got.is_some() || number == 0 {
                            assert!(
                                got.as_deref() == expected.map(|bytes| &bytes[bytes.len().min(from as usize)..]),
                                "{key:?}"
                            );
                            charged += expected.map_or(0, |bytes| bytes.len().max(128) as u64);
                        }
                    }
                    assert_eq!(tenant.used_bytes(), charged);
                }
                None
            }
            Step::Purge { tenant } => {
                records[tenant].purge_mark.0 += 1;
                model[tenant].clear();
                None
            }
            Step::Reopen => {
                drop((tenants, store));
                assert_sound(folder.path());
                store = open(folder.path());
                continue;
            }
        };
        if let Some((tenant, key, bytes)) = written {
            assert!(tenants[tenant].find_one(key, Touch::None).await.unwrap().is_some());
            model[tenant].insert(key, bytes);
            keys.extend(Some(key).filter(|key| !keys.contains(key)));
        }
        assert!(tenants[1].used_bytes() <= (BUDGET_KIB * KIB) as u64);
    }

    let names = NAMES.map(|name| name.parse().unwrap());
    names.iter().for_each(|name| store.release(name));
    wait_until("all is cleared", || names.iter().all(|name| !store.usage(name).clearing));
    assert_eq!(store.disk().stored_bytes, 0);
    drop(store);
    assert_eq!(assert_sound(folder.path()).contents, 0);
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 12,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        max_shrink_iters: 20,
        ..ProptestConfig::default()
    })]

    #[test]
    fn the_store_agrees_with_a_map(steps in prop::collection::vec(step(), 10..40)) {
        tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(run(steps));
    }
}
