//! `cellgate drain`

use anyhow::Context;
use cellgate_model::{CellId, status::TenantStatus};
use cellgate_proto::v1::edit_config_request::Edit;

use crate::{cluster::Cluster, moves::await_moves};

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
    if !cluster.edit(Edit::DrainCell(cell.get())).await? {
        eprintln!("config.toml has cell {cell} orphaned already.");
    }
    if no_wait {
        eprintln!(
            "Cell {cell} is orphaned in config.toml. Keep it running until `cellgate status` shows no move from it."
        );
        return Ok(());
    }
    let admin = cluster.admin().await?;
    admin.status().await.context("config.toml is changed, and the moves begin when topology runs")?;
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
