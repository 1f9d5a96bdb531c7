//! What a cell does with other cells: moves, standbys, replicas and imports.
//!
//! All four rest on one mechanism. A cell fills a miss from a peer (`fill`), and copies in the background what the peer
//! lists (`follower`), each through `Peer::fetch`. The peer answers through its `service` and its `feed`. Each snapshot
//! says which `tasks` this cell runs, and `progress` tells topology how far they are.

mod catalog;
mod copies;
mod feed;
mod fill;
mod follower;
mod forward;
mod pace;
mod peer;
mod progress;
mod removals;
mod service;
mod sink;
mod standby;
mod tasks;

use std::sync::Arc;

use cellgate_cache::Hooks;
use cellgate_model::{Snapshot, Tenant};
use cellgate_net::tls::Identity;

pub use self::{catalog::Catalog, progress::ProgressTable, service::PeerApi, tasks::ReplicationTasks};
use self::{fill::Fills, peer::Peers, removals::Sweeps, standby::Standbys};
use crate::node::Node;

/// The cell's links to other cells.
pub struct Replication {
    peers: Peers,
    fills: Arc<Fills>,
    standbys: Standbys,
    sweeps: Arc<Sweeps>,
}

impl Replication {
    pub fn new(node: &Node, identity: Identity, progress: &Arc<ProgressTable>, confirmation_bytes: u64) -> Self {
        Self {
            peers: Peers::new(node.clone(), identity),
            fills: Arc::new(Fills::new(node.clone(), confirmation_bytes)),
            standbys: Standbys::new(node.clone(), progress.clone()),
            sweeps: Arc::default(),
        }
    }

    /// What a session of this tenant fills its misses from, and what its commits wait for.
    pub fn hooks(&self, snapshot: &Snapshot, record: &Tenant) -> Hooks {
        let mut sources = self.fills.sources(&self.peers, snapshot, record);
        sources.extend(self.sweeps.screen(record));
        Hooks { sources, barrier: self.standbys.of(&record.name) }
    }
}
