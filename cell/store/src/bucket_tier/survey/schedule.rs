//! When the bucket is surveyed. A survey's cost grows with the store, and so do the times between two.

use std::{
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    time::{Duration, Instant},
};

const MIN_PERIOD: Duration = Duration::from_mins(1);
const MAX_PERIOD: Duration = Duration::from_hours(12);
/// The period grows by this for each content: ten minutes for 60,000.
const PERIOD_PER_CONTENT: Duration = Duration::from_millis(10);
/// The least time before one that was asked for, and before one that follows a failure or many releases.
const SHORT_REST: Duration = Duration::from_secs(1);
const LONG_REST: Duration = Duration::from_secs(10);

/// What brings the next survey forward.
#[derive(Default)]
pub struct Triggers {
    is_asked: AtomicBool,
    releases: AtomicU64,
}

impl Triggers {
    /// After a purge, or a sign of loss.
    pub fn ask(&self) {
        self.is_asked.store(true, Relaxed);
    }

    /// Content in a pack has lost its last holder.
    pub fn note_release(&self) {
        self.releases.fetch_add(1, Relaxed);
    }
}

/// How the last survey went.
#[derive(Clone, Copy)]
struct Last {
    took: Duration,
    /// `None` if it failed.
    contents: Option<u64>,
}

/// How long after the last survey the next one is due.
fn rest(last: Last, is_asked: bool, releases: u64) -> Duration {
    let rest = match last.contents {
        _ if is_asked => SHORT_REST,
        None => LONG_REST,
        Some(contents) if releases > contents / 4 => LONG_REST,
        Some(contents) => {
            PERIOD_PER_CONTENT.saturating_mul(contents.try_into().unwrap_or(u32::MAX)).clamp(MIN_PERIOD, MAX_PERIOD)
        }
    };
    rest.max(last.took)
}

/// The first survey is due at once.
#[derive(Default)]
pub struct Schedule {
    running_since: Option<Instant>,
    last: Option<(Instant, Last)>,
}

impl Schedule {
    pub fn begin_if_due(&mut self, triggers: &Triggers) -> bool {
        let has_rested = |(ended_at, last): (Instant, Last)| {
            ended_at.elapsed() >= rest(last, triggers.is_asked.load(Relaxed), triggers.releases.load(Relaxed))
        };
        let is_due = self.running_since.is_none() && self.last.is_none_or(has_rested);
        if is_due {
            self.running_since = Some(Instant::now());
            triggers.is_asked.store(false, Relaxed);
            triggers.releases.store(0, Relaxed);
        }
        is_due
    }

    /// With how many contents the index has, unless it failed.
    pub fn end(&mut self, contents: Option<u64>) {
        self.last = self.running_since.take().map(|since| (Instant::now(), Last { took: since.elapsed(), contents }));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rest_grows_with_the_store_and_ends_early_for_a_reason() {
        for (took, contents, is_asked, releases, seconds) in [
            (0, Some(10), false, 0, 60),
            (0, Some(60_000), false, 15_000, 600),
            (0, Some(60_000), false, 15_001, 10),
            (0, Some(u64::MAX), false, 0, 12 * 3600),
            (0, Some(60_000), true, 0, 1),
            (90, Some(60_000), true, 0, 90),
            (0, None, false, 0, 10),
        ] {
            let last = Last { took: Duration::from_secs(took), contents };
            assert_eq!(rest(last, is_asked, releases).as_secs(), seconds, "{contents:?} {is_asked} {releases}");
        }
    }
}
