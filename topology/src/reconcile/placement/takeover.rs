//! When a standby replaces an owner, and when that owner gets its tenant back.

use cellgate_model::{Cell, CellId, Placement, StandbyMode};

use super::facts::Facts;

/// Whether a tenant needs another owner at once.
#[derive(Debug, PartialEq)]
pub enum Takeover {
    None,
    /// The tenant is new, or its owner has left config.toml. Only its other cells can be copied from.
    Vacant {
        successor: Option<CellId>,
    },
    /// The owner is down, and may come back.
    ByStandby(CellId),
}

pub fn takeover(placement: &Placement, facts: &Facts) -> Takeover {
    let standby = placement.following().filter(|standby| facts.cell(standby.cell).is_some_and(Cell::is_up));
    let Some(owner) = facts.cell(placement.owner) else {
        if placement.owner.is_none() && placement.home.is_none() {
            return Takeover::None;
        }
        return Takeover::Vacant { successor: standby.map(|standby| standby.cell).or(placement.home) };
    };
    let Some(standby) = standby else { return Takeover::None };
    let would_lose_acknowledged_writes = facts.spec.standby_mode == StandbyMode::Sync && !standby.caught_up;
    if owner.is_down() && !would_lose_acknowledged_writes { Takeover::ByStandby(standby.cell) } else { Takeover::None }
}

/// What becomes of an owner that its standby has replaced.
#[derive(Debug, PartialEq)]
pub enum Failback {
    /// No owner has failed.
    None,
    /// It must first follow the new owner as its standby, or it would serve stale results.
    CatchingUp,
    /// The tenant may move back to it.
    Ready,
    /// The tenant will not move to it: it belongs elsewhere by now, or is there already.
    Abandoned(CellId),
}

pub fn failback(placement: &Placement) -> Failback {
    let Some(failed) = placement.failed_owner else { return Failback::None };
    if placement.home != Some(failed) || placement.is_owner(failed) {
        return Failback::Abandoned(failed);
    }
    match placement.following() {
        Some(standby) if standby.cell == failed && standby.caught_up => Failback::Ready,
        _ => Failback::CatchingUp,
    }
}
