//! A histogram whose size does not grow with the length of a run.

use std::time::Duration;

/// So each bucket is 1% wider than the last.
const PER_E: f64 = 100.0;
/// Up to 3 hours, in nanoseconds.
const BUCKETS: usize = 3000;

pub struct Latencies(Vec<u64>);

impl Default for Latencies {
    fn default() -> Self {
        Self(vec![0; BUCKETS])
    }
}

impl Latencies {
    pub fn record(&mut self, latency: Duration) {
        self.0[(((latency.as_secs_f64() * 1e9).ln() * PER_E).round() as usize).min(BUCKETS - 1)] += 1;
    }

    pub fn count(&self) -> u64 {
        self.0.iter().sum()
    }

    /// In milliseconds; zero if nothing was recorded.
    pub fn quantile(&self, share: f64) -> f64 {
        let mut below = (self.count() as f64 * share).ceil() as u64;
        let bucket = self.0.iter().position(|count| {
            below = below.saturating_sub(*count);
            below == 0 && *count > 0
        });
        bucket.map_or(0.0, |bucket| (bucket as f64 / PER_E).exp() / 1e6)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantiles_are_right_to_one_percent() {
        let mut latencies = Latencies::default();
        assert_eq!(latencies.quantile(0.5), 0.0);
        (1..=1000).for_each(|millis| latencies.record(Duration::from_millis(millis)));
        for share in [0.001, 0.5, 0.99, 1.0] {
            assert!((latencies.quantile(share) / (share * 1000.0) - 1.0).abs() < 0.01, "{share}");
        }
    }
}
