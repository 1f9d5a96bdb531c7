//! Which process may be a cell, and which ids it must not hand out again.

use std::time::Instant;

use cellgate_model::{
    Cell, CellMemo, Record,
    sequence::{self, Range},
};
use tonic::Status;

use crate::{
    heartbeats::Heartbeat,
    reports::{CellReport, Phase, Registration},
    state::{Draft, State, no_such_cell},
};

/// How many reservations of ids a cell may have made since its last heartbeat.
const MAX_UNREPORTED_RESERVATIONS: usize = 2;

/// What topology has heard of the cell that a process asks to be.
pub struct Incumbent {
    pub heartbeat: Option<Heartbeat<CellReport>>,
    /// Topology has listened for long enough that a live process would have called.
    pub would_have_called: bool,
}

/// Gives a cell's id to a process. Returns the ids that earlier processes of that cell may have handed out.
pub fn register(
    draft: &mut Draft,
    registration: &Registration,
    incumbent: &Incumbent,
    now: Instant,
) -> Result<Vec<Range>, Status> {
    let cell = draft.cell(registration.cell).ok_or_else(|| no_such_cell(registration.cell))?;
    let used_ids = match draft.memos.get(&cell.id) {
        None => spent_by(draft, cell),
        // The process did not get the first answer, and asks again.
        Some(memo) if memo.process == registration.process => return Ok(memo.used_ids.clone()),
        Some(memo) => {
            check_may_replace(memo, registration, incumbent, now)?;
            possibly_used(cell, memo, registration)
        }
    };
    let used_ids = sequence::merge(used_ids);
    // Nothing is expected of a cell's first process, whose inventory has the same id as itself.
    let inventory = match draft.memos.get(&cell.id) {
        None => Some(registration.process.clone()),
        Some(memo) => memo.inventory.clone(),
    };
    draft.put(Record::CellMemo(CellMemo {
        id: registration.cell,
        process: registration.process.clone(),
        data_folder: registration.data_folder.clone(),
        used_ids: used_ids.clone(),
        left_cleanly: false,
        started_at: registration.started_at,
        inventory,
    }));
    Ok(used_ids)
}

/// Whether a process that asks to be a cell has another folder than the one before it, and not just a copy of that.
pub fn has_new_folder(state: &State, registration: &Registration) -> bool {
    let id_of = |data_folder: &str| data_folder.split('@').next().map(str::to_owned);
    let memo = state.memos.get(&registration.cell);
    memo.is_some_and(|memo| id_of(&memo.data_folder) != id_of(&registration.data_folder))
}

/// A cell that was removed and is back may have a new disk, which knows nothing of these ids.
fn spent_by(state: &State, cell: &Cell) -> Vec<Range> {
    state.ledger.spent.iter().filter(|spent| spent.cell == cell.id).map(|spent| spent.range).collect()
}

/// A live process keeps its id, except against a later one with the very same folder, whose lock shows that it has ended.
fn check_may_replace(
    memo: &CellMemo,
    registration: &Registration,
    incumbent: &Incumbent,
    now: Instant,
) -> Result<(), Status> {
    let is_restart = memo.data_folder == registration.data_folder;
    let heartbeat = incumbent.heartbeat.as_ref().filter(|heartbeat| heartbeat.report.process == memo.process);
    let Some(heartbeat) = heartbeat else {
        let may_be_live = !is_restart && !memo.left_cleanly && !incumbent.would_have_called;
        return if may_be_live { Err(Status::unavailable("topology has only just started")) } else { Ok(()) };
    };
    let is_live = heartbeat.is_live(now) && heartbeat.report.phase != Phase::Left;
    if !is_live || (is_restart && registration.started_at >= memo.started_at) {
        return Ok(());
    }
    let why = if is_restart { "started later" } else { "has another data folder or another copy of it" };
    Err(Status::already_exists(format!("cell {} is already running as another process, which {why}", memo.id)))
}

fn possibly_used(cell: &Cell, memo: &CellMemo, registration: &Registration) -> Vec<Range> {
    let mut used_ids = memo.used_ids.clone();
    let is_folder_lost = memo.data_folder != registration.data_folder && !memo.left_cleanly;
    if is_folder_lost {
        for _ in 0..MAX_UNREPORTED_RESERVATIONS {
            used_ids.extend(sequence::next_reservation(&cell.ranges, &used_ids));
            used_ids.extend(sequence::top_reservation(&cell.ranges, &used_ids));
        }
    }
    used_ids
}
