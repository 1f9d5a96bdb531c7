//! Keeps the cluster's time: the one that most of its processes' machines agree on.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use cellgate_model::{
    CellId, Timestamp,
    status::skew_in_words,
    time::{Skew, clock},
};

use crate::heartbeats::Heartbeats;

/// How long most clocks must disagree before the time is set. Reports that were held up look like slow clocks.
const DISPUTE: Duration = Duration::from_secs(3);
/// After a step forward the time is in doubt for as long as the step was, but no longer than this.
const MAX_DOUBT: Duration = Duration::from_hours(24);

/// How far off the machines of the live processes are.
#[derive(Default)]
pub struct Skews {
    pub own: Skew,
    pub cells: BTreeMap<CellId, Skew>,
    /// By process.
    pub routers: BTreeMap<String, Skew>,
}

impl Skews {
    pub fn measure(heartbeats: &Heartbeats) -> Self {
        let (now, time) = (Instant::now(), Timestamp::now());
        let cells =
            heartbeats.cells.iter().filter(|(_, beat)| beat.is_live(now)).filter_map(|(id, beat)| {
                Some((*id, beat.skew(beat.report.details.as_ref()?.machine_time?, now, time)))
            });
        let routers = heartbeats.routers.iter().filter(|(_, beat)| beat.is_live(now));
        let routers =
            routers.filter_map(|(id, beat)| Some((id.clone(), beat.skew(beat.report.machine_time?, now, time))));
        Self { own: Skew::of(clock::machine_now(), time), cells: cells.collect(), routers: routers.collect() }
    }

    /// Of two middle ones it takes the smaller, so that a tie changes as little as it can.
    fn median(&self) -> Skew {
        let mut all: Vec<_> = self.cells.values().chain(self.routers.values()).copied().chain([self.own]).collect();
        all.sort();
        let median = std::cmp::min_by_key(all[(all.len() - 1) / 2], all[all.len() / 2], |skew| skew.size());
        // Topology's own machine is read exactly, while a report has been on its way.
        let is_own_alike = Skew::from_seconds(self.own.seconds() - median.seconds()).is_tolerated();
        if is_own_alike && !median.is_tolerated() { self.own } else { median }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Verdict {
    /// Not every process has had the time to call since topology started.
    Unheard,
    Agreed,
    Disputed {
        since: Instant,
    },
}

/// Returns the next verdict, and the step that the clock must take.
fn judge(verdict: Verdict, median: Skew, has_heard_all: bool, now: Instant) -> (Verdict, Option<Skew>) {
    match verdict {
        Verdict::Unheard if !has_heard_all => (Verdict::Unheard, None),
        _ if median.is_tolerated() => (Verdict::Agreed, None),
        Verdict::Agreed => (Verdict::Disputed { since: now }, None),
        Verdict::Disputed { since } if now < since + DISPUTE => (verdict, None),
        Verdict::Unheard | Verdict::Disputed { .. } => (Verdict::Agreed, Some(median)),
    }
}

/// Sets this replica's clock, and says whether it can be trusted.
pub struct Timekeeper {
    verdict: Verdict,
    in_doubt_until: Instant,
}

impl Default for Timekeeper {
    fn default() -> Self {
        Self { verdict: Verdict::Unheard, in_doubt_until: Instant::now() }
    }
}

impl Timekeeper {
    pub fn compare_clocks(&mut self, heartbeats: &Heartbeats, has_heard_all: bool) {
        let (next, step) = judge(self.verdict, Skews::measure(heartbeats).median(), has_heard_all, Instant::now());
        if let Some(step) = step {
            tracing::warn!("most machines' clocks are {}, so it is set to theirs", skew_in_words(step));
            let doubt = if step.is_ahead() { step.size().min(MAX_DOUBT) } else { Duration::ZERO };
            self.in_doubt_until = Instant::now() + doubt;
            clock::set(step.shown_at(Timestamp::now()));
        }
        self.verdict = next;
        cellgate_net::cluster::clock::watch_skew();
    }

    /// Whether the others should take their time from this replica.
    pub fn is_agreed(&self) -> bool {
        self.verdict == Verdict::Agreed
    }

    /// Whether the time may be far ahead.
    pub fn is_in_doubt(&self) -> bool {
        !self.is_agreed() || Instant::now() < self.in_doubt_until
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn most_clocks_decide_and_a_tie_changes_nothing() {
        for (own, routers, expected) in [
            (0.0, &[][..], 0.0),
            (660.0, &[], 660.0),
            (0.0, &[660.0], 0.0),
            (-660.0, &[0.0], 0.0),
            (660.0, &[0.0, -0.5], 0.0),
            (0.0, &[-660.0, -661.0], -660.0),
            (660.0, &[659.0, 659.0], 660.0),
            (0.0, &[-660.0, 660.0], 0.0),
        ] {
            let router = |(number, seconds): (usize, &f64)| (number.to_string(), Skew::from_seconds(*seconds));
            let routers = routers.iter().enumerate().map(router).collect();
            let skews = Skews { own: Skew::from_seconds(own), routers, ..Skews::default() };
            assert_eq!(skews.median().seconds(), expected, "{own} {:?}", skews.routers);
        }
    }

    #[test]
    fn the_clock_is_set_at_the_start_or_after_a_lasting_dispute() {
        let (since, right, wrong) = (Instant::now(), Skew::default(), Skew::from_seconds(660.0));
        let disputed = Verdict::Disputed { since };
        for (verdict, median, has_heard_all, seconds, expected) in [
            (Verdict::Unheard, right, false, 0, (Verdict::Unheard, None)),
            (Verdict::Unheard, right, true, 0, (Verdict::Agreed, None)),
            (Verdict::Unheard, wrong, true, 0, (Verdict::Agreed, Some(wrong))),
            (Verdict::Agreed, wrong, true, 0, (disputed, None)),
            (disputed, wrong, true, 2, (disputed, None)),
            (disputed, right, true, 2, (Verdict::Agreed, None)),
            (disputed, wrong, true, 3, (Verdict::Agreed, Some(wrong))),
        ] {
            let now = since + Duration::from_secs(seconds);
            assert_eq!(judge(verdict, median, has_heard_all, now), expected, "{verdict:?} {median:?} {seconds}");
        }
    }
}
