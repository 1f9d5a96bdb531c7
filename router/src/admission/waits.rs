//! How long each tenant's calls wait, in the router or in their cell, and how uneven that is.

use std::{
    sync::atomic::{AtomicU32, Ordering::Relaxed},
    time::Duration,
};

/// Each is a factor of √2 wider than the last. The first takes all up to a millisecond, which no build notices.
const BUCKETS: usize = 32;

/// A histogram of one tenant's waits.
#[derive(Default)]
pub struct Waits([AtomicU32; BUCKETS]);

impl Waits {
    pub fn record(&self, wait: Duration) {
        let bucket = if wait <= Duration::from_millis(1) {
            0
        } else {
            ((wait.as_secs_f64() * 1000.0).log2() * 2.0).ceil() as usize
        };
        self.0[bucket.min(BUCKETS - 1)].fetch_add(1, Relaxed);
    }

    /// In seconds, over the calls since this was last asked; `None` if there were none.
    pub fn take_p95(&self) -> Option<f64> {
        let counts = self.0.each_ref().map(|count| u64::from(count.swap(0, Relaxed)));
        let mut below = (counts.iter().sum::<u64>() * 95).div_ceil(100);
        let bucket = counts.iter().position(|count| {
            below = below.saturating_sub(*count);
            below == 0 && *count > 0
        })?;
        Some(2f64.powf(bucket as f64 / 2.0) / 1000.0)
    }
}

/// The highest tenant's wait over the median tenant's.
pub fn skew(mut waits: Vec<f64>) -> f64 {
    waits.sort_by(f64::total_cmp);
    waits.last().map_or(1.0, |highest| highest / waits[(waits.len() - 1) / 2])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_95th_percentile_ignores_the_slowest_twentieth() {
        let waits = Waits::default();
        (0..100).for_each(|call| {
            waits.record(Duration::from_millis([0, 4, 900][usize::from(call >= 50) + usize::from(call >= 95)]))
        });
        assert_eq!((waits.take_p95(), waits.take_p95()), (Some(0.004), None));
        assert_eq!(skew(vec![0.004, 0.001, 0.001]), 4.0);
    }
}
