//! Copies beside the owner's. None is freed before the owner has merged it, or is known to have all that it holds.

use cellgate_model::{Cell, CellId, Health, Placement, Source};

use super::facts::Facts;

/// A placement remembers this many cells that are away. One that it has forgotten reports its copy when it is back.
const MAX_AWAY: usize = 16;

/// How sure it is that the owner lacks entries.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Loss {
    Possible,
    Certain,
}

/// The cells that may hold what the owner lacks, beside its sources.
pub fn spares(placement: &Placement, loss: Loss, facts: &Facts) -> Vec<CellId> {
    let has_released = |cell: &CellId| facts.progress(*cell, placement).is_some_and(|progress| progress.released);
    let mut cells: Vec<CellId> = placement.formers.iter().map(|former| former.cell).collect();
    cells.retain(|cell| !has_released(cell));
    // A replica is not told when a result is replaced, so it is worth asking only after a real loss.
    if loss == Loss::Certain {
        cells.extend(&placement.replicas);
    }
    cells.extend(placement.failed_owner);
    cells.extend(placement.standby_cell());
    let is_long_gone = |cell: &Cell| placement.away.contains(&cell.id) && !cell.is_up();
    cells.retain(|id| facts.cell(*id).is_some_and(|cell| may_hold_data(cell) && !is_long_gone(cell)));
    cells
}

pub fn may_hold_data(cell: &Cell) -> bool {
    cell.external.is_none() && cell.health != Health::Unknown
}

/// Has the owner read through to these cells, and copy from them.
pub fn merge(placement: &mut Placement, cells: &[CellId], facts: &Facts) {
    for cell in cells.iter().filter_map(|id| facts.cell(*id)) {
        placement.away.retain(|away| *away != cell.id);
        placement.formers.retain(|former| former.cell != cell.id);
        if !placement.is_owner(cell.id) && placement.source(cell.id).is_none() {
            let down_since = cell.is_down().then_some(facts.now);
            placement.sources.push(Source { cell: cell.id, until: None, down_since, is_spare: true });
        }
    }
    // The owner takes its values of earlier generations for possibly outdated, and copies each source anew.
    // The standby stays as it is: it still has every write that was acknowledged.
    if !placement.sources.is_empty() {
        placement.generation = placement.generation.next(facts.now);
    }
}

/// Notes that a cell keeps a copy which the owner has not merged.
pub fn note_away(placement: &mut Placement, cell: CellId) {
    if !placement.away.contains(&cell) {
        placement.away.push(cell);
    }
    let excess = placement.away.len().saturating_sub(MAX_AWAY);
    placement.away.drain(..excess);
    placement.formers.retain(|former| former.cell != cell);
}

/// What becomes of the copy on a cell that is away.
#[derive(Debug, PartialEq)]
pub enum Return {
    Wait,
    /// The cell is the owner by now, or is no longer cellgate.
    Forget,
    Merge,
    /// The tenant is on an external cell, which takes no copy.
    Free,
}

pub fn on_return(cell: CellId, placement: &Placement, facts: &Facts) -> Return {
    let Some(cell) = facts.cell(cell) else { return Return::Wait };
    if placement.is_owner(cell.id) || cell.external.is_some() {
        return Return::Forget;
    }
    match facts.cell(placement.owner) {
        _ if !cell.is_up() => Return::Wait,
        Some(owner) if owner.external.is_some() => Return::Free,
        Some(_) if !facts.merge_would_revive => Return::Merge,
        _ => Return::Wait,
    }
}

/// The standby and the replicas that are no longer wanted while the owner is down, which may never come back.
pub fn dismissed_too_early(before: &Placement, placement: &Placement, facts: &Facts) -> Vec<CellId> {
    if !facts.cell(placement.owner).is_some_and(Cell::is_down) {
        return Vec::new();
    }
    let followers = before.standby_cell().into_iter().chain(before.replicas.iter().copied());
    let dismissed = followers.filter(|cell| placement.keepers().all(|keeper| keeper != *cell));
    dismissed.filter(|cell| facts.cell(*cell).is_some_and(may_hold_data)).collect()
}
