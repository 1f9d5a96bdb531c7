//! The steps of a move: the new cell prepares, becomes the owner and copies, and the old cell lets go.

use std::time::Duration;

use cellgate_model::{CellId, Former, Health, Placement, Source};

use super::{
    facts::Facts,
    takeover::{Failback, failback},
};

/// A move waits this long for an old cell that is down. By then every lease of three hours that it gave has run out.
pub const SOURCE_TIMEOUT: Duration = Duration::from_mins(3 * 60 + 10);
/// A spare source mostly has nothing that the owner lacks, so reads of absent blobs must not fail for long over it.
pub const SPARE_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a cell that has let go of a tenant still passes its calls on.
pub const PASS_ON_FOR: Duration = Duration::from_hours(1);

/// What happens next on a tenant's way to its home.
#[derive(Debug, PartialEq)]
pub enum MoveStep {
    Stay,
    /// The cell must acknowledge the tenant before routers send it calls.
    Prepare(CellId),
    /// The cell becomes the owner, and reads through to the old one.
    SwitchWarm(CellId),
    /// The cell becomes the owner. It is external and cannot read through, so the tenant starts empty.
    SwitchCold(CellId),
}

pub fn next_step(placement: &Placement, facts: &Facts) -> MoveStep {
    let Some(home) = facts.cell(placement.home) else { return MoveStep::Stay };
    if placement.is_owner(home.id) || failback(placement) == Failback::CatchingUp {
        return MoveStep::Stay;
    }
    if home.external.is_some() {
        return MoveStep::SwitchCold(home.id);
    }
    let has_acknowledged = facts.progress(home.id, placement).is_some_and(|progress| progress.prepared);
    let is_prepared = placement.incoming == Some(home.id) && home.is_up() && has_acknowledged;
    // An owner that has never started serves no call that the switch could fail.
    let has_no_calls = facts.cell(placement.owner).is_some_and(|owner| owner.health == Health::Unknown);
    if is_prepared || has_no_calls { MoveStep::SwitchWarm(home.id) } else { MoveStep::Prepare(home.id) }
}

/// The sources of a placement that are not done.
#[derive(Debug, Default, PartialEq)]
pub struct OpenSources {
    /// The owner still has to read through to these.
    pub remaining: Vec<Source>,
    /// These have been down for too long, and keep their copies.
    pub given_up: Vec<CellId>,
}

pub fn open_sources(placement: &Placement, facts: &Facts) -> OpenSources {
    let copied = facts.progress(placement.owner, placement).map_or(&[][..], |progress| &progress.copied);
    let mut open = OpenSources::default();
    for source in &placement.sources {
        let Some(cell) = facts.cell(source.cell) else { continue };
        let has_import_ended = facts.now.has_reached(source.until) && !facts.is_time_in_doubt;
        if copied.contains(&cell.id) || has_import_ended {
            continue;
        }
        let down_since = cell.is_down().then(|| source.down_since.unwrap_or(facts.now));
        let timeout = if source.is_spare { SPARE_TIMEOUT } else { SOURCE_TIMEOUT };
        // Giving up a spare source early costs nothing for good, and the doubt can last a day.
        let may_give_up = source.until.is_none() && (source.is_spare || !facts.is_time_in_doubt);
        if may_give_up && down_since.is_some_and(|since| facts.now > since + timeout) {
            open.given_up.push(cell.id);
        } else {
            open.remaining.push(Source { down_since, ..*source });
        }
    }
    open
}

/// The cells that have kept the tenant, and have yet to free its space or to stop passing its calls on.
pub fn formers(before: &Placement, placement: &Placement, facts: &Facts) -> Vec<Former> {
    let mut formers = placement.formers.clone();
    for cell in before.keepers() {
        if formers.iter().all(|former| former.cell != cell) {
            formers.push(Former { cell, since: facts.now });
        }
    }
    formers.retain(|former| {
        let is_keeper = placement.keepers().any(|keeper| keeper == former.cell);
        let is_cellgate = facts.cell(former.cell).is_some_and(|cell| cell.external.is_none());
        let has_released = facts.progress(former.cell, placement).is_some_and(|progress| progress.released);
        let is_done = has_released && facts.now > former.since + PASS_ON_FOR;
        is_cellgate && !is_keeper && !is_done && !placement.away.contains(&former.cell)
    });
    formers
}
