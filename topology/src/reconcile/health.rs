//! Whether a cell is up: by its heartbeats, and by how calls to it fare.

use std::time::{Duration, Instant};

use cellgate_model::{CellId, status::CellState};
use cellgate_proto::v1::{Cell, Health, Phase, record::Kind};
use foldhash::HashMap;

use crate::{
    heartbeats::{Heartbeats, SILENT_AFTER},
    state::Draft,
};

/// A router with fewer calls to a cell has no opinion of it.
const MIN_CALLS: u64 = 3;
/// Routers report over this span, so for this long their reports still tell of an outage that is over.
const REPORT_WINDOW: Duration = Duration::from_secs(6);
const FALLS_REMEMBERED: Duration = Duration::from_secs(300);

/// When this replica saw each cell go down.
#[derive(Default)]
pub struct Outages(HashMap<CellId, Vec<Instant>>);

impl Outages {
    /// How long a cell must be well before it counts as up: one second, and twice that for each further recent fall.
    fn probation(&self, cell: CellId) -> Duration {
        let falls =
            self.0.get(&cell).map_or(0, |falls| falls.iter().filter(|at| at.elapsed() < FALLS_REMEMBERED).count());
        Duration::from_secs(1 << falls.saturating_sub(1).min(4))
    }

    fn since_fall(&self, cell: CellId) -> Duration {
        self.0.get(&cell).and_then(|falls| falls.last()).map_or(Duration::MAX, Instant::elapsed)
    }
}

/// For each cell, how many routers see at least half of its calls fail, and how many at least a tenth.
fn complaints(heartbeats: &Heartbeats, now: Instant) -> HashMap<CellId, (usize, usize)> {
    let mut complaints: HashMap<CellId, (usize, usize)> = HashMap::default();
    for calls in heartbeats.live_routers(now).flat_map(|report| &report.calls).filter(|calls| calls.total >= MIN_CALLS)
    {
        let (grave, mild) = complaints.entry(calls.cell).or_default();
        *grave += usize::from(calls.failed >= calls.total.div_ceil(2));
        *mild += usize::from(calls.failed >= calls.total.div_ceil(10));
    }
    complaints
}

pub fn judge(draft: &mut Draft, heartbeats: &Heartbeats, outages: &mut Outages, now: Instant) {
    let (complaints, routers) = (complaints(heartbeats, now), heartbeats.live_routers(now).count());
    let hold = Duration::from_secs(draft.shared.limits.restart_hold_secs);
    for cell in draft.shared.cells.clone().values() {
        let (was, heartbeat) =
            (cell.health(), heartbeats.cells.get(&cell.id).filter(|heartbeat| !heartbeat.report.software.is_empty()));
        let (grave, mild) = complaints.get(&cell.id).copied().unwrap_or_default();
        // Most of all routers, so that one which is cut off cannot take a cell from the others.
        let calls_fail = match was {
            Health::Failing => 2 * mild > routers || outages.since_fall(cell.id) < outages.probation(cell.id),
            _ => 2 * grave > routers,
        };
        let silence = heartbeats.silence_of(cell.id);
        let health = match heartbeat {
            _ if cell.external.is_some() => {
                if calls_fail {
                    Health::Failing
                } else {
                    Health::Up
                }
            }
            Some(heartbeat)
                if heartbeat.report.phase() != Phase::Serving
                    && was != Health::Silent
                    && heartbeat.at.elapsed() < hold =>
            {
                Health::Restarting
            }
            Some(heartbeat) if heartbeat.report.phase() == Phase::Serving && heartbeat.is_live(now) => {
                let steady = heartbeat.steady_for();
                match was {
                    Health::Silent if steady < outages.probation(cell.id) => Health::Silent,
                    _ if calls_fail && (was == Health::Failing || steady > REPORT_WINDOW) => Health::Failing,
                    _ => Health::Up,
                }
            }
            Some(heartbeat) if heartbeat.report.phase() != Phase::Serving => Health::Silent,
            _ if was == Health::Unknown || silence < if was == Health::Restarting { hold } else { SILENT_AFTER } => was,
            _ => Health::Silent,
        };
        let suspect = health == Health::Failing || (health == Health::Up && grave > 0);
        if (health, suspect) == (was, cell.suspect) {
            continue;
        }
        let judged = Cell { health: health.into(), suspect, ..Cell::clone(cell) };
        if judged.is_down() && !cell.is_down() {
            let falls = outages.0.entry(cell.id).or_default();
            falls.retain(|at| at.elapsed() < FALLS_REMEMBERED);
            falls.push(Instant::now());
        }
        if health != was {
            tracing::info!(cell = cell.id, "the cell is {}", state_of(&judged).words());
        }
        draft.put(Kind::Cell(judged));
    }
}

pub fn state_of(cell: &Cell) -> CellState {
    match cell.health() {
        Health::Up if cell.orphaned => CellState::Orphaned,
        Health::Up => CellState::Up,
        Health::Unknown => CellState::Unregistered,
        Health::Restarting => CellState::Restarting,
        Health::Silent => CellState::Silent,
        Health::Failing => CellState::Failing,
    }
}

#[cfg(test)]
mod tests {
    use cellgate_proto::v1::{CellCalls, CellReport, RouterReport};

    use super::*;
    use crate::{state::State, tracker::HeartbeatTracker};

    /// By a replica that has only just heard the cell, and a router that saw `failed` of ten calls fail.
    fn first_verdict(was: Health, failed: u64) -> Health {
        let (tracker, mut draft) = (HeartbeatTracker::default(), Draft::of(&State::default()));
        draft.put(Kind::Cell(Cell { id: 1, health: was.into(), ..Cell::default() }));
        let (software, phase) = ("1".into(), Phase::Serving.into());
        tracker.record_cell(CellReport { cell: 1, software, phase, ..CellReport::default() });
        let calls = vec![CellCalls { cell: 1, total: 10, failed }];
        tracker.record_router(RouterReport { calls, ..RouterReport::default() });
        judge(&mut draft, &tracker.latest(), &mut Outages::default(), Instant::now());
        draft.shared.cells[&1].health()
    }

    #[test]
    fn a_replica_that_starts_keeps_the_verdict_while_calls_fail() {
        assert_eq!(first_verdict(Health::Failing, 10), Health::Failing);
        assert_eq!(first_verdict(Health::Up, 10), Health::Up);
        assert_eq!(first_verdict(Health::Failing, 0), Health::Up);
    }
}
