//! The cluster's time. A moment is a [`Timestamp`], and a span is a `Duration`.

pub mod clock;
mod skew;

use std::{
    fmt,
    ops::{Add, Sub},
    time::Duration,
};

pub use self::skew::Skew;

/// Plain milliseconds, as a store's entries hold them: since the Unix epoch for a moment.
pub type Millis = u64;

pub const SECOND: Millis = 1000;
pub const MINUTE: Millis = 60 * SECOND;
pub const HOUR: Millis = 60 * MINUTE;
pub const DAY: Millis = 24 * HOUR;

/// The present moment, as a store's entries hold it.
pub fn now() -> Millis {
    millis_of(clock::since_epoch())
}

/// A span as messages and files hold it.
pub fn millis_of(span: Duration) -> Millis {
    span.as_millis().try_into().unwrap_or(Millis::MAX)
}

/// A moment, to the millisecond. Its arithmetic saturates, and it prints as `2027-01-20T12:00:00Z`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Timestamp(Millis);

impl Timestamp {
    pub fn now() -> Self {
        Self(now())
    }

    pub const fn from_millis(since_unix_epoch: Millis) -> Self {
        Self(since_unix_epoch)
    }

    pub const fn from_secs(since_unix_epoch: u64) -> Self {
        Self(since_unix_epoch.saturating_mul(SECOND))
    }

    pub const fn millis(self) -> Millis {
        self.0
    }

    pub const fn secs(self) -> u64 {
        self.0 / SECOND
    }

    /// No time at all if `earlier` is in fact later.
    pub const fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0))
    }

    /// Whether a moment, if there is one, has come.
    pub fn has_reached(self, moment: Option<Self>) -> bool {
        moment.is_some_and(|moment| moment <= self)
    }

    /// Reads an RFC 3339 time. Without an offset it is UTC; a date alone is the start of that day.
    pub fn parse(text: &str) -> Option<Self> {
        let civil = || jiff::tz::TimeZone::UTC.to_timestamp(text.parse().ok()?).ok();
        let moment = text.parse::<jiff::Timestamp>().ok().or_else(civil)?;
        moment.as_millisecond().try_into().ok().map(Self)
    }

    /// `2027-01-20T12:00:00.000Z`
    pub fn rfc3339_millis(self) -> String {
        format!("{:.3}", self.to_jiff())
    }

    /// `2027-01-20`, in UTC.
    pub fn date(self) -> String {
        self.to_jiff().strftime("%Y-%m-%d").to_string()
    }

    fn to_jiff(self) -> jiff::Timestamp {
        let millis = i64::try_from(self.0).unwrap_or(i64::MAX);
        jiff::Timestamp::from_millisecond(millis).unwrap_or(jiff::Timestamp::MAX)
    }
}

impl Add<Duration> for Timestamp {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(millis_of(span)))
    }
}

impl Sub<Duration> for Timestamp {
    type Output = Self;

    fn sub(self, span: Duration) -> Self {
        Self(self.0.saturating_sub(millis_of(span)))
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:.0}", self.to_jiff())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_dates_and_times_with_or_without_an_offset() {
        assert_eq!(Timestamp::parse("1970-01-02"), Some(Timestamp(DAY)));
        assert_eq!(Timestamp::parse("1970-01-02T01:00:00"), Some(Timestamp(DAY + HOUR)));
        assert_eq!(Timestamp::parse("1970-01-02T03:00:00+02:00"), Some(Timestamp(DAY + HOUR)));
        assert_eq!(Timestamp::parse("01/02/2027"), None);
        assert_eq!(Timestamp(DAY + 1).to_string(), "1970-01-02T00:00:00Z");
        assert_eq!(Timestamp(DAY + 1).rfc3339_millis(), "1970-01-02T00:00:00.001Z");
    }
}
