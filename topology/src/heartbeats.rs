//! The latest heartbeat of each cell and router. Nothing here reads a clock.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use cellgate_model::{CellId, Timestamp, time::Skew};

use crate::reports::{CellDetails, CellReport, RouterReport};

/// Five heartbeats.
pub const SILENT_AFTER: Duration = Duration::from_millis(2500);
/// A gap of this length ends a run of steady heartbeats.
pub const MAX_GAP: Duration = Duration::from_millis(1500);
/// A router or a replica that has been silent for this long is forgotten.
pub const FORGET_AFTER: Duration = Duration::from_secs(60);

/// The latest report of one process, and when it arrived.
#[derive(Clone)]
pub struct Heartbeat<Report> {
    pub report: Arc<Report>,
    pub at: Instant,
    /// The start of the run of heartbeats that this one continues.
    steady_since: Instant,
}

impl<Report> Heartbeat<Report> {
    pub fn age(&self, now: Instant) -> Duration {
        now.saturating_duration_since(self.at)
    }

    pub fn is_live(&self, now: Instant) -> bool {
        self.age(now) < SILENT_AFTER
    }

    /// How far off a clock is that showed `shown` when this heartbeat was sent. `now` and `time` are one moment.
    pub fn skew(&self, shown: Timestamp, now: Instant, time: Timestamp) -> Skew {
        Skew::of(shown + self.age(now), time)
    }

    /// How long heartbeats had been arriving without a gap when this one came.
    pub fn steady_for(&self) -> Duration {
        self.at - self.steady_since
    }
}

/// A time in which some heartbeat was always arriving.
#[derive(Clone, Copy)]
struct Run {
    start: Instant,
    end: Instant,
}

/// What one replica knows of the cells and routers, from their own calls and from the other replicas.
#[derive(Clone, Default)]
pub struct Heartbeats {
    pub cells: BTreeMap<CellId, Heartbeat<CellReport>>,
    /// By process.
    pub routers: BTreeMap<String, Heartbeat<RouterReport>>,
    latest_run: Option<Run>,
    /// The time may be far ahead, so nothing may end by it.
    pub is_time_in_doubt: bool,
}

impl Heartbeats {
    pub fn record_cell(&mut self, report: CellReport, at: Instant) {
        self.extend_run(at);
        keep_latest(&mut self.cells, report.cell, report, at);
    }

    pub fn record_router(&mut self, report: RouterReport, at: Instant) {
        self.extend_run(at);
        self.routers.retain(|_, heartbeat| heartbeat.age(at) < FORGET_AFTER);
        keep_latest(&mut self.routers, report.process.clone(), report, at);
    }

    /// Counts every silence anew, after a time in which heartbeats could not get here.
    pub fn forget_silences(&mut self) {
        self.latest_run = None;
    }

    /// How long a cell has been silent while others were heard. A topology that hears nobody blames nobody.
    pub fn silence_of(&self, cell: CellId) -> Duration {
        let Some(run) = self.latest_run else { return Duration::ZERO };
        let silent_since = self.cells.get(&cell).map_or(run.start, |heartbeat| heartbeat.at.max(run.start));
        run.end.saturating_duration_since(silent_since)
    }

    /// What a cell last said of itself, however long ago.
    pub fn details_of(&self, cell: CellId) -> Option<&CellDetails> {
        self.cells.get(&cell)?.report.details.as_ref()
    }

    pub fn live_routers(&self, now: Instant) -> impl Iterator<Item = &RouterReport> {
        self.routers.values().filter(move |heartbeat| heartbeat.is_live(now)).map(|heartbeat| &*heartbeat.report)
    }

    fn extend_run(&mut self, at: Instant) {
        match &mut self.latest_run {
            Some(run) if at.saturating_duration_since(run.end) < MAX_GAP => run.end = run.end.max(at),
            _ => self.latest_run = Some(Run { start: at, end: at }),
        }
    }
}

/// Other replicas pass heartbeats on late, so one that is older than the known one is dropped.
fn keep_latest<K: Ord, Report>(known: &mut BTreeMap<K, Heartbeat<Report>>, key: K, report: Report, at: Instant) {
    let steady_since = match known.get(&key) {
        Some(earlier) if earlier.at >= at => return,
        Some(earlier) if earlier.age(at) < MAX_GAP => earlier.steady_since,
        _ => at,
    };
    known.insert(key, Heartbeat { report: Arc::new(report), at, steady_since });
}
