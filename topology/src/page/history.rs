//! The last hour of each tenant, by the minute. It is kept in memory, and an idle minute takes none.
//!
//! Cells and routers report totals since they started. Each total is followed by itself, so that neither a restart nor
//! a move of the tenant looks like a gain or hides one.

use std::{
    array,
    collections::{BTreeMap, VecDeque},
};

use cellgate_model::{CellId, TenantName, Timestamp};
use cellgate_proto::v1::TenantUsage;
use cellgate_telemetry::latencies::Latencies;
use foldhash::HashMap;

use crate::reports::RouterReport;

pub const MINUTES: usize = 60;

/// One of the counts that a tenant's history holds.
#[derive(Clone, Copy)]
pub enum Figure {
    Calls,
    Hits,
    Misses,
    ReadBytes,
    WrittenBytes,
    Evictions,
    Refusals,
}

const FIGURES: usize = Figure::Refusals as usize + 1;

/// What happened in some span of time.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Counts {
    figures: [u64; FIGURES],
    pub latencies: Latencies,
}

impl Counts {
    fn of_refusals(count: u64) -> Self {
        let mut counts = Self::default();
        counts.figures[Figure::Refusals as usize] = count;
        counts
    }

    pub fn of(&self, figure: Figure) -> u64 {
        self.figures[figure as usize]
    }

    /// The share of look-ups that hit.
    pub fn hit_rate(&self) -> Option<f64> {
        let lookups = self.of(Figure::Hits).saturating_add(self.of(Figure::Misses));
        (lookups > 0).then(|| self.of(Figure::Hits) as f64 / lookups as f64)
    }

    pub fn moved_bytes(&self) -> u64 {
        self.of(Figure::ReadBytes).saturating_add(self.of(Figure::WrittenBytes))
    }

    fn add(&mut self, other: &Self) {
        self.figures.iter_mut().zip(other.figures).for_each(|(sum, count)| *sum = sum.saturating_add(count));
        self.latencies.add(&other.latencies);
    }

    fn since(&self, earlier: &Self) -> Self {
        Self {
            figures: array::from_fn(|at| self.figures[at].saturating_sub(earlier.figures[at])),
            latencies: self.latencies.since(&earlier.latencies),
        }
    }
}

/// The counts of each minute, oldest first. The last minute is the present one.
pub struct Hour(pub Box<[Counts; MINUTES]>);

impl Hour {
    pub fn total(&self) -> Counts {
        let mut total = Counts::default();
        self.0.iter().for_each(|minute| total.add(minute));
        total
    }
}

/// What a cell last reported of one tenant.
pub struct CellTotals {
    /// Differs for each start of the cell.
    run: Option<u64>,
    counts: Counts,
}

/// The totals of every tenant on every cell.
pub type TotalsTable = HashMap<(TenantName, CellId), CellTotals>;

impl From<TenantUsage> for CellTotals {
    fn from(wire: TenantUsage) -> Self {
        let mut counts = Counts { latencies: Latencies::of_counts(&wire.latencies), ..Counts::default() };
        for (figure, count) in [
            (Figure::Calls, wire.calls),
            (Figure::Hits, wire.hits),
            (Figure::Misses, wire.misses),
            (Figure::ReadBytes, wire.read_bytes),
            (Figure::WrittenBytes, wire.written_bytes),
            (Figure::Evictions, wire.evictions),
        ] {
            counts.figures[figure as usize] = count;
        }
        Self { run: wire.run, counts }
    }
}

impl CellTotals {
    fn gains_after(&self, earlier: &Self) -> Counts {
        // An older cell does not name its run, so its restart shows only as fewer calls.
        let has_restarted = self.run != earlier.run || self.counts.of(Figure::Calls) < earlier.counts.of(Figure::Calls);
        if has_restarted { self.counts } else { self.counts.since(&earlier.counts) }
    }
}

/// What a router last reported.
struct RouterTotals {
    refusals: BTreeMap<String, u64>,
    minute: u64,
}

/// Each tenant's counts in the last hour.
#[derive(Default)]
pub struct History {
    /// By the tenant's name, oldest first.
    minutes: HashMap<String, VecDeque<(u64, Counts)>>,
    /// `None` before the first look. Nobody knows when the calls that it finds were made.
    cells: Option<TotalsTable>,
    /// By process.
    routers: HashMap<String, RouterTotals>,
}

impl History {
    pub fn record_cells(&mut self, latest: TotalsTable, now: Timestamp) {
        if let Some(earlier) = self.cells.take() {
            for (key, totals) in &latest {
                let gains = earlier.get(key).map_or(totals.counts, |earlier| totals.gains_after(earlier));
                self.add(key.0.as_str(), gains, now);
            }
        }
        self.cells = Some(latest);
    }

    /// `may_be_older` says that the router may have been running before this history began.
    pub fn record_router(&mut self, report: &RouterReport, may_be_older: bool, now: Timestamp) {
        let totals = RouterTotals { refusals: report.refusals.clone(), minute: minute_of(now) };
        let earlier = match self.routers.insert(report.process.clone(), totals) {
            Some(earlier) => earlier.refusals,
            None if may_be_older => return,
            None => BTreeMap::new(),
        };
        for (tenant, total) in &report.refusals {
            let gain = total.saturating_sub(earlier.get(tenant).copied().unwrap_or(0));
            self.add(tenant, Counts::of_refusals(gain), now);
        }
    }

    fn add(&mut self, tenant: &str, gains: Counts, now: Timestamp) {
        if gains == Counts::default() {
            return;
        }
        let minutes = self.minutes.entry(tenant.into()).or_default();
        match minutes.back_mut() {
            Some((minute, counts)) if *minute == minute_of(now) => counts.add(&gains),
            _ => minutes.push_back((minute_of(now), gains)),
        }
    }

    pub fn forget_old(&mut self, now: Timestamp) {
        self.routers.retain(|_, totals| slot_of(totals.minute, now).is_some());
        self.minutes.retain(|_, minutes| {
            minutes.retain(|(minute, _)| slot_of(*minute, now).is_some());
            !minutes.is_empty()
        });
    }

    /// The sum over some tenants.
    pub fn hour<'a>(&self, tenants: impl IntoIterator<Item = &'a str>, now: Timestamp) -> Hour {
        let mut hour = Box::new([Counts::default(); MINUTES]);
        for (slot, counts) in tenants.into_iter().flat_map(|tenant| self.slots(tenant, now)) {
            hour[slot].add(counts);
        }
        Hour(hour)
    }

    /// One tenant's whole hour.
    pub fn total(&self, tenant: &str, now: Timestamp) -> Counts {
        let mut total = Counts::default();
        self.slots(tenant, now).for_each(|(_, counts)| total.add(counts));
        total
    }

    fn slots(&self, tenant: &str, now: Timestamp) -> impl Iterator<Item = (usize, &Counts)> {
        let minutes = self.minutes.get(tenant).into_iter().flatten();
        minutes.filter_map(move |(minute, counts)| Some((slot_of(*minute, now)?, counts)))
    }
}

fn minute_of(moment: Timestamp) -> u64 {
    moment.secs() / 60
}

/// A minute's place in the hour that ends now, if it has one.
fn slot_of(minute: u64, now: Timestamp) -> Option<usize> {
    let age = minute_of(now).checked_sub(minute)?;
    (MINUTES - 1).checked_sub(age.try_into().ok()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    const TENANT: &str = "spoke-ab";

    /// A cell, its run, and its calls so far.
    type Row = (u32, Option<u64>, u64);

    fn at(minute: u64) -> Timestamp {
        Timestamp::from_secs(60 * minute)
    }

    fn table(rows: &[Row]) -> TotalsTable {
        let row = |&(cell, run, calls): &Row| {
            let usage = TenantUsage { run, calls, ..TenantUsage::default() };
            ((TENANT.parse().unwrap(), CellId::new(cell).unwrap()), usage.into())
        };
        rows.iter().map(row).collect()
    }

    #[test]
    fn every_call_after_the_first_look_is_counted_once() {
        let cases: [(&str, &[&[Row]], u64); 6] = [
            ("calls from before", &[&[(1, Some(1), 1000)], &[(1, Some(1), 1007)]], 7),
            ("a new tenant", &[&[], &[(1, Some(1), 200)], &[(1, Some(1), 201)]], 201),
            ("a restart", &[&[(1, Some(1), 1000)], &[(1, None, 0)], &[(1, Some(2), 200)]], 200),
            ("a restart between two looks", &[&[(1, Some(1), 10)], &[(1, Some(2), 200)]], 200),
            ("an older cell's restart", &[&[(1, None, 1000)], &[(1, None, 200)], &[(1, None, 201)]], 201),
            ("a move", &[&[(1, Some(1), 1000)], &[(1, Some(1), 1001), (2, Some(5), 20)], &[(2, Some(5), 30)]], 31),
        ];
        for (case, looks, expected) in cases {
            let mut history = History::default();
            looks.iter().for_each(|rows| history.record_cells(table(rows), at(100)));
            assert_eq!(history.total(TENANT, at(100)).of(Figure::Calls), expected, "{case}");
        }
    }

    #[test]
    fn a_routers_first_report_counts_only_if_it_began_within_the_history() {
        for (may_be_older, expected) in [(false, 12), (true, 2)] {
            let mut history = History::default();
            for total in [10, 12] {
                let report = RouterReport { refusals: [(TENANT.into(), total)].into(), ..Default::default() };
                history.record_router(&report, may_be_older, at(100));
            }
            assert_eq!(history.total(TENANT, at(100)).of(Figure::Refusals), expected);
        }
    }

    #[test]
    fn counts_go_by_the_minute_and_are_forgotten_after_an_hour() {
        let mut history = History::default();
        for (minute, calls) in [(0, 0), (0, 5), (0, 7), (2, 10), (4, 12)] {
            history.record_cells(table(&[(1, Some(1), calls)]), at(minute));
        }
        let calls = history.hour([TENANT], at(4)).0.map(|counts| counts.of(Figure::Calls));
        assert_eq!(calls[55..], [7, 0, 3, 0, 2]);
        assert_eq!(history.hour([TENANT], at(62)).total().of(Figure::Calls), 2);
        history.forget_old(at(64));
        assert!(history.minutes.is_empty());
    }
}
