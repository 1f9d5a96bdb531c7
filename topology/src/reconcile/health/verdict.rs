//! Whether one cell is up: by its heartbeats, and by how calls to it fare.

use std::time::Duration;

use cellgate_model::Health;

use crate::{heartbeats::SILENT_AFTER, reports::Phase};

/// Routers report over this span, so for this long their reports still tell of an outage that is over.
const REPORT_WINDOW: Duration = Duration::from_secs(6);

/// All that a verdict goes by.
#[derive(Clone, Copy)]
pub struct Evidence {
    /// The verdict so far.
    pub was: Health,
    pub is_external: bool,
    pub heartbeat: Option<LatestHeartbeat>,
    /// How long the cell has been silent while others were heard.
    pub silence: Duration,
    /// How long a restart may take.
    pub restart_hold: Duration,
    /// How many routers are live.
    pub routers: usize,
    pub complaints: Complaints,
    pub recent_outages: usize,
    /// The time since the latest of them began.
    pub since_outage: Option<Duration>,
}

/// What a cell's latest heartbeat says of its health.
#[derive(Clone, Copy)]
pub struct LatestHeartbeat {
    pub phase: Phase,
    pub age: Duration,
    /// How long heartbeats had been arriving without a gap.
    pub steady_for: Duration,
}

/// How many routers see their calls to a cell fail.
#[derive(Clone, Copy, Default)]
pub struct Complaints {
    /// Routers that see at least half of them fail.
    pub grave: usize,
    /// Routers that see at least a tenth of them fail.
    pub mild: usize,
}

/// What topology records of a cell.
pub struct Verdict {
    pub health: Health,
    /// Has every router try the cell, so that each forms an opinion.
    pub suspect: bool,
}

pub fn verdict(evidence: &Evidence) -> Verdict {
    let health = match evidence.heartbeat {
        _ if evidence.is_external => by_calls(evidence),
        Some(heartbeat) if heartbeat.phase != Phase::Serving => while_stopping(evidence, heartbeat),
        Some(heartbeat) if heartbeat.age < SILENT_AFTER => while_serving(evidence, heartbeat),
        _ => without_heartbeats(evidence),
    };
    let suspect = match health {
        Health::Failing => true,
        Health::Up => evidence.complaints.grave > 0,
        _ => false,
    };
    Verdict { health, suspect }
}

/// It takes most of all routers, so that one which is cut off cannot take a cell from the others.
fn by_calls(evidence: &Evidence) -> Health {
    let are_most = |complaints: usize| 2 * complaints > evidence.routers;
    let is_failing = if evidence.was == Health::Failing {
        let is_on_probation = evidence.since_outage.is_some_and(|since| since < probation(evidence));
        is_on_probation || are_most(evidence.complaints.mild)
    } else {
        are_most(evidence.complaints.grave)
    };
    if is_failing { Health::Failing } else { Health::Up }
}

fn while_stopping(evidence: &Evidence, heartbeat: LatestHeartbeat) -> Health {
    let may_return_in_time = evidence.was != Health::Silent && heartbeat.age < evidence.restart_hold;
    if may_return_in_time { Health::Restarting } else { Health::Silent }
}

fn while_serving(evidence: &Evidence, heartbeat: LatestHeartbeat) -> Health {
    match evidence.was {
        Health::Silent if heartbeat.steady_for < probation(evidence) => Health::Silent,
        Health::Failing => by_calls(evidence),
        // The calls that failed may be from before the cell came back.
        _ if heartbeat.steady_for <= REPORT_WINDOW => Health::Up,
        _ => by_calls(evidence),
    }
}

fn without_heartbeats(evidence: &Evidence) -> Health {
    let timeout = match evidence.was {
        Health::Unknown => return Health::Unknown,
        Health::Restarting => evidence.restart_hold,
        _ => SILENT_AFTER,
    };
    if evidence.silence < timeout { evidence.was } else { Health::Silent }
}

/// How long a cell must be well before it counts as up: one second, doubled for each further recent outage, up to 16.
fn probation(evidence: &Evidence) -> Duration {
    let doublings = evidence.recent_outages.saturating_sub(1).min(4);
    Duration::from_secs(1 << doublings)
}

#[cfg(test)]
mod tests {
    use cellgate_model::Health::*;

    use super::*;

    fn secs(count: u64) -> Duration {
        Duration::from_secs(count)
    }

    /// A cell that has served for a minute, and three routers that are content with it.
    fn was(was: Health) -> Evidence {
        Evidence {
            was,
            is_external: false,
            heartbeat: Some(LatestHeartbeat { phase: Phase::Serving, age: secs(0), steady_for: secs(60) }),
            silence: secs(0),
            restart_hold: secs(30),
            routers: 3,
            complaints: Complaints::default(),
            recent_outages: 0,
            since_outage: None,
        }
    }

    impl Evidence {
        fn steady(self, seconds: u64) -> Self {
            Self { heartbeat: self.heartbeat.map(|beat| LatestHeartbeat { steady_for: secs(seconds), ..beat }), ..self }
        }

        fn last_heard(self, phase: Phase, seconds: u64) -> Self {
            let heartbeat = self.heartbeat.map(|beat| LatestHeartbeat { phase, age: secs(seconds), ..beat });
            Self { heartbeat, silence: secs(seconds), ..self }
        }

        fn unheard(self, seconds: u64) -> Self {
            Self { heartbeat: None, silence: secs(seconds), ..self }
        }

        fn complaints(self, grave: usize, mild: usize) -> Self {
            Self { complaints: Complaints { grave, mild }, ..self }
        }

        fn outages(self, count: usize, seconds_ago: u64) -> Self {
            Self { recent_outages: count, since_outage: Some(secs(seconds_ago)), ..self }
        }
    }

    #[test]
    fn health_follows_heartbeats_and_most_routers() {
        let external = |health| Evidence { is_external: true, ..was(health).unheard(600) };
        let alone = Evidence { silence: secs(0), ..was(Up).last_heard(Phase::Serving, 60) };
        for (case, evidence, expected) in [
            ("the first heartbeat", was(Unknown).steady(0), Up),
            ("never started", was(Unknown).unheard(600), Unknown),
            ("a late heartbeat", was(Up).last_heard(Phase::Serving, 2), Up),
            ("five missed heartbeats", was(Up).last_heard(Phase::Serving, 3), Silent),
            ("nobody else is heard either", alone, Up),
            ("it announces a stop", was(Up).last_heard(Phase::Draining, 0), Restarting),
            ("it has left, within the hold", was(Restarting).last_heard(Phase::Left, 29), Restarting),
            ("it has left for good", was(Restarting).last_heard(Phase::Left, 30), Silent),
            ("a dead cell's late farewell", was(Silent).last_heard(Phase::Left, 0), Silent),
            ("a new replica waits out a restart", was(Restarting).unheard(29), Restarting),
            ("but only for the hold", was(Restarting).unheard(30), Silent),
            ("it is back from a restart", was(Restarting).steady(0), Up),
            ("it is only just back from the dead", was(Silent).steady(0).outages(1, 9), Silent),
            ("one steady second", was(Silent).steady(1).outages(1, 9), Up),
            ("a third outage takes four", was(Silent).steady(3).outages(3, 9), Silent),
            ("and none takes more than 16", was(Silent).steady(16).outages(40, 20), Up),
            ("one router of three complains", was(Up).complaints(1, 1), Up),
            ("two of three complain", was(Up).complaints(2, 2), Failing),
            ("half are not most", Evidence { routers: 4, ..was(Up).complaints(2, 2) }, Up),
            ("mild complaints take no cell down", was(Up).complaints(0, 3), Up),
            ("but keep it down", was(Failing).complaints(0, 2), Failing),
            ("complaints from before its return", was(Up).steady(6).complaints(3, 3), Up),
            ("a new replica keeps the verdict", was(Failing).steady(0).complaints(3, 3), Failing),
            ("calls work, on probation", was(Failing).outages(2, 1), Failing),
            ("calls work, after probation", was(Failing).outages(2, 2), Up),
            ("an external cell needs no heartbeat", external(Up), Up),
            ("an external cell's calls fail", external(Up).complaints(2, 2), Failing),
        ] {
            assert_eq!(verdict(&evidence).health, expected, "{case}");
        }
    }

    #[test]
    fn one_grave_complaint_makes_a_live_cell_suspect() {
        for (case, evidence, expected) in [
            ("a mild complaint", was(Up).complaints(0, 1), false),
            ("a grave one", was(Up).complaints(1, 1), true),
            ("failing", was(Failing).complaints(0, 3), true),
            ("silent", was(Up).unheard(9).complaints(3, 3), false),
        ] {
            assert_eq!(verdict(&evidence).suspect, expected, "{case}");
        }
    }
}
