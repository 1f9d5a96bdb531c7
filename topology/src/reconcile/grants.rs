//! Which cell may reach which other, for each tenant.

use std::collections::BTreeSet;

use cellgate_model::{Grant, GrantKey, Health, Placement, Record, RecordKey, Tenant, TenantName};

use crate::state::{Draft, State};

/// Makes a tenant's grants fit its `next` placement. `tenant` still has the one from before.
pub fn update(draft: &mut Draft, tenant: &Tenant, next: &Placement) {
    let before = links(&tenant.name, &tenant.placement);
    let after = links(&tenant.name, next);
    for link in before.union(&after) {
        let wanted = after.get(link).and_then(|link| grant_for(draft, link, next));
        let held = draft.snapshot.grants.get(link).map(|grant| &**grant);
        if wanted.as_ref() == held {
            continue;
        }
        match wanted {
            Some(grant) => draft.put(Record::Grant(grant)),
            None => draft.remove(RecordKey::Grant(link.clone())),
        }
    }
}

/// Every cell that is involved may reach the owner, and the owner may reach its sources.
fn links(tenant: &TenantName, placement: &Placement) -> BTreeSet<GrantKey> {
    let Some(owner) = placement.owner else { return BTreeSet::new() };
    let link = |holder, peer| GrantKey { tenant: tenant.clone(), holder, peer };
    let to_owner = placement.cells().filter(|cell| *cell != owner).map(|cell| link(cell, owner));
    let to_sources = placement.sources.iter().map(|source| link(owner, source.cell));
    to_owner.chain(to_sources).collect()
}

/// An external cell holds no grant, and its credentials go only to a cell that imports from it.
fn grant_for(state: &State, link: &GrantKey, placement: &Placement) -> Option<Grant> {
    let holder = state.cell(link.holder)?;
    let peer = state.cell(link.peer)?;
    let is_source = placement.source(peer.id).is_some();
    if holder.external.is_some() || (peer.external.is_some() && !is_source) {
        return None;
    }
    Some(Grant {
        holder: holder.id,
        tenant: link.tenant.clone(),
        peer: peer.id,
        address: peer.address.clone(),
        external: peer.external.clone(),
        token: None,
        peer_restarting: peer.health == Health::Restarting,
    })
}
