//! How far this cell is with each tenant that involves other cells, for topology to hear.

use std::collections::BTreeMap;

use cellgate_model::{Generation, Progress, TenantName};
use parking_lot::Mutex;
use tokio::sync::Notify;

/// What the next heartbeat reports of moves and standbys.
#[derive(Default)]
pub struct ProgressTable {
    tenants: Mutex<BTreeMap<TenantName, Progress>>,
    news: Notify,
}

impl ProgressTable {
    pub fn report(&self) -> Vec<Progress> {
        self.tenants.lock().values().cloned().collect()
    }

    /// Resolves when topology should hear of a step at once.
    pub async fn has_news(&self) {
        self.news.notified().await;
    }

    pub(super) fn announce(&self) {
        self.news.notify_one();
    }

    /// Keeps only these tenants, each with its generation. ProgressTable in an earlier generation counts for nothing.
    pub(super) fn track<'a>(&self, generations: impl Iterator<Item = (&'a TenantName, Generation)>) {
        let mut tenants = self.tenants.lock();
        let mut earlier = std::mem::take(&mut *tenants);
        for (name, generation) in generations {
            let kept = earlier.remove(name).filter(|progress| progress.generation == generation);
            let new = || Progress::new(name.clone(), generation);
            tenants.insert(name.clone(), kept.unwrap_or_else(new));
        }
    }

    /// Does nothing if the tenant has gone on to another generation.
    pub(super) fn note(&self, tenant: &TenantName, generation: Generation, change: impl FnOnce(&mut Progress)) {
        if let Some(progress) = self.tenants.lock().get_mut(tenant)
            && progress.generation == generation
        {
            change(progress);
        }
    }
}
