//! The owner's side of a synchronous standby: no write is acknowledged before the standby has it.

mod decide;
mod link;

use std::{sync::Arc, time::Duration};

use cellgate_cache::{Commit, CommitBarrier};
use cellgate_model::{Generation, TenantName, Term};
use cellgate_proto::Refusal;
use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::time::Instant;

use self::decide::{Decision, Waiting};
pub use self::link::{Acknowledgement, Attached, StandbyLink};
use super::progress::ProgressTable;
use crate::node::Node;

/// How long a commit waits for a standby that is not following. Topology takes a dead one out of the tenant's record
/// sooner than this, and then writes go on without it.
const STANDBY_TIMEOUT: Duration = Duration::from_secs(5);

/// Each tenant's standby, as its owner sees it.
pub struct Standbys {
    node: Node,
    progress: Arc<ProgressTable>,
    tenants: Mutex<HashMap<TenantName, Arc<Standby>>>,
}

/// One tenant's standby. It outlasts snapshots, and is there whether or not the tenant has one just now.
pub struct Standby {
    node: Node,
    progress: Arc<ProgressTable>,
    tenant: TenantName,
    pub link: StandbyLink,
}

impl Standbys {
    pub fn new(node: Node, progress: Arc<ProgressTable>) -> Self {
        Self { node, progress, tenants: Mutex::default() }
    }

    /// `None` for a tenant that no session was ever opened for.
    pub fn get(&self, tenant: &TenantName) -> Option<Arc<Standby>> {
        self.tenants.lock().get(tenant).cloned()
    }

    pub fn of(&self, tenant: &TenantName) -> Arc<Standby> {
        let new = || Standby {
            node: self.node.clone(),
            progress: self.progress.clone(),
            tenant: tenant.clone(),
            link: StandbyLink::default(),
        };
        self.tenants.lock().entry(tenant.clone()).or_insert_with(|| Arc::new(new())).clone()
    }
}

impl Standby {
    /// Tells topology of a standby that is alive but does not follow, so that it lets writes go on.
    fn report_if_lost(&self, generation: Generation, term: Term) {
        if self.link.is_lost(term, Instant::now()) {
            self.progress.note(&self.tenant, generation, |progress| progress.lost_term = Some(term));
            self.progress.announce();
        }
    }
}

#[tonic::async_trait]
impl CommitBarrier for Standby {
    async fn wait(&self, commit: Commit) -> Result<(), Refusal> {
        let mut links = self.link.changes();
        let mut snapshots = self.node.snapshots.changes();
        let mut deadline = Instant::now() + STANDBY_TIMEOUT;
        // Only a new write shows that the fault is not this cell's own, when a takeover would be right.
        let mut may_report = matches!(commit, Commit::Write { .. });
        loop {
            let snapshot = self.node.snapshots.load();
            let Some(record) = snapshot.tenants.get(&self.tenant) else { return Ok(()) };
            let placement = &record.placement;
            let waiting = Waiting {
                cell: self.node.id,
                placement,
                is_sync: record.has_sync_standby(),
                link: *links.borrow_and_update(),
                commit,
                deadline,
            };
            let until = match decide::decide(&waiting, Instant::now()) {
                Decision::Done => return Ok(()),
                Decision::Refuse(reason) => return Err(reason.into()),
                Decision::Wait { until } => until,
            };
            if std::mem::take(&mut may_report)
                && let Some(term) = placement.standby.and_then(|standby| standby.term)
            {
                self.report_if_lost(placement.generation, term);
            }
            tokio::select! {
                _ = links.changed() => {}
                _ = snapshots.changed() => {}
                () = tokio::time::sleep_until(deadline), if until.is_some() => {}
            }
            if until.is_none() {
                deadline = Instant::now() + STANDBY_TIMEOUT;
            }
        }
    }
}
