//! Which cell may hand out which ids.

use cellgate_config::Config;
use cellgate_model::sequence::{self, MAX_ID};
use cellgate_proto::v1::{Cell, CellMemo, Ledger, Phase, Range, SpentRange, record::Kind};

use super::Faults;
use crate::{heartbeats::Heartbeats, state::Draft};

const ALLOTMENT: u64 = 1_000_000_000_000;
/// Of a cell's latest range.
const ALLOT_MORE_AT: f64 = 0.9;

/// Keeps each cell's mark, so that it outlasts the cell's disk.
pub fn record_used_ids(draft: &mut Draft, heartbeats: &Heartbeats) {
    for (id, heartbeat) in &heartbeats.cells {
        let (report, has_left) = (&heartbeat.report, heartbeat.report.phase() == Phase::Left);
        // A process that has only registered has not said yet what it uses.
        let Some(memo) =
            draft.memos.get(id).filter(|memo| memo.process == report.process && !report.software.is_empty())
        else {
            continue;
        };
        if (&memo.used_ids, memo.left_cleanly) != (&report.used_ids, has_left) {
            draft.put(Kind::CellMemo(CellMemo {
                used_ids: report.used_ids.clone(),
                left_cleanly: has_left,
                ..memo.clone()
            }));
        }
    }
}

/// Notes as spent what a cell may have used of the ranges that it gives up.
pub fn retire(draft: &mut Draft, cell: &Cell, kept: &[Range]) {
    let given_up = sequence::subtract(&cell.ranges, kept);
    let spent = match draft.memos.get(&cell.id) {
        None => Vec::new(),
        Some(memo) if memo.left_cleanly => {
            sequence::subtract(&given_up, &sequence::subtract(&given_up, &memo.used_ids))
        }
        Some(_) => given_up,
    };
    if !spent.is_empty() {
        let mut ledger = Ledger::clone(&draft.ledger);
        ledger.spent.extend(spent.into_iter().map(|range| SpentRange { cell: cell.id, range: Some(range) }));
        draft.put(Kind::Ledger(ledger));
    }
}

/// Configured ranges must keep clear of what topology has allotted, and of what other cells have spent.
pub fn check(draft: &Draft, config: &Config) -> Result<(), Faults> {
    let allotted = draft
        .shared
        .cells
        .values()
        .filter(|cell| cell.ranges_allotted)
        .flat_map(|cell| cell.ranges.iter().map(|range| (cell.id, *range, "holds")));
    let spent = draft.ledger.spent.iter().filter_map(|spent| Some((spent.cell, spent.range?, "may have used")));
    let taken: Vec<_> = allotted.chain(spent).collect();
    let mut faults = Faults::new();
    for cell in config.cells.values() {
        for range in &cell.ranges {
            for (other, ids, verb) in
                taken.iter().filter(|(other, ids, _)| *other != cell.id && range.overlap(ids).is_some())
            {
                let message = format!(
                    "the range {range} of cell {} overlaps {ids}, which cell {other} {verb}: begin above {}",
                    cell.id, ids.maxval
                );
                faults.push((config.cell_positions.get(&cell.id).copied(), message));
            }
        }
    }
    if faults.is_empty() { Ok(()) } else { Err(faults) }
}

pub fn allot(draft: &mut Draft) {
    let is_running_out = |cell: &Cell| {
        let used = draft.memos.get(&cell.id).map_or(&[][..], |memo| &memo.used_ids);
        let left: u64 = sequence::subtract(&cell.ranges, used).iter().map(Range::ids).sum();
        cell.ranges.last().is_none_or(|latest| left as f64 <= (1.0 - ALLOT_MORE_AT) * latest.ids() as f64 + 0.5)
    };
    let mut needy: Vec<_> =
        draft.shared.cells.values().filter(|cell| cell.ranges_allotted && is_running_out(cell)).cloned().collect();
    if needy.is_empty() {
        return;
    }
    needy.sort_by_key(|cell| cell.id);
    let held = draft.shared.cells.values().flat_map(|cell| cell.ranges.iter().copied());
    let taken: Vec<_> = held.chain(draft.ledger.spent.iter().filter_map(|spent| spent.range)).collect();
    let mut free = sequence::subtract(&[Range { minval: 1, maxval: MAX_ID }], &taken);
    for cell in needy {
        let Some(gap) = free.iter_mut().find(|gap| gap.ids() > ALLOTMENT) else { return };
        let range = Range { minval: gap.minval, maxval: gap.minval + ALLOTMENT - 1 };
        gap.minval += ALLOTMENT;
        draft.put(Kind::Cell(Cell { ranges: [&cell.ranges[..], &[range]].concat(), ..Cell::clone(&cell) }));
    }
}
