//! `cellgate drain`

use anyhow::ensure;
use cellgate_config::{Config, edit::edit};
use cellgate_model::{Cell, CellId, Tenant, status::TenantStatus};

use crate::{
    cluster::Cluster,
    moves::{assign, await_moves},
};

/// The arguments of `cellgate drain`.
#[derive(clap::Args)]
pub struct Args {
    /// The cell's id. It is marked as orphaned in config.toml, and the tenants that name it are left to topology to place
    #[arg(value_parser = super::cell::id_in)]
    cell: CellId,
    #[command(flatten)]
    cluster: Cluster,
    /// Only edit config.toml
    #[arg(long)]
    no_wait: bool,
}

pub async fn run(Args { cell, cluster, no_wait }: Args) -> anyhow::Result<()> {
    let path = cluster.folder.config();
    let config = Config::load(&path)?;
    let can_host = |other: &Cell| other.id != cell && other.external.is_none() && !other.orphaned;
    ensure!(config.cells.values().any(can_host), "no other cell can take the tenants of cell {cell}: add one first");
    edit(&path, |file| {
        file.set_cell(cell, "orphaned", true.into())?;
        let mut pinned = config.tenants.iter().filter(|tenant| tenant.spec.cell == Some(cell));
        pinned.try_for_each(|tenant| assign(file, tenant, None))
    })?;
    for Tenant { name, spec, .. } in &config.tenants {
        if spec.standby == Some(cell) || spec.replicas.contains(&cell) {
            eprintln!("{name} loses its standby or replica on cell {cell}: name another in config.toml.");
        }
    }
    if no_wait {
        return Ok(());
    }
    let admin = cluster.admin().await?;
    admin.wait_until(|status| Ok(status.cells.iter().any(|known| known.id == cell.get() && known.orphaned))).await?;
    let is_leaving = |tenant: &TenantStatus| tenant.moving_from.contains(&cell.get());
    await_moves(&admin, |tenant| tenant.owner() == Some(cell) || is_leaving(tenant)).await?;
    let importing = admin.status().await?.tenants.into_iter().filter(is_leaving);
    match importing.filter_map(|tenant| tenant.importing_until).max() {
        Some(until) => eprintln!("Cell {cell} takes no more calls. Its tenants import from it until {until}."),
        None => eprintln!("Cell {cell} holds nothing that is needed, and can be switched off."),
    }
    Ok(())
}
