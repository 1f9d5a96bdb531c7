//! Keeps this process on the cluster's time, which topology names in each of its answers.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use cellgate_model::{
    Timestamp,
    status::skew_in_words,
    time::{Skew, clock},
};
use http::{HeaderMap, HeaderName};

/// Holds milliseconds since the Unix epoch.
const HEADER: HeaderName = HeaderName::from_static("cellgate-time");
/// A clock that is this close to the cluster's is left alone.
const CLOSE: Duration = Duration::from_secs(1);

/// Names the present moment in an answer.
pub fn announce(headers: &mut HeaderMap) {
    headers.insert(HEADER, Timestamp::now().millis().into());
}

/// Sets the clock by an answer that took `round_trip` to come. Older releases name no time.
pub(super) fn follow(headers: &HeaderMap, round_trip: Duration) {
    let announced = headers.get(HEADER).and_then(|value| value.to_str().ok()?.parse().ok());
    let Some(announced) = announced.map(Timestamp::from_millis) else { return };
    if let Some(now) = correction(announced, round_trip, Timestamp::now(), clock::machine_now()) {
        clock::set(now);
    }
}

/// What to set the clock to, if it is off.
fn correction(announced: Timestamp, round_trip: Duration, own: Timestamp, machine: Timestamp) -> Option<Timestamp> {
    let plausible = announced - CLOSE..=announced + round_trip + CLOSE;
    if plausible.contains(&own) {
        None
    } else if plausible.contains(&machine) {
        // A machine's clock that is right is more exact than an answer that was on its way.
        Some(machine)
    } else {
        Some(announced + round_trip / 2)
    }
}

/// Exports how far this machine's clock is off, and logs when it goes wrong and when it is right again.
pub fn watch_skew() {
    static WAS_TOLERATED: AtomicBool = AtomicBool::new(true);
    let skew = Skew::of(clock::machine_now(), Timestamp::now());
    metrics::gauge!("cellgate_clock_skew_seconds").set(skew.seconds());
    match (WAS_TOLERATED.swap(skew.is_tolerated(), Relaxed), skew.is_tolerated()) {
        (true, false) => tracing::warn!("this machine's clock is {}, so it is not used", skew_in_words(skew)),
        (false, true) => tracing::info!("this machine's clock agrees with the cluster's again"),
        _ => {}
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_clock_is_set_only_if_the_answer_proves_it_wrong() {
        let at = Timestamp::from_millis;
        for (round_trip, own, machine, expected) in [
            (10, 100_500, 760_000, None),
            (3000, 103_500, 760_000, None),
            (10, 103_500, 760_000, Some(100_005)),
            (10, 760_000, 760_000, Some(100_005)),
            (10, 40_000, 40_000, Some(100_005)),
            (10, 40_000, 100_200, Some(100_200)),
        ] {
            let found = correction(at(100_000), Duration::from_millis(round_trip), at(own), at(machine));
            assert_eq!(found, expected.map(at), "{round_trip} {own} {machine}");
        }
    }
}
