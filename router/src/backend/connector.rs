//! How the router dials a cell, and tries those that no call would reach.

use std::{
    collections::BTreeSet,
    sync::{Arc, LazyLock},
};

use cellgate_model::{Cell, CellId, Role, Snapshot};
use cellgate_net::{
    Dialer,
    cluster::{REPORT_EVERY, Snapshots},
    server::{LocalClient, LocalServer},
    tls::Identity,
    windows::WindowBudget,
};
use futures_util::future::join_all;

use crate::statistics::Statistics;

/// A cell that runs in the router's own process.
#[derive(Clone)]
pub struct LocalCell {
    pub id: CellId,
    pub server: LocalServer,
}

/// What any thread needs to open a connection to a cell.
pub struct Connector {
    identity: Identity,
    /// For the certificates that were revoked.
    snapshots: Snapshots,
    pub(super) statistics: Arc<Statistics>,
    /// For what cells send ahead.
    pub(super) windows: Arc<WindowBudget>,
    local_cell: Option<LocalCell>,
}

impl Connector {
    pub fn new(
        identity: Identity,
        snapshots: Snapshots,
        statistics: Arc<Statistics>,
        windows: Arc<WindowBudget>,
        local_cell: Option<LocalCell>,
    ) -> Self {
        Self { identity, snapshots, statistics, windows, local_cell }
    }

    /// `None` for a cell in another process.
    pub(super) fn local_client(&self, cell: &Cell) -> Option<LocalClient> {
        let local = self.local_cell.as_ref().filter(|local| local.id == cell.id && cell.external.is_none())?;
        Some(LocalClient::new(local.server.clone()))
    }

    pub(super) fn dialer(&self, cell: &Cell) -> anyhow::Result<Dialer> {
        match &cell.external {
            Some(external) => Dialer::to_outsider(&cell.address, &external.credentials),
            None => Ok(Dialer::to_member(&cell.address, Role::Cell(cell.id), &self.identity, Some(&self.snapshots))),
        }
    }

    async fn probe(&self, cell: Arc<Cell>) {
        if let Some(client) = self.local_client(&cell) {
            self.statistics.of_cell(cell.id).count(!client.is_open());
        } else if let Ok(dialer) = self.dialer(&cell) {
            let has_failed = dialer.connect().await.is_err();
            self.statistics.of_cell(cell.id).count(has_failed);
        }
    }
}

/// Runs for as long as the router does.
pub async fn keep_probing(connector: Arc<Connector>, snapshots: Snapshots) {
    loop {
        tokio::time::sleep(REPORT_EVERY).await;
        let cells = cells_to_probe(&snapshots.load());
        join_all(cells.into_iter().map(|cell| connector.probe(cell))).await;
    }
}

/// A router without calls for a suspect cell would have no say on it, and a failing cell could never recover.
/// Nor would anybody notice the death of an external cell that is only imported from.
fn cells_to_probe(snapshot: &Snapshot) -> Vec<Arc<Cell>> {
    let sources = snapshot.tenants.values().flat_map(|tenant| &tenant.placement.sources);
    let imported = LazyLock::new(|| sources.map(|source| source.cell).collect::<BTreeSet<_>>());
    let needs_probe = |cell: &&Arc<Cell>| cell.suspect || (cell.external.is_some() && imported.contains(&cell.id));
    snapshot.cells.values().filter(needs_probe).cloned().collect()
}
