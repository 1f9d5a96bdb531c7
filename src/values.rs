//! Durations, moments and sizes, as people type them.

use std::time::Duration;

use cellgate_model::{
    Timestamp,
    time::{DAY, HOUR, MINUTE, SECOND},
};

fn with_unit(text: &str, units: &[(&str, u64)]) -> Option<u64> {
    let (number, unit) = text.trim().split_at(text.trim().find(char::is_alphabetic).unwrap_or(text.trim().len()));
    let (_, factor) = units.iter().find(|(name, _)| name.eq_ignore_ascii_case(unit))?;
    number
        .trim()
        .parse()
        .ok()
        .filter(|number: &f64| (0.0..1e18 / *factor as f64).contains(number))
        .map(|number| (number * *factor as f64) as u64)
}

pub fn span(text: &str) -> Result<Duration, String> {
    let span = with_unit(text, &[("s", SECOND), ("m", MINUTE), ("h", HOUR), ("d", DAY), ("w", 7 * DAY)]);
    span.filter(|span| *span > 0)
        .map(Duration::from_millis)
        .ok_or_else(|| "write a number and a unit, as in 90s, 15m, 12h or 30d".into())
}

fn moment(text: &str, from_now: impl Fn(Duration) -> Timestamp) -> Result<Timestamp, String> {
    let moment = span(text).ok().map(from_now).or_else(|| Timestamp::parse(text));
    // In a request, the very first millisecond stands for "not set".
    moment.map(|moment| moment.max(Timestamp::from_millis(1))).ok_or_else(|| {
        "write a span (12h, 30d), a date (2027-01-20) or a time (2027-01-20T12:00:00Z); UTC unless it has an offset"
            .into()
    })
}

/// A moment, or a span before now.
pub fn past(text: &str) -> Result<Timestamp, String> {
    moment(text, |span| Timestamp::now() - span)
}

/// A moment, or a span after now.
pub fn future(text: &str) -> Result<Timestamp, String> {
    moment(text, |span| Timestamp::now() + span)
}

pub fn check_period(since: Option<Timestamp>, until: Option<Timestamp>) -> anyhow::Result<()> {
    match since.zip(until) {
        Some((since, until)) if since >= until => {
            anyhow::bail!("--since ({since}) is not before --until ({until}), so nothing can match")
        }
        _ => Ok(()),
    }
}

pub fn size(text: &str) -> Result<u64, String> {
    let units = [
        ("", 1),
        ("b", 1),
        ("k", 1 << 10),
        ("kib", 1 << 10),
        ("m", 1 << 20),
        ("mib", 1 << 20),
        ("g", 1 << 30),
        ("gib", 1 << 30),
    ];
    with_unit(text, &units).ok_or_else(|| "write a number of bytes, or one with KiB, MiB or GiB".into())
}

/// Whether a flag stands on the command line, and does not only come from its variable.
pub fn is_typed(flag: &str) -> bool {
    std::env::args_os().any(|word| word.to_string_lossy().split('=').next() == Some(flag))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_units_and_refuses_guesses() {
        assert_eq!(
            (span("1.5h"), size("2 MiB"), size("7"), past("1970-01-02")),
            (Ok(Duration::from_mins(90)), Ok(2 << 20), Ok(7), Ok(Timestamp::from_millis(DAY)))
        );
        assert!(span("10").is_err() && span("-1d").is_err() && size("1MB").is_err() && past("noon").is_err());
    }
}
