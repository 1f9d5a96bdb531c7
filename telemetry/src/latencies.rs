//! A histogram of how long calls took, small enough to keep for each tenant and minute.

use std::{
    array,
    sync::atomic::{AtomicU32, Ordering::Relaxed},
    time::Duration,
};

/// Each reaches twice as far as the one before. The last takes all the rest.
const BUCKETS: usize = 20;
const FIRST_BOUND_MICROS: u64 = 16;

/// Counts durations from any thread. The counts wrap around.
#[derive(Default)]
pub struct LatencyCounter([AtomicU32; BUCKETS]);

impl LatencyCounter {
    pub fn record(&self, duration: Duration) {
        let steps = duration.as_micros() / u128::from(FIRST_BOUND_MICROS);
        let bucket = steps.checked_ilog2().map_or(0, |log| log as usize + 1);
        self.0[bucket.min(BUCKETS - 1)].fetch_add(1, Relaxed);
    }

    /// As they go on the wire.
    pub fn counts(&self) -> Vec<u32> {
        self.0.iter().map(|count| count.load(Relaxed)).collect()
    }
}

/// How many calls fell into each bucket.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Latencies([u32; BUCKETS]);

impl Latencies {
    /// A sender that does not measure sends no counts.
    pub fn of_counts(counts: &[u32]) -> Self {
        Self(array::from_fn(|bucket| counts.get(bucket).copied().unwrap_or(0)))
    }

    /// What one counter has gained after an earlier reading.
    pub fn since(&self, earlier: &Self) -> Self {
        Self(array::from_fn(|bucket| self.0[bucket].wrapping_sub(earlier.0[bucket])))
    }

    pub fn add(&mut self, other: &Self) {
        self.0.iter_mut().zip(other.0).for_each(|(sum, count)| *sum = sum.saturating_add(count));
    }

    /// An estimate of the time within which this share of the calls ended. `None` if there were none.
    pub fn quantile(&self, share: f64) -> Option<Duration> {
        let counts = self.0.map(f64::from);
        let mut rank = share * counts.iter().sum::<f64>();
        for (bucket, count) in counts.into_iter().enumerate().filter(|(_, count)| *count > 0.0) {
            if rank <= count {
                let upper = Duration::from_micros(FIRST_BOUND_MICROS << bucket);
                return Some(upper.mul_f64(2f64.powf(rank / count - 1.0)));
            }
            rank -= count;
        }
        None
    }
}

#[cfg(test)]
#[test]
fn quantiles_are_within_a_factor_of_two() {
    let counter = LatencyCounter::default();
    assert_eq!(Latencies::of_counts(&counter.counts()).quantile(0.5), None);
    (1..=1000).for_each(|millis| counter.record(Duration::from_millis(millis)));
    counter.record(Duration::ZERO);
    counter.record(Duration::MAX);
    let latencies = Latencies::of_counts(&counter.counts());
    for (share, millis) in [(0.1, 100.0), (0.5, 500.0), (0.95, 950.0)] {
        let ratio = latencies.quantile(share).unwrap().as_secs_f64() * 1000.0 / millis;
        assert!((0.5..2.0).contains(&ratio), "{share}: {ratio}");
    }
}
