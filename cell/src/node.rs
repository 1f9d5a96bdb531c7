//! The few facts about this process that every feature needs.

use std::{
    collections::BTreeMap,
    sync::{Arc, OnceLock},
};

use cellgate_model::{CellId, Generation, Tenant, TenantName};
use cellgate_net::{cluster::Snapshots, shutdown::Shutdown};
use metrics::Label;
use tokio::runtime::Handle;

/// Which cell this is, what it knows of the cluster, and whether it is stopping. It reaches no data and no feature.
#[derive(Clone)]
pub struct Node {
    pub id: CellId,
    pub snapshots: Snapshots,
    /// Its tenants' generations, as topology had them when it first took this process's inventory.
    pub generations: Arc<OnceLock<BTreeMap<TenantName, Generation>>>,
    /// Cancelled when the cell begins to drain. Streams that would never end by themselves end then.
    pub stopping: Shutdown,
    /// For work that outlives a call.
    pub runtime: Handle,
}

impl Node {
    /// Whether topology has been heard since the start, and had no later placement than this record's.
    pub fn is_confirmed(&self, record: &Tenant) -> bool {
        let Some(generations) = self.generations.get() else { return false };
        generations.get(&record.name).is_none_or(|generation| record.placement.generation >= *generation)
    }

    /// The labels of a metric that this cell keeps for each tenant.
    pub fn labels(&self, tenant: &TenantName) -> Vec<Label> {
        vec![Label::new("cell", self.id.to_string()), Label::new("tenant", tenant.to_string())]
    }

    /// The same, and one more.
    pub fn labels_with(&self, tenant: &TenantName, name: &'static str, value: &'static str) -> Vec<Label> {
        let mut labels = self.labels(tenant);
        labels.push(Label::new(name, value));
        labels
    }
}
