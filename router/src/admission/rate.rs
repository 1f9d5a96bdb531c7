//! A rate that can be changed while in use, and can run into debt: a frame's size is known only once it has come.

use std::{
    sync::{
        LazyLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

/// One second's worth may be used at once.
const BURST_NANOS: u64 = 1_000_000_000;

static START: LazyLock<Instant> = LazyLock::new(Instant::now);

/// What `per_second` holds while there is no limit.
const UNLIMITED: u64 = u64::MAX;

/// A limit of calls or bytes a second.
pub struct Rate {
    per_second: AtomicU64,
    /// When all that was used so far is paid for, in nanoseconds since `START`.
    paid_at: AtomicU64,
}

impl Default for Rate {
    fn default() -> Self {
        Self { per_second: UNLIMITED.into(), paid_at: 0.into() }
    }
}

impl Rate {
    pub fn set(&self, per_second: Option<u64>) {
        let per_second = per_second.unwrap_or(UNLIMITED).max(1);
        if self.per_second.swap(per_second, Relaxed) != per_second {
            self.paid_at.store(0, Relaxed);
        }
    }

    /// Uses `amount`, and says how long to wait first. Uses nothing, and says `None`, if that is beyond `timeout`.
    pub fn reserve(&self, amount: u64, timeout: Duration) -> Option<Duration> {
        let per_second = self.per_second.load(Relaxed);
        if per_second == UNLIMITED {
            return Some(Duration::ZERO);
        }
        let now = START.elapsed().as_nanos() as u64;
        let cost = (u128::from(amount) * 1_000_000_000 / u128::from(per_second)) as u64;
        let wait_after =
            |paid_at: u64| Duration::from_nanos((paid_at.max(now) + cost).saturating_sub(now + BURST_NANOS));
        let pay = |paid_at: u64| (wait_after(paid_at) <= timeout).then_some(paid_at.max(now) + cost);
        self.paid_at.fetch_update(Relaxed, Relaxed, pay).ok().map(wait_after)
    }
}
