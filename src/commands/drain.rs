//! `cellgate drain`

use anyhow::ensure;
use cellgate_config::{Config, edit::edit};
use cellgate_model::CellId;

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
    let can_host = |id: &CellId| *id != cell && config.cells[id].external.is_none() && !config.cells[id].orphaned;
    ensure!(config.cells.keys().any(can_host), "no other cell can take the tenants of cell {cell}: add one first");
    edit(&path, |file| {
        file.set_cell(cell, "orphaned", true.into())?;
        let mut pinned =
            config.tenants.iter().filter(|tenant| tenant.wish.as_ref().is_some_and(|wish| wish.cell == cell));
        pinned.try_for_each(|tenant| assign(file, tenant, None))
    })?;
    for (tenant, wish) in config.tenants.iter().filter_map(|tenant| Some((&tenant.name, tenant.wish.as_ref()?))) {
        if wish.standby == cell || wish.replicas.contains(&cell) {
            eprintln!("{tenant} loses its standby or replica on cell {cell}: name another in config.toml.");
        }
    }
    if no_wait {
        return Ok(());
    }
    let admin = cluster.admin().await?;
    admin.wait_until(|status| Ok(status.cells.iter().any(|known| known.id == cell && known.orphaned))).await?;
    await_moves(&admin, |tenant| tenant.cell == cell || tenant.moving_from.contains(&cell)).await?;
    match admin
        .status()
        .await?
        .tenants
        .iter()
        .filter(|tenant| tenant.moving_from.contains(&cell))
        .filter_map(|tenant| tenant.importing_until.as_ref())
        .max()
    {
        Some(until) => eprintln!("Cell {cell} takes no more calls. Its tenants import from it until {until}."),
        None => eprintln!("Cell {cell} holds nothing that is needed, and can be switched off."),
    }
    Ok(())
}
