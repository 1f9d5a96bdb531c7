//! `cellgate tenant`

use std::io::IsTerminal;

use anyhow::{Context, ensure};
use cellgate_config::{
    Config,
    edit::{Value, edit},
};
use cellgate_model::{
    CellId, Tenant, TenantName, Timestamp,
    status::{Status, TenantStatus, bytes_in_words},
};
use cellgate_proto::v1::{PurgeTenantRequest, admin_service_client::AdminServiceClient};
use serde_json::json;

use crate::{
    cluster::{Cluster, Folder, ask},
    moves::{assign, await_moves, cell_value},
    output,
};

/// The arguments of `cellgate tenant`.
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Add a tenant to config.toml
    Add(Add),
    /// Take a tenant out of config.toml: it turns read-only for seven days, then disabled
    Retire {
        #[command(flatten)]
        folder: Folder,
        name: TenantName,
    },
    /// Show the tenants of config.toml
    List {
        #[command(flatten)]
        folder: Folder,
        #[arg(long)]
        json: bool,
    },
    /// Move a tenant to another cell, warm, and wait until the old one can be switched off
    Move {
        #[command(flatten)]
        cluster: Cluster,
        name: TenantName,
        /// The new cell's id
        #[arg(value_parser = super::cell::id_in)]
        cell: CellId,
        /// Only edit config.toml
        #[arg(long)]
        no_wait: bool,
    },
    /// Delete all of a tenant's data, on every cell. The tenant and its keys stay
    Purge {
        #[command(flatten)]
        cluster: Cluster,
        name: TenantName,
        /// Do not ask first, as it does on a terminal
        #[arg(long)]
        yes: bool,
    },
}

#[derive(clap::Args)]
struct Add {
    #[command(flatten)]
    folder: Folder,
    /// spoke-<team>, or default
    name: TenantName,
    /// Its cell [default: topology places it]
    #[arg(long, value_parser = super::cell::id_in)]
    cell: Option<CellId>,
    /// The region to place it in
    #[arg(long)]
    region: Option<String>,
    /// Its budget
    #[arg(long)]
    cache_gib: Option<f64>,
    /// How long an unused entry stays
    #[arg(long)]
    ttl_days: Option<f64>,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    match args.action {
        Action::Add(args) => add(args),
        Action::Retire { folder, name } => {
            edit(&folder.config(), |file| file.remove_tenant(name.as_str()))?;
            eprintln!(
                "Retired {name}: it is read-only for seven days, then disabled. `cellgate tenant purge {name}` deletes its data."
            );
            Ok(())
        }
        Action::List { folder, json } => list(&Config::load(&folder.config())?, json),
        Action::Move { cluster, name, cell, no_wait } => move_to(&cluster, &name, cell, no_wait).await,
        Action::Purge { cluster, name, yes } => purge(&cluster, &name, yes).await,
    }
}

fn add(args: Add) -> anyhow::Result<()> {
    let number = |number: f64| if number.fract() == 0.0 { Value::from(number as i64) } else { number.into() };
    let keys = [
        ("cell", args.cell.map(cell_value)),
        ("region", args.region.map(Value::from)),
        ("cache_gib", args.cache_gib.map(number)),
        ("ttl_days", args.ttl_days.map(number)),
    ];
    let keys = keys.into_iter().filter_map(|(key, value)| Some((key, value?))).collect();
    edit(&args.folder.config(), |file| file.add_tenant(args.name.as_str(), keys))?;
    eprintln!("Added {0}. Give it a key with `cellgate key create --tenant {0} --account NAME`.", args.name);
    Ok(())
}

fn list(config: &Config, as_json: bool) -> anyhow::Result<()> {
    let now = Timestamp::now();
    let aliases = |tenant: &Tenant| tenant.aliases.iter().map(ToString::to_string).collect::<Vec<_>>();
    if as_json {
        let row = |tenant: &Tenant| {
            json!({
                "name": tenant.name.as_str(),
                "cell": tenant.spec.cell,
                "state": tenant.state_at(now).name(),
                "budget_bytes": tenant.budget_bytes,
                "aliases": aliases(tenant),
            })
        };
        return output::json(&config.tenants.iter().map(row).collect::<Vec<_>>());
    }
    let row = |tenant: &Tenant| {
        [
            tenant.name.to_string(),
            tenant.spec.cell.map_or("any".into(), |cell| cell.to_string()),
            tenant.state_at(now).name().into(),
            tenant.budget_bytes.map(bytes_in_words).unwrap_or_default(),
            aliases(tenant).join(","),
        ]
    };
    output::table(["TENANT", "CELL", "STATE", "BUDGET", "ALIASES"], config.tenants.iter().map(row))
}

fn status_of<'a>(status: &'a Status, name: &TenantName) -> Option<&'a TenantStatus> {
    status.tenants.iter().find(|tenant| tenant.name == name.as_str())
}

async fn move_to(cluster: &Cluster, name: &TenantName, cell: CellId, no_wait: bool) -> anyhow::Result<()> {
    let path = cluster.folder.config();
    let config = Config::load(&path)?;
    let tenant = config
        .tenants
        .iter()
        .find(|tenant| tenant.name == *name)
        .with_context(|| format!("{} has no tenant {name}", path.display()))?;
    let target = config.cells.get(&cell).with_context(|| format!("{} has no cell {cell}", path.display()))?;
    ensure!(!target.orphaned, "cell {cell} is orphaned, and takes no tenant");
    edit(&path, |file| assign(file, tenant, Some(cell)))?;
    if no_wait {
        return Ok(());
    }
    let admin = cluster.admin().await.context("config.toml is changed, and the move begins when topology runs")?;
    await_moves(&admin, |tenant| tenant.name == name.as_str() && (tenant.owner() != Some(cell) || tenant.moving))
        .await?;
    match status_of(&admin.status().await?, name).and_then(|tenant| tenant.importing_until.as_ref()) {
        Some(until) => eprintln!("{name} is on cell {cell}, which imports what builds ask for until {until}."),
        None => eprintln!("{name} is on cell {cell}."),
    }
    Ok(())
}

async fn purge(cluster: &Cluster, name: &TenantName, is_sure: bool) -> anyhow::Result<()> {
    let admin = cluster.admin().await?;
    ensure!(
        status_of(&admin.status().await?, name).is_some(),
        "there is no tenant {name}; if that is an alias, give the tenant's own name"
    );
    if !is_sure && std::io::stdin().is_terminal() {
        eprint!("This deletes all cached data of {name}. Type its name to go on: ");
        ensure!(
            std::io::stdin().lines().next().transpose()?.is_some_and(|line| line.trim() == name.as_str()),
            "nothing was deleted"
        );
    }
    ask!(admin, AdminServiceClient::purge_tenant, PurgeTenantRequest { tenant: name.to_string() })?;
    let mut absent = Vec::new();
    let is_done = |status: &Status| {
        let is_up = |id: &u32| status.cells.iter().any(|cell| cell.id == *id && cell.is_up());
        absent = status_of(status, name).map(|tenant| tenant.purging.clone()).unwrap_or_default();
        Ok(!absent.iter().any(is_up))
    };
    admin.wait_until(is_done).await?;
    absent.iter().for_each(|cell| eprintln!("Cell {cell} is not up, and deletes its copy when it is back."));
    eprintln!("Purged {name}{}.", if absent.is_empty() { "" } else { " on the cells that are up" });
    Ok(())
}
