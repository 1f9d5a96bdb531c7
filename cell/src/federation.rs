//! What a cell does with other cells: moves, standbys, replicas and imports.
//!
//! All four rest on one mechanism. A cell fills a miss from a peer (`read_through`), and copies in the background what
//! the peer lists (`follower`), each through `Peer::fetch`.

mod catalog;
mod duties;
mod external;
mod feed;
mod follower;
mod peer;
mod read_through;
mod service;
mod standby;

use std::collections::BTreeMap;

use cellgate_model::{CellId, TenantName};
use cellgate_proto::v1;
use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tonic::transport::Channel;

pub use self::{
    duties::do_duties,
    peer::pass_on,
    read_through::{ReadThrough, Renewals},
    service::serve_peer,
    standby::{StandbyLink, await_standby},
};

#[derive(Default)]
pub struct Federation {
    /// With the grant that each was made for, less its token.
    channels: Mutex<HashMap<CellId, (v1::Grant, Channel)>>,
    fills: read_through::Fills,
    pace: follower::Pace,
    progress: Mutex<BTreeMap<TenantName, v1::TenantProgress>>,
    progressed: Notify,
}

impl Federation {
    /// For the next heartbeat.
    pub fn progress(&self) -> Vec<v1::TenantProgress> {
        self.progress.lock().values().cloned().collect()
    }

    /// Resolves when topology should hear of a step at once.
    pub async fn progressed(&self) {
        self.progressed.notified().await;
    }

    /// Does nothing if the tenant has gone on to another generation.
    fn note(&self, tenant: &TenantName, generation: u64, change: impl FnOnce(&mut v1::TenantProgress)) {
        self.progress.lock().get_mut(tenant).filter(|progress| progress.generation == generation).map(change);
    }
}
