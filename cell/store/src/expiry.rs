//! The time by which entries expire. It does not follow a sudden step forward, which would empty the cache.

use std::{
    fs,
    path::{Path, PathBuf},
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::{Duration, Instant},
};

use cellgate_model::time::{self, MINUTE, Millis, millis_of};
use parking_lot::Mutex;

const FILE_NAME: &str = "expiry";
const FORMAT: &str = "cellgate expiry 1";
/// A step up to this size is followed at once.
const HEADROOM: Millis = 10 * MINUTE;
/// A larger step is believed once nobody has undone it for this long.
const BELIEVED_AFTER: Duration = Duration::from_hours(24);
const SAVE_EVERY: Duration = Duration::from_mins(1);

/// Holds the latest moment that the store believes may have come.
pub(crate) struct ExpiryClock {
    path: PathBuf,
    ceiling: AtomicU64,
    pace: Mutex<Pace>,
}

struct Pace {
    advanced_at: Instant,
    /// When the time was last below the ceiling.
    believed_at: Instant,
    saved_at: Option<Instant>,
}

impl ExpiryClock {
    /// Without a sound file, it believes the time as it is.
    pub fn open(folder: &Path) -> Self {
        let path = folder.join(FILE_NAME);
        let saved = fs::read_to_string(&path).ok().and_then(|text| decode(&text));
        let ceiling = saved.unwrap_or(time::now() + HEADROOM).into();
        let pace = Pace { advanced_at: Instant::now(), believed_at: Instant::now(), saved_at: None };
        Self { path, ceiling, pace: pace.into() }
    }

    /// How much of `now` is in doubt.
    pub fn doubt(&self, now: Millis) -> Millis {
        now.saturating_sub(self.ceiling.load(Relaxed))
    }

    /// The moment to judge expiry by.
    pub fn now(&self) -> Millis {
        time::now().min(self.ceiling.load(Relaxed))
    }

    /// Blocks. It must be called every few minutes at least.
    pub fn advance(&self) {
        let (mut pace, now) = (self.pace.lock(), time::now());
        let elapsed = std::mem::replace(&mut pace.advanced_at, Instant::now()).elapsed();
        if self.doubt(now) == 0 {
            pace.believed_at = Instant::now();
        }
        let ceiling = next_ceiling(self.ceiling.load(Relaxed), now, elapsed, pace.believed_at.elapsed());
        self.ceiling.store(ceiling, Relaxed);
        if pace.saved_at.is_none_or(|at| at.elapsed() >= SAVE_EVERY) {
            pace.saved_at = Some(Instant::now());
            // A file that is older than it should be only makes entries stay a little longer.
            let draft = self.path.with_extension("tmp");
            let _ = fs::write(&draft, encode(ceiling)).and_then(|()| fs::rename(&draft, &self.path));
        }
    }
}

/// The ceiling runs at twice the pace of time until it has caught up, as it must after the cell was stopped.
fn next_ceiling(ceiling: Millis, now: Millis, elapsed: Duration, doubted_for: Duration) -> Millis {
    let limit = if doubted_for < BELIEVED_AFTER { ceiling.saturating_add(millis_of(2 * elapsed)) } else { Millis::MAX };
    limit.min(now + HEADROOM)
}

fn encode(ceiling: Millis) -> String {
    format!("{FORMAT}\n{ceiling}\n{:016x}\n", xxhash_rust::xxh3::xxh3_64(&ceiling.to_be_bytes()))
}

fn decode(text: &str) -> Option<Millis> {
    text.lines().nth(1)?.parse().ok().filter(|ceiling| encode(*ceiling) == text)
}

#[cfg(test)]
mod tests {
    use cellgate_model::time::{DAY, SECOND};

    use super::*;

    #[test]
    fn a_step_forward_is_followed_slowly_and_believed_after_a_day() {
        for (now, hours_in_doubt, expected) in [
            (10 * DAY - HEADROOM + SECOND, 0, 10 * DAY + SECOND),
            (400 * DAY, 0, 10 * DAY + 2 * SECOND),
            (400 * DAY, 23, 10 * DAY + 2 * SECOND),
            (400 * DAY, 24, 400 * DAY + HEADROOM),
            (DAY, 0, DAY + HEADROOM),
        ] {
            let next = next_ceiling(10 * DAY, now, Duration::from_secs(1), Duration::from_hours(hours_in_doubt));
            assert_eq!(next, expected, "{now} {hours_in_doubt}");
        }
    }

    #[test]
    fn a_damaged_file_is_not_believed() {
        assert_eq!(decode(&encode(1234)), Some(1234));
        for damaged in [encode(1234).replacen("1234", "1235", 1), encode(1234)[..20].into(), String::new()] {
            assert_eq!(decode(&damaged), None, "{damaged}");
        }
    }
}
