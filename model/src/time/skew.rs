//! How far one clock is from another.

use std::time::Duration;

use super::Timestamp;

/// In milliseconds. It is positive for a clock that is ahead.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Skew(i64);

impl Skew {
    /// A clock that is off by no more than this counts as right. Reports of it can be a few seconds on their way.
    pub const TOLERATED: Duration = Duration::from_secs(5);

    /// Of a clock that shows `shown` at the moment `actual`.
    pub fn of(shown: Timestamp, actual: Timestamp) -> Self {
        let difference = i128::from(shown.millis()) - i128::from(actual.millis());
        Self(difference.clamp((-i64::MAX).into(), i64::MAX.into()) as i64)
    }

    pub fn from_seconds(seconds: f64) -> Self {
        Self((seconds * 1000.0) as i64)
    }

    pub fn seconds(self) -> f64 {
        self.0 as f64 / 1000.0
    }

    pub fn size(self) -> Duration {
        Duration::from_millis(self.0.unsigned_abs())
    }

    pub fn is_ahead(self) -> bool {
        self.0 > 0
    }

    pub fn is_tolerated(self) -> bool {
        self.size() <= Self::TOLERATED
    }

    /// What the skewed clock shows at the moment `actual`.
    pub fn shown_at(self, actual: Timestamp) -> Timestamp {
        Timestamp::from_millis(actual.millis().saturating_add_signed(self.0))
    }
}
