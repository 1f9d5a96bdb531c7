//! Wall-clock time as it is stored and sent.

use std::time::{SystemTime, UNIX_EPOCH};

/// Milliseconds: since the Unix epoch for a moment, plain for a span.
pub type Millis = u64;

pub const SECOND: Millis = 1000;
pub const MINUTE: Millis = 60 * SECOND;
pub const HOUR: Millis = 60 * MINUTE;
pub const DAY: Millis = 24 * HOUR;

pub fn now() -> Millis {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as Millis)
}

/// Whether an optional moment, zero for "never", has come.
pub fn has_passed(moment: Millis, now: Millis) -> bool {
    moment != 0 && moment <= now
}

fn timestamp(moment: Millis) -> jiff::Timestamp {
    i64::try_from(moment).ok().and_then(|ms| jiff::Timestamp::from_millisecond(ms).ok()).unwrap_or(jiff::Timestamp::MAX)
}

/// `2027-01-20T12:00:00Z`
pub fn rfc3339(moment: Millis) -> String {
    format!("{:.0}", timestamp(moment))
}

/// `2027-01-20T12:00:00.000Z`
pub fn rfc3339_millis(moment: Millis) -> String {
    format!("{:.3}", timestamp(moment))
}

/// `2027-01-20`, in UTC.
pub fn date(moment: Millis) -> String {
    timestamp(moment).strftime("%Y-%m-%d").to_string()
}

/// Reads an RFC 3339 time. Without an offset it is UTC; a date alone is the start of that day.
pub fn parse(text: &str) -> Option<Millis> {
    let civil = || jiff::tz::TimeZone::UTC.to_timestamp(text.parse().ok()?).ok();
    let moment = text.parse::<jiff::Timestamp>().ok().or_else(civil)?;
    Millis::try_from(moment.as_millisecond()).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_dates_and_times_with_or_without_an_offset() {
        assert_eq!(parse("1970-01-02"), Some(DAY));
        assert_eq!(parse("1970-01-02T01:00:00"), Some(DAY + HOUR));
        assert_eq!(parse("1970-01-02T03:00:00+02:00"), Some(DAY + HOUR));
        assert_eq!(parse("01/02/2027"), None);
        assert_eq!(rfc3339(DAY + 1), "1970-01-02T00:00:00Z");
        assert_eq!(rfc3339_millis(DAY + 1), "1970-01-02T00:00:00.001Z");
    }
}
