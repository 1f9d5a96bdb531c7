//! The pool through its public face. Futures are polled by hand, so every order of events is the test's choice.

use std::{
    pin::Pin,
    task::{Context, Poll, Waker},
    time::Duration,
};

use proptest::prelude::*;

use super::*;

struct Request(Pin<Box<dyn Future<Output = Permit> + Send>>);

impl Request {
    fn new(share: &Share, units: u64) -> Self {
        let share = share.clone();
        Self(Box::pin(async move { share.acquire(units).await }))
    }

    fn waiting(share: &Share, units: u64) -> Self {
        let mut request = Self::new(share, units);
        assert!(request.poll().is_none(), "it did not wait");
        request
    }

    fn poll(&mut self) -> Option<Permit> {
        match self.0.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(permit) => Some(permit),
            Poll::Pending => None,
        }
    }
}

fn take_all(share: &Share) -> Vec<Permit> {
    std::iter::from_fn(|| share.try_acquire(1)).collect()
}

#[test]
fn one_tenant_gets_most_and_each_stalled_one_leaves_room_for_the_next() {
    let pool = Pool::new(1024);
    let held: Vec<_> = (0..8).map(|number| take_all(&pool.share(&number.to_string()))).collect();
    assert_eq!(held.iter().map(Vec::len).collect::<Vec<_>>(), [768, 128, 64, 32, 16, 8, 4, 2]);
    assert_eq!(take_all(&Pool::without_reserve(4).share("a")).len(), 4);
}

#[test]
fn whoever_holds_least_goes_first_and_equals_take_turns() {
    let pool = Pool::without_reserve(3);
    let (flood, quiet) = (pool.share("flood"), pool.share("quiet"));
    let mut held = take_all(&flood);
    let (mut first, mut second) = (Request::waiting(&flood, 1), Request::waiting(&flood, 1));
    let mut latecomer = Request::waiting(&quiet, 1);
    held.pop();
    assert!(first.poll().is_none());
    drop(latecomer.poll().unwrap());
    assert!(second.poll().is_none() && first.poll().is_some());

    let pool = Pool::without_reserve(1);
    let (a, b) = (pool.share("a"), pool.share("b"));
    let held = a.try_acquire(1);
    let [mut a1, mut a2, mut b1] = [&a, &a, &b].map(|share| Request::waiting(share, 1));
    drop(held);
    drop(a1.poll().unwrap());
    assert!(a2.poll().is_none() && b1.poll().is_some() && a2.poll().is_some());
}

#[test]
fn a_request_that_is_too_large_is_clamped_even_beside_a_stalled_tenant() {
    let pool = Pool::new(1024);
    let stalled = Request::new(&pool.share("stalled"), u64::MAX).poll().unwrap();
    assert_eq!(stalled.units(), 768);
    assert_eq!(Request::new(&pool.share("next"), 5000).poll().unwrap().units(), 128);
}

#[test]
fn a_large_request_neither_stops_small_tenants_nor_starves_behind_a_flood() {
    let pool = Pool::new(1024);
    let (flood, large, small) = (pool.share("flood"), pool.share("large"), pool.share("small"));
    let mut held = take_all(&flood);
    let _own = large.try_acquire(100).unwrap();
    let mut request = Request::waiting(&large, 200);
    assert!(small.try_acquire(8).is_some());
    held.truncate(500);
    assert!(flood.try_acquire(1).is_none());
    held.truncate(468);
    assert_eq!(request.poll().unwrap().units(), 200);
}

#[test]
fn a_permit_shrinks_grows_and_splits() {
    let pool = Pool::without_reserve(10);
    let mut permit = pool.share("a").try_acquire(10).unwrap();
    let mut request = Request::waiting(&pool.share("b"), 4);
    permit.shrink_to(6);
    let other = request.poll().unwrap();
    assert!(!permit.try_grow(1));
    drop((other, permit.split(2)));
    assert!(permit.try_grow(3) && !permit.try_grow(u64::MAX));
    assert_eq!((permit.units(), pool.share("a").held(), pool.used()), (7, 7, 7));
}

#[test]
fn waits_are_told_while_they_last_and_only_of_those_who_waited() {
    let pool = Pool::without_reserve(1);
    let _held = pool.share("holder").try_acquire(1);
    let request = Request::waiting(&pool.share("waiter"), 1);
    let began = std::time::Instant::now();
    while began.elapsed() < Duration::from_millis(1) {}
    let waits = pool.take_waits();
    assert_eq!((waits.len(), &*waits[0].0), (1, "waiter"));
    assert!(waits[0].1.total >= Duration::from_millis(1) && waits[0].1.longest == waits[0].1.total);
    drop(request);
    assert_eq!((pool.take_waits().len(), pool.take_waits().len()), (1, 0));
}

#[test]
fn threads_that_contend_all_finish_and_leak_nothing() {
    let pool = Pool::new(8);
    std::thread::scope(|scope| {
        for number in 0..6u64 {
            let share = pool.share(&(number % 3).to_string());
            scope.spawn(move || {
                tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
                    for step in 0..3000 {
                        drop(Request::new(&share, 2).poll());
                        let _permit = share.acquire(1 + (step + number) % 5).await;
                        tokio::task::yield_now().await;
                    }
                });
            });
        }
    });
    assert_eq!(pool.used(), 0);
}

const TENANTS: usize = 4;
const CAPACITY: u64 = 256;

#[derive(Clone, Debug)]
enum Step {
    Ask { tenant: usize, units: u64 },
    Cancel(prop::sample::Index),
    Release(prop::sample::Index),
    Halve(prop::sample::Index),
}

fn step() -> impl Strategy<Value = Step> {
    let units = prop_oneof![4 => 1..8u64, 2 => 1..64u64, 1 => 1..400u64];
    prop_oneof![
        5 => (0..TENANTS, units).prop_map(|(tenant, units)| Step::Ask { tenant, units }),
        1 => any::<prop::sample::Index>().prop_map(Step::Cancel),
        2 => any::<prop::sample::Index>().prop_map(Step::Release),
        1 => any::<prop::sample::Index>().prop_map(Step::Halve),
    ]
}

/// Collects what was granted, and checks that no request passed an earlier one of its tenant.
fn collect(waiting: &mut Vec<(usize, Request)>, permits: &mut Vec<Permit>) {
    let mut has_earlier = [false; TENANTS];
    waiting.retain_mut(|(tenant, request)| {
        let Some(permit) = request.poll() else {
            has_earlier[*tenant] = true;
            return true;
        };
        assert!(!has_earlier[*tenant] && permit.units() > 0);
        permits.push(permit);
        false
    });
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn units_are_kept_in_bounds_and_order_and_every_request_ends(steps in prop::collection::vec(step(), 1..120)) {
        let pool = Pool::new(CAPACITY);
        let shares: Vec<_> = (0..TENANTS).map(|number| pool.share(&number.to_string())).collect();
        let (mut waiting, mut permits) = (Vec::new(), Vec::<Permit>::new());
        for step in steps {
            match step {
                Step::Ask { tenant, units } => waiting.push((tenant, Request::new(&shares[tenant], units))),
                Step::Cancel(index) if !waiting.is_empty() => drop(waiting.remove(index.index(waiting.len()))),
                Step::Release(index) if !permits.is_empty() => drop(permits.remove(index.index(permits.len()))),
                Step::Halve(index) if !permits.is_empty() => {
                    let permit = index.get_mut(&mut permits);
                    permit.shrink_to(permit.units() / 2);
                }
                _ => {}
            }
            collect(&mut waiting, &mut permits);
            prop_assert_eq!(pool.used(), permits.iter().map(Permit::units).sum::<u64>());
            prop_assert!(shares.iter().all(|share| share.held() <= CAPACITY / 4 * 3));
            prop_assert!(pool.share("newcomer").try_acquire(1).is_some());
        }
        while !waiting.is_empty() {
            permits.clear();
            collect(&mut waiting, &mut permits);
            prop_assert!(!permits.is_empty(), "requests wait for an idle pool");
        }
        permits.clear();
        prop_assert_eq!(pool.used(), 0);
    }
}
