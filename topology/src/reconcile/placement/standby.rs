//! Which cells follow the owner: the standby, and the replicas.

use cellgate_model::{Cell, CellId, Placement, Standby, Term};

use super::facts::Facts;
use crate::reconcile::scheduler::can_host;

pub fn choose(placement: &Placement, facts: &Facts) -> Option<Standby> {
    // An owner that has failed catches up as the standby before it serves again.
    let wanted = placement.failed_owner.or(facts.spec.standby);
    let cell = facts.cell(wanted).filter(|cell| can_follow(cell, placement))?;
    if !cell.is_up() {
        return Some(Standby::new(cell.id));
    }
    let lost_term = facts.progress(placement.owner, placement).and_then(|progress| progress.lost_term);
    let mut standby = match placement.following() {
        Some(standby) if standby.cell == cell.id && standby.term != lost_term => standby,
        _ => Standby { term: Some(Term::beginning_at(facts.now)), ..Standby::new(cell.id) },
    };
    // The owner may still be copying from earlier cells. Those stay sources after a takeover, so nothing is lost.
    if facts.progress(cell.id, placement).is_some_and(|progress| progress.caught_up_term == standby.term) {
        standby.caught_up = true;
    }
    Some(standby)
}

pub fn replicas(placement: &Placement, facts: &Facts) -> Vec<CellId> {
    let cells = facts.spec.replicas.iter().filter_map(|id| facts.cell(*id));
    cells.filter(|cell| can_follow(cell, placement)).map(|cell| cell.id).collect()
}

fn can_follow(cell: &Cell, placement: &Placement) -> bool {
    can_host(cell) && !placement.is_owner(cell.id)
}
