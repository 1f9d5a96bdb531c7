//! The few facts about this process that every feature needs.

use cellgate_model::{CellId, TenantName};
use cellgate_net::{cluster::Snapshots, shutdown::Shutdown};
use metrics::Label;
use tokio::runtime::Handle;

/// Which cell this is, what it knows of the cluster, and whether it is stopping. It reaches no data and no feature.
#[derive(Clone)]
pub struct Node {
    pub id: CellId,
    pub snapshots: Snapshots,
    /// Cancelled when the cell begins to drain. Streams that would never end by themselves end then.
    pub stopping: Shutdown,
    /// For work that outlives a call.
    pub runtime: Handle,
}

impl Node {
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
