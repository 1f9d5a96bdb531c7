//! Gathers the evidence on each cell, and records the verdict.

mod verdict;

use std::time::{Duration, Instant};

use cellgate_model::{Cell, CellId, Record};
use foldhash::HashMap;

use self::verdict::{Complaints, Evidence, LatestHeartbeat, verdict};
use crate::{heartbeats::Heartbeats, state::Draft};

/// A router with fewer calls to a cell has no opinion of it.
const MIN_CALLS: u64 = 3;
/// An outage that began longer ago no longer counts against a cell.
const OUTAGES_REMEMBERED: Duration = Duration::from_mins(5);

/// When this replica declared each cell down, oldest first.
#[derive(Default)]
pub struct Outages(HashMap<CellId, Vec<Instant>>);

impl Outages {
    pub fn record(&mut self, cell: CellId, now: Instant) {
        let starts = self.0.entry(cell).or_default();
        starts.retain(|start| now - *start < OUTAGES_REMEMBERED);
        starts.push(now);
    }

    fn recent_ages(&self, cell: CellId, now: Instant) -> impl Iterator<Item = Duration> {
        let starts = self.0.get(&cell).into_iter().flatten();
        starts.map(move |start| now - *start).filter(|age| *age < OUTAGES_REMEMBERED)
    }
}

/// Brings the health of every cell up to date, and returns those that have just gone down.
pub fn judge(draft: &mut Draft, heartbeats: &Heartbeats, outages: &Outages, now: Instant) -> Vec<CellId> {
    let complaints = count_complaints(heartbeats, now);
    let routers = heartbeats.live_routers(now).count();
    let mut gone_down = Vec::new();
    for cell in draft.snapshot.cells.clone().values() {
        let verdict = verdict(&Evidence {
            was: cell.health,
            is_external: cell.external.is_some(),
            heartbeat: latest_heartbeat(heartbeats, cell.id, now),
            silence: heartbeats.silence_of(cell.id),
            restart_hold: draft.snapshot.limits().restart_hold,
            routers,
            complaints: complaints.get(&cell.id).copied().unwrap_or_default(),
            recent_outages: outages.recent_ages(cell.id, now).count(),
            since_outage: outages.recent_ages(cell.id, now).min(),
        });
        if verdict.health == cell.health && verdict.suspect == cell.suspect {
            continue;
        }
        let judged = Cell { health: verdict.health, suspect: verdict.suspect, ..Cell::clone(cell) };
        if judged.is_down() && !cell.is_down() {
            gone_down.push(cell.id);
        }
        draft.put(Record::Cell(judged));
    }
    gone_down
}

/// A process that has only registered does not serve yet, so that is no sign of health.
fn latest_heartbeat(heartbeats: &Heartbeats, cell: CellId, now: Instant) -> Option<LatestHeartbeat> {
    let heartbeat = heartbeats.cells.get(&cell).filter(|heartbeat| heartbeat.report.details.is_some())?;
    Some(LatestHeartbeat { phase: heartbeat.report.phase, age: heartbeat.age(now), steady_for: heartbeat.steady_for() })
}

fn count_complaints(heartbeats: &Heartbeats, now: Instant) -> HashMap<CellId, Complaints> {
    let mut by_cell: HashMap<CellId, Complaints> = HashMap::default();
    let all_calls = heartbeats.live_routers(now).flat_map(|report| &report.calls);
    for calls in all_calls.filter(|calls| calls.total >= MIN_CALLS) {
        let complaints = by_cell.entry(calls.cell).or_default();
        if calls.failed >= calls.total.div_ceil(2) {
            complaints.grave += 1;
        }
        if calls.failed >= calls.total.div_ceil(10) {
            complaints.mild += 1;
        }
    }
    by_cell
}
