//! Fills misses from other places: an owner from its earlier owners or an external cache, a replica from the owner.

mod earlier_owner;
mod external;
mod presence;
mod replica;
mod retry;
mod unstored;
mod upstream;

use std::sync::Arc;

use cellgate_cache::{FillSource, Want};
use cellgate_model::{CellId, Snapshot, Tenant, TenantName};

use self::{
    earlier_owner::EarlierOwner,
    external::ExternalCache,
    replica::{Confirmations, OwnerOfReplica, Renewals},
    upstream::{Fetches, Upstream},
};
use super::peer::Peers;
use crate::node::Node;

/// What the fill sources of all sessions share.
pub struct Fills {
    node: Node,
    fetches: Arc<Fetches>,
    confirmations: Arc<Confirmations>,
    renewals: Arc<Renewals>,
}

impl Fills {
    pub fn new(node: Node, confirmation_bytes: u64) -> Self {
        Self {
            node,
            fetches: Arc::default(),
            confirmations: Arc::new(Confirmations::new(confirmation_bytes)),
            renewals: Arc::default(),
        }
    }

    /// Where this cell looks for what it lacks of a tenant, in order.
    pub fn sources(&self, peers: &Peers, snapshot: &Snapshot, record: &Tenant) -> Vec<Box<dyn FillSource>> {
        let placement = &record.placement;
        let upstream = |peer: CellId| Upstream {
            node: self.node.clone(),
            tenant: record.name.clone(),
            peer,
            fetches: self.fetches.clone(),
        };
        let earlier = |cell: CellId| -> Box<dyn FillSource> {
            match peers.grant(snapshot, record, cell) {
                Ok(grant) if grant.external.is_some() => Box::new(ExternalCache::new(upstream(cell), peers, grant)),
                _ => Box::new(EarlierOwner {
                    upstream: upstream(cell),
                    peer: peers.for_tenant(snapshot, record, cell),
                    generation: placement.generation,
                }),
            }
        };
        if placement.is_owner(self.node.id) {
            // The latest owner has the newest values, so it is asked first.
            return placement.sources.iter().rev().map(|source| earlier(source.cell)).collect();
        }
        if let Some(owner) = placement.owner
            && placement.replicas.contains(&self.node.id)
        {
            return vec![Box::new(OwnerOfReplica {
                upstream: upstream(owner),
                owner: peers.for_tenant(snapshot, record, owner),
                confirmations: self.confirmations.clone(),
                renewals: self.renewals.clone(),
            })];
        }
        Vec::new()
    }

    /// The blobs of a tenant that this replica has served since it was last asked.
    pub fn take_renewals(&self, tenant: &TenantName) -> Vec<Want> {
        self.renewals.take(tenant)
    }
}
