//! What goes when a tenant or the cell is full.

use cellgate_model::time::{self, DAY, Millis};
use cellgate_proto::v1::Entry;

use super::*;

const POLICIES: [EvictionPolicy; 3] = [EvictionPolicy::Lru, EvictionPolicy::Lfu, EvictionPolicy::Fifo];

/// Stores a blob as another cell would bring it, with its history.
async fn put_aged(tenant: &TenantStore, seed: u64, created_at: Millis, used_at: Millis, uses: u32) -> Digest {
    let staged = tenant.stage(DigestFunction::Sha256, data(seed, 10 * KIB)).await.unwrap();
    let digest = staged.digest();
    let entry = Entry { size: digest.size, created_at, used_at, uses, ..Entry::default() };
    tenant.merge(vec![(Key::blob(digest.hash), entry, Some(staged))]).await.unwrap();
    digest
}

async fn put_in_order(tenant: &TenantStore, seeds: std::ops::Range<u64>) -> Vec<Digest> {
    let mut digests = Vec::new();
    for seed in seeds {
        next_millisecond();
        digests.push(put(tenant, &data(seed, 10 * KIB)).await);
    }
    next_millisecond();
    digests
}

async fn presence(tenant: &TenantStore, digests: &[Digest], touch: Touch) -> Vec<bool> {
    tenant.find(&keys_of(digests), touch).await.unwrap().iter().map(Option::is_some).collect()
}

#[tokio::test]
async fn once_leases_have_run_out_each_policy_picks_its_own_victim() {
    for (policy, victim) in [(EvictionPolicy::Fifo, 0), (EvictionPolicy::Lru, 1), (EvictionPolicy::Lfu, 2)] {
        let folder = tempfile::tempdir().unwrap();
        let store = open(folder.path());
        let tenant = handle(&store, &Tenant { eviction_policy: policy, ..record("spoke-aa", 30) });
        let days_ago = |days| time::now() - days * DAY;
        let oldest = put_aged(&tenant, 0, days_ago(9), days_ago(1), 2).await;
        let longest_unused = put_aged(&tenant, 1, days_ago(8), days_ago(3), 2).await;
        let least_used = put_aged(&tenant, 2, days_ago(7), days_ago(2), 1).await;
        assert_eq!(store.usage(tenant.name()).eviction_age, None);
        put(&tenant, &data(9, 10 * KIB)).await;
        let present = presence(&tenant, &[oldest, longest_unused, least_used], Touch::None).await;
        assert_eq!(present, [0, 1, 2].map(|number| number != victim), "{policy:?}");
        let age_in_days = store.usage(tenant.name()).eviction_age.unwrap().as_secs() / 86_400;
        assert_eq!(age_in_days, [1, 3, 2][victim]);
    }
}

#[tokio::test]
async fn under_every_policy_new_work_pushes_out_the_oldest_favourites() {
    for policy in POLICIES {
        let folder = tempfile::tempdir().unwrap();
        let store = open(folder.path());
        let tenant = handle(&store, &Tenant { eviction_policy: policy, ..record("spoke-aa", 500) });
        let old = put_in_order(&tenant, 0..50).await;
        for _ in 0..20 {
            presence(&tenant, &old, Touch::Lease).await;
        }
        let new = put_in_order(&tenant, 50..60).await;
        assert_eq!(presence(&tenant, &new, Touch::None).await, [true; 10], "{policy:?}");
        assert_eq!(
            presence(&tenant, &old, Touch::None).await,
            Vec::from_iter((0..50).map(|at| at >= 10)),
            "{policy:?}"
        );
    }
}

#[tokio::test]
async fn a_lease_outlasts_a_restart_and_only_a_reported_one_counts_as_broken() {
    let folder = tempfile::tempdir().unwrap();
    let settings = Tenant { eviction_policy: EvictionPolicy::Fifo, ..record("spoke-aa", 30) };
    let store = open(folder.path());
    let tenant = handle(&store, &settings);
    let reported = put_aged(&tenant, 0, DAY, DAY, 0).await;
    put_in_order(&tenant, 1..3).await;
    assert!(has(&tenant, &reported, Touch::Lease).await);
    drop((tenant, store));

    let store = open(folder.path());
    store.configure(None, [&settings].into_iter());
    let tenant = handle(&store, &settings);
    put_in_order(&tenant, 3..5).await;
    assert!(has(&tenant, &reported, Touch::None).await);
    let usage = store.usage(tenant.name());
    assert_eq!((usage.evictions, usage.broken_promises), (2, 0));

    put_in_order(&tenant, 5..6).await;
    assert!(!has(&tenant, &reported, Touch::None).await);
    assert_eq!(store.usage(tenant.name()).broken_promises, 1);
}

#[tokio::test]
async fn uses_count_although_memory_cannot_hold_their_entries() {
    const ENTRIES: u64 = 40_000;
    let folder = tempfile::tempdir().unwrap();
    let store = open_with(folder.path(), 0);
    let tenant = handle(&store, &record("spoke-aa", ENTRIES as usize / 8));
    let digests = put_tiny(&tenant, 0..ENTRIES).await;
    let (older, newer) = digests.split_at(ENTRIES as usize / 4 * 3);
    next_millisecond();
    presence(&tenant, older, Touch::Use).await;
    next_millisecond();
    put_tiny(&tenant, ENTRIES..ENTRIES + ENTRIES / 10).await;
    assert!(presence(&tenant, older, Touch::None).await.into_iter().all(|is_present| is_present));
    let gone = presence(&tenant, newer, Touch::None).await.into_iter().filter(|is_present| !is_present).count();
    assert_eq!(gone as u64, ENTRIES / 10);
}

#[tokio::test]
async fn a_pinned_entry_stays_until_its_last_guard_is_dropped() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(folder.path());
    let tenant = handle(&store, &record("spoke-aa", 50));
    let needed = [DigestFunction::Sha256.digest(&data(0, 10 * KIB))];
    let (first, second) = (tenant.pin(&keys_of(&needed)).await, tenant.pin(&keys_of(&needed)).await);
    put_in_order(&tenant, 0..20).await;
    drop(first);
    let latest = put_in_order(&tenant, 20..40).await;
    assert!(has(&tenant, &needed[0], Touch::None).await && second.is_whole());
    assert_eq!(presence(&tenant, &latest[16..], Touch::None).await, [true; 4]);
    drop(second);
    put_in_order(&tenant, 40..45).await;
    assert!(!has(&tenant, &needed[0], Touch::None).await);
    assert_eq!(store.usage(tenant.name()).broken_promises, 0);
}

#[tokio::test]
async fn a_pinned_entry_does_not_expire() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(folder.path());
    let tenant = handle(&store, &record("spoke-aa", 0));
    let digests = put_in_order(&tenant, 0..2).await;
    let pinned = tenant.pin(&keys_of(&digests[..1])).await;
    store.configure(None, [&Tenant { ttl: Some(Duration::from_millis(1)), ..record("spoke-aa", 0) }].into_iter());
    wait_until("the other one goes", || store.usage(tenant.name()).entries == 1);
    assert_eq!(presence(&tenant, &digests, Touch::None).await, [true, false]);
    drop(pinned);
    wait_until("it goes too", || store.usage(tenant.name()).entries == 0);
}

#[tokio::test]
async fn pins_neither_stop_writes_nor_use_up_another_tenants() {
    let folder = tempfile::tempdir().unwrap();
    let store = open_with(folder.path(), 0);
    let (tenant, other) = (handle(&store, &record("spoke-aa", 50)), handle(&store, &record("spoke-bb", 0)));
    let digests = put_in_order(&tenant, 0..5).await;
    let many: Vec<Digest> = (0..10_000u32).map(|number| DigestFunction::Sha256.digest(&number.to_be_bytes())).collect();
    let pinned = tenant.pin(&keys_of(&[&digests[..], &many].concat())).await;
    assert!(!pinned.is_whole() && other.pin(&keys_of(&many[..100])).await.is_whole());

    let new = put_in_order(&tenant, 5..6).await;
    assert!(has(&tenant, &new[0], Touch::None).await);
    assert_eq!(presence(&tenant, &digests, Touch::None).await, [false, true, true, true, true]);
    assert_eq!(store.usage(tenant.name()).broken_promises, 1);
}
