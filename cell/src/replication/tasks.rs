//! Runs the replication tasks that each snapshot asks of this cell, and notes for topology how far they are.

mod wanted;

use std::{sync::Arc, time::Duration};

use cellgate_cache::Caches;
use cellgate_model::{Address, Generation, Snapshot, Tenant, TenantName, Timestamp};
use cellgate_proto::Refusal;
use cellgate_store::Touch;
use foldhash::HashMap;
use tokio_util::task::AbortOnDropHandle;

use self::wanted::Task;
use super::{
    Replication,
    feed::FollowerRole,
    fill::Fills,
    follower::Follower,
    pace::Pace,
    peer::{Peer, Reach},
    progress::ProgressTable,
};
use crate::node::Node;

/// How often the steps that need no task are looked at.
const STEP_EVERY: Duration = Duration::from_millis(250);
const RENEW_EVERY: Duration = Duration::from_secs(1);

/// A task is started anew when any of this changes.
#[derive(PartialEq, Eq, Hash)]
struct TaskId {
    tenant: TenantName,
    generation: Generation,
    task: Task,
    token: Option<String>,
    address: Address,
}

type Running = HashMap<TaskId, AbortOnDropHandle<()>>;

/// The cell's background work for moves, standbys and replicas.
pub struct ReplicationTasks {
    node: Node,
    caches: Arc<Caches>,
    replication: Arc<Replication>,
    progress: Arc<ProgressTable>,
    pace: Arc<Pace>,
}

impl ReplicationTasks {
    pub fn new(node: Node, caches: Arc<Caches>, replication: Arc<Replication>, progress: Arc<ProgressTable>) -> Self {
        let pace = Arc::new(Pace::new(node.snapshots.clone()));
        Self { node, caches, replication, progress, pace }
    }

    pub async fn run(self) {
        let hooks = |snapshot: &Snapshot, record: &Tenant| self.replication.hooks(snapshot, record);
        let sweeping = self.replication.sweeps.run(&self.node.snapshots, &self.caches, hooks);
        tokio::join!(self.follow_snapshots(), sweeping);
    }

    async fn follow_snapshots(&self) {
        let mut changes = self.node.snapshots.changes();
        let mut running = Running::default();
        loop {
            let snapshot = self.node.snapshots.load();
            self.caches.configure(&snapshot);
            let involves_others = |record: &Tenant| record.placement.cells().any(|cell| cell != self.node.id);
            let tenants: Vec<_> = snapshot.tenants.iter().filter(|(_, record)| involves_others(record)).collect();
            self.progress.track(tenants.iter().map(|(name, record)| (*name, record.placement.generation)));

            // What is left in `earlier` is no longer wanted, and ends when that is dropped.
            let mut earlier = std::mem::take(&mut running);
            for (name, record) in &tenants {
                self.reconcile(&snapshot, name, record, &mut earlier, &mut running);
            }
            drop(earlier);
            loop {
                for (name, record) in &tenants {
                    self.step(name, record);
                }
                if tokio::time::timeout(STEP_EVERY, changes.changed()).await.is_ok() {
                    break;
                }
            }
        }
    }

    /// Puts a tenant's tasks into `running`: those from `earlier` as they are, and the others newly started.
    fn reconcile(
        &self,
        snapshot: &Arc<Snapshot>,
        name: &TenantName,
        record: &Arc<Tenant>,
        earlier: &mut Running,
        running: &mut Running,
    ) {
        for task in wanted::tasks(self.node.id, &record.placement) {
            let Ok(grant) = self.replication.peers.grant(snapshot, record, task.peer()) else { continue };
            let id = TaskId {
                tenant: name.clone(),
                generation: record.placement.generation,
                task,
                token: grant.token.clone(),
                address: grant.address.clone(),
            };
            let handle = match earlier.remove(&id) {
                Some(handle) => Ok(handle),
                None => self.start(snapshot, name, record, task),
            };
            match handle {
                Ok(handle) => drop(running.insert(id, handle)),
                Err(refusal) => tracing::error!(tenant = %name, "cannot work with cell {}: {refusal}", task.peer()),
            }
        }
    }

    fn start(
        &self,
        snapshot: &Arc<Snapshot>,
        name: &TenantName,
        record: &Arc<Tenant>,
        task: Task,
    ) -> Result<AbortOnDropHandle<()>, Refusal> {
        let replication = &self.replication;
        let hooks = replication.hooks(snapshot, record);
        let session = self.caches.open_own(snapshot.clone(), record.clone(), hooks)?;
        let peer = replication.peers.for_tenant(snapshot, record, task.peer())?;
        let follower = |role| Follower {
            node: self.node.clone(),
            session,
            peer: peer.clone(),
            role,
            own_standby: replication.standbys.of(name),
            progress: self.progress.clone(),
            pace: self.pace.clone(),
        };
        let handle = match task {
            Task::Copy { .. } => tokio::spawn(follower(FollowerRole::NewOwner).run()),
            Task::Follow { term, .. } => tokio::spawn(follower(FollowerRole::Standby { term }).run()),
            Task::Renew { .. } => tokio::spawn(renew(replication.fills.clone(), name.clone(), peer)),
        };
        Ok(AbortOnDropHandle::new(handle))
    }

    /// Takes the steps that need no task of their own.
    fn step(&self, name: &TenantName, record: &Tenant) {
        let placement = &record.placement;
        // A saved snapshot may be from before the tenant came back to this cell.
        let must_release =
            self.node.is_confirmed(record) && wanted::must_release(self.node.id, placement, Timestamp::now());
        if must_release && self.caches.usage(name).entries > 0 {
            self.caches.release(name);
        }
        let usage = self.caches.usage(name);
        let prepared = placement.incoming == Some(self.node.id);
        let released = must_release && usage.entries == 0 && !usage.clearing;
        self.progress.note(name, placement.generation, |progress| {
            if progress.prepared != prepared || progress.released != released {
                progress.prepared = prepared;
                progress.released = released;
                self.progress.announce();
            }
        });
        if placement.is_owner(self.node.id)
            && placement.standby.is_some()
            && let Some(standby) = self.replication.standbys.get(name)
        {
            metrics::gauge!("cellgate_cell_standby_lag_commits", self.node.labels(name))
                .set(standby.link.lag(usage.position) as f64);
        }
    }
}

/// Tells the owner which blobs this replica has served, so that it does not take them for unused.
async fn renew(fills: Arc<Fills>, tenant: TenantName, owner: Peer) {
    loop {
        tokio::time::sleep(RENEW_EVERY).await;
        let served = fills.take_renewals(&tenant);
        if !served.is_empty() {
            // If this is lost, the next use tells it again.
            let _ = owner.stat(&served, Touch::Use, Reach::Through(tenant.as_str())).await;
        }
    }
}
