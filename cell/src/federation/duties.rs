//! Does what each snapshot asks of this cell, and notes for topology how far it is.

use std::{sync::Arc, time::Duration};

use cellgate_model::{CellId, TenantName, time};
use cellgate_net::cluster::Snapshot;
use cellgate_proto::{
    Refusal,
    v1::{Grant, Tenant, TenantProgress},
};
use cellgate_store::Touch;
use foldhash::HashMap;
use tokio_util::task::AbortOnDropHandle;

use super::{follower, peer::Peer};
use crate::{Cell, session::Session, tenants};

const LOOK_EVERY: Duration = Duration::from_millis(250);

/// Reads that began before a move have this long to open what they found, before the old cell frees it.
const GRACE: time::Millis = 2 * time::SECOND;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Job {
    Copy,
    Standby { term: u64 },
    Renew,
}

/// A task is started anew when any of this changes.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Duty {
    tenant: TenantName,
    generation: u64,
    peer: CellId,
    job: Job,
    /// The grant's token and address.
    reach: String,
}

fn jobs(cell: CellId, record: &Tenant) -> Vec<(CellId, Job)> {
    let placed = record.placed();
    if placed.owner == cell {
        return placed
            .sources
            .iter()
            .filter(|source| source.until == 0)
            .map(|source| (source.cell, Job::Copy))
            .collect();
    }
    let standby =
        placed.following().filter(|standby| standby.cell == cell).map(|standby| Job::Standby { term: standby.term });
    standby
        .into_iter()
        .chain(placed.replicas.contains(&cell).then_some(Job::Renew))
        .map(|job| (placed.owner, job))
        .collect()
}

pub async fn do_duties(cell: Arc<Cell>) {
    let mut changes = cell.snapshots.changes();
    let mut tasks = HashMap::default();
    loop {
        let snapshot = cell.snapshots.load();
        cell.configure_store(&snapshot);
        let is_simple = |record: &Tenant| record.placed().cells().all(|id| id == cell.id);
        let federated: Vec<_> = snapshot.tenants.iter().filter(|(_, record)| !is_simple(record)).collect();
        reset_progress(&cell, &federated);
        tasks = start_tasks(&cell, &snapshot, &federated, tasks);
        loop {
            federated.iter().for_each(|(name, record)| look_at(&cell, name, record));
            if tokio::time::timeout(LOOK_EVERY, changes.changed()).await.is_ok() {
                break;
            }
        }
    }
}

fn reset_progress(cell: &Cell, federated: &[(&TenantName, &Arc<Tenant>)]) {
    let mut progress = cell.federation.progress.lock();
    let mut earlier = std::mem::take(&mut *progress);
    for (name, record) in federated {
        let generation = record.placed().generation;
        let kept = earlier.remove(*name).filter(|progress| progress.generation == generation);
        progress.insert(
            (*name).clone(),
            kept.unwrap_or(TenantProgress { tenant: name.to_string(), generation, ..Default::default() }),
        );
    }
}

/// The steps that need no task of their own.
fn look_at(cell: &Cell, name: &TenantName, record: &Tenant) {
    let placed = record.placed();
    let is_former = placed.formers.iter().any(|former| former.cell == cell.id && time::now() > former.since + GRACE);
    if is_former && cell.store.usage(name).entries > 0 {
        cell.store.release(name);
    }
    let usage = cell.store.usage(name);
    let steps = (placed.incoming == cell.id, is_former && usage.entries == 0 && !usage.clearing);
    cell.federation.note(name, placed.generation, |progress| {
        if (progress.prepared, progress.released) != steps {
            (progress.prepared, progress.released) = steps;
            cell.federation.progressed.notify_one();
        }
    });
    if let Some(state) = cell.tenants.get(name).filter(|_| placed.owner == cell.id && placed.standby.is_some()) {
        metrics::gauge!("cellgate_cell_standby_lag_commits", tenants::labels(cell.id, name))
            .set(state.standby.lag(usage.position) as f64);
    }
}

type Tasks = HashMap<Duty, AbortOnDropHandle<()>>;

fn start_tasks(
    cell: &Arc<Cell>,
    snapshot: &Arc<Snapshot>,
    federated: &[(&TenantName, &Arc<Tenant>)],
    mut running: Tasks,
) -> Tasks {
    let mut tasks = Tasks::default();
    for (name, record) in federated {
        for (peer, job) in jobs(cell.id, record) {
            let Some(grant) = snapshot.grants.get(&(record.name.clone(), cell.id, peer)) else { continue };
            let reach = format!("{} {:?}", grant.token, grant.address);
            let duty = Duty { tenant: (*name).clone(), generation: record.placed().generation, peer, job, reach };
            match running.remove(&duty).map_or_else(|| start(cell, snapshot, record, grant, job), Ok) {
                Ok(task) => drop(tasks.insert(duty, task)),
                Err(refusal) => tracing::error!(tenant = %name, "cannot work with cell {peer}: {refusal}"),
            }
        }
    }
    tasks
}

fn start(
    cell: &Arc<Cell>,
    snapshot: &Arc<Snapshot>,
    record: &Arc<Tenant>,
    grant: &Grant,
    job: Job,
) -> Result<AbortOnDropHandle<()>, Refusal> {
    let (session, peer) =
        (Session::own(cell, snapshot.clone(), record.clone())?, Peer::new(cell, grant, record.placed().generation)?);
    Ok(AbortOnDropHandle::new(match job {
        Job::Copy => tokio::spawn(follower::follow(session, peer, 0)),
        Job::Standby { term } => tokio::spawn(follower::follow(session, peer, term)),
        Job::Renew => tokio::spawn(renew(session, peer)),
    }))
}

/// Tells the owner which blobs this replica has served, so that it does not take them for unused.
async fn renew(session: Arc<Session>, owner: Peer) {
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        let used = session.state.renewals.take();
        if !used.is_empty() {
            // If this is lost, the next use tells it again.
            let _ = owner.stat(&used, Touch::Use, Some(session.tenant().as_str())).await;
        }
    }
}
