//! Which cell may reach which other, for each tenant.

use cellgate_model::CellId;
use cellgate_proto::v1::{Grant, Health, Ownership, Tenant, record::Kind};

use crate::state::Draft;

/// Holder and peer: every cell involved may reach the owner, and the owner its sources.
fn links(placed: &Ownership) -> impl Iterator<Item = (CellId, CellId)> {
    let to_owner = placed.cells().filter(|cell| *cell != placed.owner).map(|cell| (cell, placed.owner));
    to_owner.chain(placed.sources.iter().map(|source| (placed.owner, source.cell)))
}

/// `tenant` still has the ownership from before.
pub fn update_grants(draft: &mut Draft, tenant: &Tenant, placed: &Ownership) {
    let all: Vec<_> = links(placed)
        .map(|link| (link, true))
        .chain(links(tenant.placed()).filter(|old| !links(placed).any(|new| new == *old)).map(|link| (link, false)))
        .collect();
    for ((holder, peer), is_wanted) in all {
        let cells = &draft.shared.cells;
        let is_source = placed.sources.iter().any(|source| source.cell == peer);
        let can_hold = is_wanted && cells.get(&holder).is_some_and(|cell| cell.external.is_none());
        let wanted =
            cells.get(&peer).filter(|cell| can_hold && (cell.external.is_none() || is_source)).map(|cell| Grant {
                holder,
                tenant: tenant.name.clone(),
                peer,
                address: cell.address.clone(),
                external: cell.external.clone(),
                token: String::new(),
                peer_restarting: cell.health() == Health::Restarting,
            });
        match (wanted, draft.shared.grants.get(&(tenant.name.clone(), holder, peer))) {
            (Some(wanted), held) if held.is_none_or(|held| **held != wanted) => draft.put(Kind::Grant(wanted)),
            (None, Some(held)) => draft.remove(Kind::Grant(Grant::clone(held))),
            _ => {}
        }
    }
}
