//! Applies a tenant's removals to this cell's copy, which may have been out of reach when they were made.
//!
//! Nothing on disk says that they were applied, since a folder can go back in time. So each process sweeps once, in the
//! background, and until then look-ups hide what the sweep will remove.

use std::{sync::Arc, time::Duration};

use cellgate_cache::{Caches, FillSource, Hooks, LocalCopy, Lookup, Want, is_removed};
use cellgate_model::{Removal, Snapshot, Tenant, TenantName};
use cellgate_net::cluster::Snapshots;
use cellgate_proto::{Digest, Refusal};
use cellgate_store::{Found, Kind};
use foldhash::HashMap;
use parking_lot::RwLock;

/// Entries that are read at a time.
const PAGE: usize = 4096;
const RETRY_AFTER: Duration = Duration::from_secs(5);

/// The latest removal that this process has swept each tenant for.
#[derive(Default)]
pub struct Sweeps(RwLock<HashMap<TenantName, Removal>>);

impl Sweeps {
    fn is_due(&self, record: &Tenant) -> bool {
        record.removals.last().is_some_and(|latest| self.0.read().get(&record.name) != Some(latest))
    }

    /// What a session's look-ups must pass last, if the tenant has yet to be swept.
    pub fn screen(self: &Arc<Self>, record: &Tenant) -> Option<Box<dyn FillSource>> {
        self.is_due(record).then(|| Box::new(Screen { sweeps: self.clone(), record: record.clone() }) as _)
    }

    /// Sweeps one tenant after another, for as long as the cell runs.
    pub async fn run(&self, snapshots: &Snapshots, caches: &Caches, hooks: impl Fn(&Snapshot, &Tenant) -> Hooks) {
        let mut changes = snapshots.changes();
        loop {
            let snapshot = snapshots.load();
            for record in snapshot.tenants.values().filter(|record| self.is_due(record)) {
                let sweep = async {
                    let session = caches.open_own(snapshot.clone(), record.clone(), hooks(&snapshot, record))?;
                    sweep(session.local()).await
                };
                match sweep.await {
                    Ok(()) => self.0.write().extend(record.removals.last().map(|it| (record.name.clone(), it.clone()))),
                    Err(refusal) => tracing::debug!(tenant = %record.name, "removals are applied later: {refusal}"),
                }
            }
            // A tenant that comes back may have had removals that its latest one does not tell of.
            self.0.write().retain(|tenant, _| snapshot.tenants.contains_key(tenant));
            let _ = tokio::time::timeout(RETRY_AFTER, changes.changed()).await;
        }
    }
}

async fn sweep(local: &LocalCopy) -> Result<(), Refusal> {
    // Copies that were taken in before the removal may still be on their way into the store.
    if local.used_bytes() > 0 {
        local.settle().await?;
    }
    let mut after = None;
    loop {
        let page = local.list(after, PAGE).await?;
        let Some((last, _)) = page.last() else { return Ok(()) };
        after = Some(*last);
        local.apply_removals(page).await?;
    }
}

struct Screen {
    sweeps: Arc<Sweeps>,
    record: Tenant,
}

#[tonic::async_trait]
impl FillSource for Screen {
    /// No blob is ever invalidated.
    async fn check_presence(&self, _: Lookup<'_>, _: &[Digest], _: &mut [bool]) -> Result<(), Refusal> {
        Ok(())
    }

    async fn fill(&self, lookup: Lookup<'_>, wants: &[Want], found: &mut Vec<Option<Found>>) -> Result<(), Refusal> {
        let has_values = wants.iter().zip(&*found).any(|(want, found)| want.key.kind != Kind::Blob && found.is_some());
        if !has_values || !self.sweeps.is_due(&self.record) {
            return Ok(());
        }
        let entries = lookup.local.entries(Want::keys(wants)).await?;
        for ((want, entry), found) in wants.iter().zip(entries).zip(found) {
            let entry = found.as_ref().and_then(Found::elsewhere).map(|place| place.entry().clone()).or(entry);
            // The sweep may have come by since the value was found.
            if entry.is_none_or(|entry| entry.is_removal() || is_removed(&self.record, &want.key, &entry)) {
                *found = None;
            }
        }
        Ok(())
    }
}
