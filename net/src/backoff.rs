//! The pauses between attempts, for every loop that tries again.

use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBackoff, ExponentialBuilder};

/// Pauses that double up to a ceiling. Each is drawn from the upper half of its range, so that processes which failed
/// together do not come back together.
pub struct Backoff {
    builder: ExponentialBuilder,
    pauses: ExponentialBackoff,
    longest: Duration,
}

impl Backoff {
    /// The first pause takes up to `first`, and none takes more than `longest`.
    pub fn new(first: Duration, longest: Duration) -> Self {
        // The library's jitter adds up to the whole of a pause.
        let builder = ExponentialBuilder::new()
            .with_min_delay(first / 2)
            .with_max_delay(longest / 2)
            .with_jitter()
            .without_max_times();
        Self { builder, pauses: builder.build(), longest }
    }

    pub fn next_pause(&mut self) -> Duration {
        self.pauses.next().unwrap_or(self.longest)
    }

    pub async fn pause(&mut self) {
        tokio::time::sleep(self.next_pause()).await;
    }

    /// Starts again from the first pause, as after an attempt that went well.
    pub fn reset(&mut self) {
        self.pauses = self.builder.build();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_double_up_to_the_ceiling_and_differ() {
        let mut backoff = Backoff::new(Duration::from_millis(100), Duration::from_millis(800));
        for ceiling in [100, 200, 400, 800, 800, 800] {
            let pause = backoff.next_pause().as_millis();
            assert!((ceiling / 2 - 1..=ceiling).contains(&pause), "{pause} ms is not in the upper half of {ceiling}");
        }
        let first = backoff.next_pause();
        assert!((0..20).any(|_| backoff.next_pause() != first));
        backoff.reset();
        assert!(backoff.next_pause() <= Duration::from_millis(100));
    }
}
