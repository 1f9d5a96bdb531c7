//! The memory that calls hold, in pools that tenants share fairly. A call over its tenant's share waits.
//!
//! There is a pool for each stage of a call: `requests`, `answers`, `trees`, `fills` and `copies`. A call takes from
//! them in that order, and waits for each at most once, so no two calls can wait for one another. What it needs beyond
//! that, it gets through [`Allowance::grow`].

use std::sync::Arc;

use bytes::Bytes;
use cellgate_fair::{Permit, Pool, Share};
use cellgate_proto::MIB;
use tokio::sync::{Mutex, OwnedMutexGuard, OwnedSemaphorePermit, Semaphore};

/// A call may hold this much of each pool without asking, so small calls never wait and pay nothing.
pub const FREE_BYTES: u64 = 16 * 1024;
/// Each tenant may have one call of this size beside a pool, however many others have stalled and filled that. It is
/// enough for a stream, and for a batch of gRPC's usual 4 MiB.
const OWN_PLACE_BYTES: u64 = 16 * MIB;
/// Calls that may be over one pool at a time. A tenant has one of them at most.
const OVERDRAFTS: usize = 2;

/// One value for each pool.
#[derive(Clone, Copy)]
pub struct Stages<T> {
    /// Requests that are being read, inflated or served.
    pub requests: T,
    /// Stored content from when it is read until it is sent.
    pub answers: T,
    /// Directories that are being walked, and actions that are being checked.
    pub trees: T,
    /// What is on its way from another cell or an external cache.
    pub fills: T,
    /// What is on its way to another cell. It is apart from `answers`, so that stalled downloads hold up no standby.
    pub copies: T,
}

impl<T> Stages<T> {
    pub(crate) fn map<U>(&self, convert: impl Fn(&T) -> U) -> Stages<U> {
        Stages {
            requests: convert(&self.requests),
            answers: convert(&self.answers),
            trees: convert(&self.trees),
            fills: convert(&self.fills),
            copies: convert(&self.copies),
        }
    }

    /// With the names that metrics use.
    pub fn named(&self) -> [(&'static str, &T); 5] {
        [
            ("requests", &self.requests),
            ("answers", &self.answers),
            ("trees", &self.trees),
            ("fills", &self.fills),
            ("copies", &self.copies),
        ]
    }
}

/// The cell's memory for one stage.
pub(crate) struct StagePool {
    pub pool: Pool,
    overdrafts: Arc<Semaphore>,
}

impl StagePool {
    pub fn new(bytes: u64) -> Self {
        Self { pool: Pool::new(bytes), overdrafts: Arc::new(Semaphore::new(OVERDRAFTS)) }
    }

    pub fn allowance(&self, tenant: &str) -> Allowance {
        Allowance {
            share: self.pool.share(tenant),
            own_place: Arc::default(),
            own_overdraft: Arc::default(),
            overdrafts: self.overdrafts.clone(),
        }
    }
}

/// One tenant's part in one pool.
#[derive(Clone)]
pub struct Allowance {
    share: Share,
    own_place: Arc<Mutex<()>>,
    own_overdraft: Arc<Mutex<()>>,
    overdrafts: Arc<Semaphore>,
}

/// Memory that a call holds until this is dropped. The default one holds none.
#[derive(Default)]
#[must_use]
pub struct Reservation {
    permit: Option<Permit>,
    /// Stands in for a permit.
    own_place: Option<OwnedMutexGuard<()>>,
    overdraft: Option<Overdraft>,
}

/// The right to use more than the pool has.
struct Overdraft {
    _of_tenant: OwnedMutexGuard<()>,
    _of_cell: Option<OwnedSemaphorePermit>,
}

impl Allowance {
    /// Waits for the tenant's turn. The caller must hold nothing of this pool.
    ///
    /// More than the pool can give is granted once the call has a large part of it, so such calls go one at a time.
    pub async fn reserve(&self, bytes: u64) -> Reservation {
        if bytes <= FREE_BYTES {
            return Reservation::default();
        }
        match self.share.try_acquire(bytes) {
            Some(permit) => Reservation { permit: Some(permit), ..Reservation::default() },
            // Boxed, or every call would carry the state of a wait.
            None => Box::pin(self.wait_for(bytes)).await,
        }
    }

    async fn wait_for(&self, bytes: u64) -> Reservation {
        tokio::select! {
            biased;
            permit = self.share.acquire(bytes) => Reservation { permit: Some(permit), ..Reservation::default() },
            place = self.own_place.clone().lock_owned(), if bytes <= OWN_PLACE_BYTES => {
                Reservation { own_place: Some(place), ..Reservation::default() }
            }
        }
    }

    /// Makes `reservation` cover `bytes` in all, if that needs no waiting. Says whether it does.
    pub fn try_grow(&self, reservation: &mut Reservation, bytes: u64) -> bool {
        if reservation.covers(bytes) {
            return true;
        }
        match &mut reservation.permit {
            Some(permit) => permit.try_grow(bytes - permit.units()),
            None => false,
        }
    }

    /// Makes `reservation` cover `bytes` in all.
    ///
    /// A call that holds a part of the pool cannot wait for more of it. It waits for an overdraft instead, whose holder
    /// never waits for this pool again.
    pub async fn grow(&self, reservation: &mut Reservation, bytes: u64) {
        if reservation.is_empty() {
            *reservation = self.reserve(bytes).await;
        }
        if !self.try_grow(reservation, bytes) {
            let of_tenant = self.own_overdraft.clone().lock_owned().await;
            let of_cell = self.overdrafts.clone().acquire_owned().await.ok();
            reservation.overdraft = Some(Overdraft { _of_tenant: of_tenant, _of_cell: of_cell });
        }
    }
}

impl Reservation {
    pub fn is_empty(&self) -> bool {
        self.permit.is_none() && self.own_place.is_none()
    }

    /// What it covers without an overdraft.
    fn bytes(&self) -> u64 {
        match &self.permit {
            Some(permit) => permit.units().max(FREE_BYTES),
            None if self.own_place.is_some() => OWN_PLACE_BYTES,
            None => FREE_BYTES,
        }
    }

    fn covers(&self, bytes: u64) -> bool {
        bytes <= self.bytes() || self.overdraft.is_some()
    }

    /// Frees all but `bytes`.
    pub fn shrink_to(&mut self, bytes: u64) {
        if bytes <= self.bytes() {
            self.overdraft = None;
        }
        if let Some(permit) = &mut self.permit {
            permit.shrink_to(bytes);
        }
    }

    /// Keeps what `bytes` need of the reservation for as long as they, or any slice of them, live. For an answer that
    /// is until the connection has really sent it.
    pub fn attach(mut self, bytes: Bytes) -> Bytes {
        if self.is_empty() {
            return bytes;
        }
        self.shrink_to(bytes.len() as u64);
        Bytes::from_owner(Covered { bytes, _by: self })
    }

    /// Keeps the whole reservation for as long as `bytes`, one piece of a stream, live.
    pub fn attach_shared(self: &Arc<Self>, bytes: Bytes) -> Bytes {
        Bytes::from_owner(Covered { bytes, _by: self.clone() })
    }
}

struct Covered<R> {
    bytes: Bytes,
    _by: R,
}

impl<R> AsRef<[u8]> for Covered<R> {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// Counts the memory of work that learns only as it goes how much it needs.
pub struct Meter {
    allowance: Allowance,
    bytes: u64,
    reservation: Reservation,
}

impl Meter {
    pub fn new(allowance: &Allowance) -> Self {
        Self { allowance: allowance.clone(), bytes: 0, reservation: Reservation::default() }
    }

    pub async fn add(&mut self, bytes: u64) {
        self.bytes = self.bytes.saturating_add(bytes);
        self.allowance.grow(&mut self.reservation, self.bytes).await;
    }

    /// The memory stays reserved, for what is added next.
    pub fn remove(&mut self, bytes: u64) {
        self.bytes = self.bytes.saturating_sub(bytes);
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn an_answer_holds_its_memory_until_its_last_slice_is_dropped() {
        let stage = StagePool::new(8 * MIB);
        let reservation = stage.allowance("a").reserve(4 * MIB).now_or_never().unwrap();
        let answer = reservation.attach(vec![0; MIB as usize].into());
        let tail = answer.slice(100..);
        drop(answer);
        assert_eq!(stage.pool.used(), MIB);
        drop(tail);
        assert_eq!(stage.pool.used(), 0);
    }

    #[test]
    fn a_tenant_at_its_share_holds_up_neither_its_small_calls_nor_a_neighbour() {
        let stage = StagePool::new(8 * MIB);
        let greedy = stage.allowance("a");
        let _all = greedy.reserve(100 * MIB).now_or_never().unwrap();
        let _own_place = greedy.reserve(MIB).now_or_never().unwrap();
        assert!(greedy.reserve(MIB).now_or_never().is_none());
        assert!(greedy.reserve(FREE_BYTES).now_or_never().is_some());
        assert!(stage.allowance("b").reserve(100 * MIB).now_or_never().is_some());
    }

    #[test]
    fn a_tenant_gets_an_ordinary_call_through_however_many_have_stalled() {
        let stage = StagePool::new(8 * MIB);
        let stall = |number: u32| {
            let allowance = stage.allowance(&number.to_string());
            std::iter::from_fn(move || allowance.reserve(MIB / 2).now_or_never())
        };
        let _stalled: Vec<Reservation> = (0..20).flat_map(stall).collect();
        let quiet = stage.allowance("quiet");
        for _ in 0..2 {
            assert!(quiet.reserve(OWN_PLACE_BYTES).now_or_never().is_some());
        }
        assert!(quiet.reserve(OWN_PLACE_BYTES + 1).now_or_never().is_none());
    }

    #[tokio::test]
    async fn calls_that_each_hold_a_part_and_need_more_go_on_one_at_a_time() {
        let stage = StagePool::new(8 * MIB);
        let allowance = stage.allowance("a");
        let (mut first, mut second) = (Meter::new(&allowance), Meter::new(&allowance));
        first.add(3 * MIB).await;
        second.add(3 * MIB).await;
        assert!(first.add(20 * MIB).now_or_never().is_some());
        let mut waiting = Box::pin(second.add(20 * MIB));
        assert!((&mut waiting).now_or_never().is_none());
        assert!(Meter::new(&stage.allowance("b")).add(20 * MIB).now_or_never().is_some());
        drop(first);
        waiting.await;
    }
}
