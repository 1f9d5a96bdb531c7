//! The last hour of each tenant, by the minute. It is kept in memory, and an idle minute takes none.

use std::{array, collections::VecDeque};

use cellgate_model::{Timestamp, status::TenantStatus};
use foldhash::HashMap;

pub const MINUTES: usize = 60;

/// One of the counts that a tenant's history holds.
#[derive(Clone, Copy)]
pub enum Figure {
    Calls,
    Hits,
    Misses,
    Evictions,
    Refusals,
}

type Counts = [u64; 5];

/// The counts of each minute, oldest first. The last minute is the present one.
pub struct Hour([Counts; MINUTES]);

impl Hour {
    pub fn of(&self, figure: Figure) -> [u64; MINUTES] {
        self.0.map(|counts| counts[figure as usize])
    }

    pub fn total(&self, figure: Figure) -> u64 {
        self.of(figure).iter().sum()
    }
}

#[derive(Default)]
struct Track {
    totals: Counts,
    minutes: VecDeque<(u64, Counts)>,
}

/// Each tenant's counts in the last hour, by its name.
#[derive(Default)]
pub struct History(HashMap<String, Track>);

impl History {
    pub fn record(&mut self, tenants: &[TenantStatus], now: Timestamp) {
        let mut earlier = std::mem::take(&mut self.0);
        let minute = minute_of(now);
        for tenant in tenants {
            let totals = [tenant.calls, tenant.hits, tenant.misses, tenant.evictions, tenant.refusals];
            // Nobody knows when the calls before the first look were made.
            let mut track = earlier.remove(&tenant.name).unwrap_or(Track { totals, ..Track::default() });
            let gains: Counts = array::from_fn(|at| totals[at].saturating_sub(track.totals[at]));
            // Zero is also what a figure reads while its source is out of reach, and its return is no gain.
            track.totals = array::from_fn(|at| if totals[at] == 0 { track.totals[at] } else { totals[at] });
            track.minutes.retain(|(then, _)| minute.checked_sub(*then).is_some_and(|age| age < MINUTES as u64));
            match track.minutes.back_mut() {
                Some((then, counts)) if *then == minute => add(counts, &gains),
                _ if gains != Counts::default() => track.minutes.push_back((minute, gains)),
                _ => {}
            }
            self.0.insert(tenant.name.clone(), track);
        }
    }

    /// The sum over some tenants.
    pub fn hour<'a>(&self, tenants: impl IntoIterator<Item = &'a TenantStatus>, now: Timestamp) -> Hour {
        let mut hour = [Counts::default(); MINUTES];
        let tracks = tenants.into_iter().filter_map(|tenant| self.0.get(&tenant.name));
        for (minute, counts) in tracks.flat_map(|track| &track.minutes) {
            if let Some(slot) = hour.iter_mut().nth_back(minute_of(now).saturating_sub(*minute) as usize) {
                add(slot, counts);
            }
        }
        Hour(hour)
    }
}

fn minute_of(moment: Timestamp) -> u64 {
    moment.secs() / 60
}

fn add(sums: &mut Counts, counts: &Counts) {
    sums.iter_mut().zip(counts).for_each(|(sum, count)| *sum = sum.saturating_add(*count));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_gains_through_outages_and_restarts_and_forgets_them_after_an_hour() {
        let tenant = |calls| [TenantStatus { name: "spoke-ab".into(), calls, ..TenantStatus::default() }];
        let at = |minute: u64| Timestamp::from_secs(60 * minute);
        let mut history = History::default();
        // The database is down in minute 1, and the cell restarts in minute 3.
        for (minute, calls) in [(0, 1000), (0, 1005), (0, 1007), (1, 0), (2, 1010), (3, 4), (4, 6)] {
            history.record(&tenant(calls), at(minute));
        }
        assert_eq!(history.hour(&tenant(0), at(4)).of(Figure::Calls)[55..], [7, 0, 3, 0, 2]);
        history.record(&tenant(6), at(62));
        assert_eq!(history.hour(&tenant(0), at(62)).total(Figure::Calls), 2);
        assert_eq!(history.0["spoke-ab"].minutes.len(), 1);
    }
}
