//! Which cell may hand out which ids.

use cellgate_model::{
    Cell, CellMemo, Ledger, Record, SpentRange,
    sequence::{self, MAX_ID, Range},
};

use crate::{
    heartbeats::Heartbeats,
    reports::Phase,
    state::{Draft, State},
};

/// How many ids a cell is allotted at a time.
const ALLOTMENT: u64 = 1_000_000_000_000;

/// Keeps each cell's used ids, so that they outlast the cell's disk.
pub fn record_used_ids(draft: &mut Draft, heartbeats: &Heartbeats) {
    for report in heartbeats.cells.values().map(|heartbeat| &heartbeat.report) {
        let Some(details) = &report.details else { continue };
        let Some(memo) = draft.memos.get(&report.cell).filter(|memo| memo.process == report.process) else { continue };
        let left_cleanly = report.phase == Phase::Left;
        if memo.used_ids != details.used_ids || memo.left_cleanly != left_cleanly {
            let memo = CellMemo { used_ids: details.used_ids.clone(), left_cleanly, ..memo.clone() };
            draft.put(Record::CellMemo(memo));
        }
    }
}

/// Notes as spent what a cell may have used of the ranges that it gives up.
pub fn retire(draft: &mut Draft, cell: &Cell, kept: &[Range]) {
    // A cell that has never registered has used nothing.
    let Some(memo) = draft.memos.get(&cell.id) else { return };
    let mut spent = sequence::subtract(&cell.ranges, kept);
    if memo.left_cleanly {
        let unused = sequence::subtract(&spent, &memo.used_ids);
        spent = sequence::subtract(&spent, &unused);
    }
    if !spent.is_empty() {
        let mut ledger = Ledger::clone(&draft.ledger);
        ledger.spent.extend(spent.into_iter().map(|range| SpentRange { cell: cell.id, range }));
        draft.put(Record::Ledger(ledger));
    }
}

/// Gives the lowest free ids to each cell that has no configured ranges and is running out.
pub fn allot(draft: &mut Draft) {
    let cells = draft.snapshot.cells.values();
    let mut needy: Vec<_> = cells.filter(|cell| cell.ranges_allotted && is_running_out(draft, cell)).cloned().collect();
    if needy.is_empty() {
        return;
    }
    needy.sort_by_key(|cell| cell.id);
    let mut free = free_ranges(draft);
    for cell in needy {
        let Some(gap) = free.iter_mut().find(|gap| gap.ids() > ALLOTMENT) else { return };
        let mut cell = Cell::clone(&cell);
        cell.ranges.push(Range { minval: gap.minval, maxval: gap.minval + ALLOTMENT - 1 });
        gap.minval += ALLOTMENT;
        draft.put(Record::Cell(cell));
    }
}

/// Whether no more than a tenth of a cell's latest range is left.
fn is_running_out(state: &State, cell: &Cell) -> bool {
    let Some(latest) = cell.ranges.last() else { return true };
    let left: u64 = sequence::subtract(&cell.ranges, state.used_ids(cell.id)).iter().map(Range::ids).sum();
    left <= (latest.ids() + 5) / 10
}

fn free_ranges(state: &State) -> Vec<Range> {
    let held = state.snapshot.cells.values().flat_map(|cell| cell.ranges.iter().copied());
    let spent = state.ledger.spent.iter().map(|spent| spent.range);
    let taken: Vec<_> = held.chain(spent).collect();
    sequence::subtract(&[Range { minval: 1, maxval: MAX_ID }], &taken)
}
