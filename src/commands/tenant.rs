//! `cellgate tenant`

use std::io::IsTerminal;

use anyhow::{Context, ensure};
use cellgate_config::{Config, edit::Value};
use cellgate_model::{
    CellId, Tenant, TenantName, Timestamp,
    status::{Status, TenantStatus, bytes_in_words},
};
use cellgate_proto::v1::{
    Empty, PurgeTenantRequest, TenantKey, TenantKeys, TenantMove, admin_service_client::AdminServiceClient,
    edit_config_request::Edit,
};
use serde_json::json;

use crate::{
    cluster::{Cluster, ask},
    moves::await_moves,
    output, values,
};

/// The keys whose value is a list, which may be typed with commas and no brackets.
const LIST_KEYS: [&str; 3] = ["aliases", "fetch_allow", "replicas"];

/// The arguments of `cellgate tenant`.
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Add a tenant to config.toml
    Add(Keys),
    /// Change a tenant's keys in config.toml
    Set {
        #[command(flatten)]
        keys: Keys,
        /// Remove this key, so that its default holds; repeat the flag or use commas for more
        #[arg(long, value_name = "KEY", value_delimiter = ',')]
        unset: Vec<String>,
    },
    /// Take a tenant out of config.toml: it turns read-only for seven days, then disabled
    Retire {
        #[command(flatten)]
        cluster: Cluster,
        name: TenantName,
    },
    /// Show the tenants of config.toml
    List {
        #[command(flatten)]
        cluster: Cluster,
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
struct Keys {
    #[command(flatten)]
    cluster: Cluster,
    /// spoke-<team>, or default
    name: TenantName,
    /// Any key of [[tenants]], as in anonymous=read or aliases=main,ci
    #[arg(value_name = "KEY=VALUE", value_parser = key_and_value)]
    keys: Vec<TenantKey>,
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

/// A value that is not valid in TOML is taken as text, since a shell eats quotes.
fn key_and_value(word: &str) -> Result<TenantKey, String> {
    let (key, text) = word.split_once('=').ok_or("write a key, = and a value, as in cache_gib=50")?;
    let (key, text) = (key.trim().replace('-', "_"), text.trim());
    let value = |text: &str| text.trim().parse::<Value>().unwrap_or_else(|_| text.trim().into());
    let value = match value(text) {
        list @ Value::Array(_) => list,
        _ if text.is_empty() => return Err(format!("the value is missing: to remove the key, pass --unset {key}")),
        _ if LIST_KEYS.contains(&key.as_str()) => text.trim_matches(['[', ']']).split(',').map(value).collect(),
        single => single,
    };
    Ok(TenantKey { key, value: Some(value.to_string()) })
}

impl Keys {
    fn to_wire(&self) -> TenantKeys {
        let number = |number: f64| if number.fract() == 0.0 { Value::from(number as i64) } else { number.into() };
        let flags = [
            ("cell", self.cell.map(|cell| i64::from(cell.get()).into())),
            ("region", self.region.as_deref().map(Value::from)),
            ("cache_gib", self.cache_gib.map(number)),
            ("ttl_days", self.ttl_days.map(number)),
        ];
        let flags = flags.into_iter().filter(|(key, _)| self.keys.iter().all(|typed| typed.key != *key));
        let flags =
            flags.filter_map(|(key, value)| Some(TenantKey { key: key.into(), value: Some(value?.to_string()) }));
        TenantKeys { tenant: self.name.to_string(), keys: flags.chain(self.keys.iter().cloned()).collect() }
    }
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    match args.action {
        Action::Add(keys) => {
            keys.cluster.edit(Edit::AddTenant(keys.to_wire())).await?;
            eprintln!("Added {0}. Give it a key with `cellgate key create --tenant {0} --account NAME`.", keys.name);
            Ok(())
        }
        Action::Set { keys, unset } => set(&keys, unset).await,
        Action::Retire { cluster, name } => {
            cluster.edit(Edit::RetireTenant(name.to_string())).await?;
            eprintln!(
                "Retired {name}: it is read-only for seven days, then disabled. `cellgate tenant purge {name}` deletes its data."
            );
            Ok(())
        }
        Action::List { cluster, json } => list(&tenants_of(&cluster).await?, json),
        Action::Move { cluster, name, cell, no_wait } => move_to(&cluster, &name, cell, no_wait).await,
        Action::Purge { cluster, name, yes } => purge(&cluster, &name, yes).await,
    }
}

async fn set(keys: &Keys, unset: Vec<String>) -> anyhow::Result<()> {
    let mut change = keys.to_wire();
    // A router's host has CELLGATE_REGION set, which must not move a tenant whose budget is being raised.
    let is_typed =
        |key: &TenantKey| keys.keys.contains(key) || values::is_typed(&format!("--{}", key.key.replace('_', "-")));
    if values::is_typed("--unset") || change.keys.iter().any(is_typed) {
        change.keys.retain(is_typed);
    }
    change.keys.extend(unset.iter().map(|key| TenantKey { key: key.replace('-', "_"), value: None }));
    ensure!(!change.keys.is_empty(), "name a key to change, as in cache_gib=50 or --unset cache_gib");
    if !keys.cluster.edit(Edit::SetTenant(change)).await? {
        eprintln!("Nothing changed.");
    }
    Ok(())
}

async fn tenants_of(cluster: &Cluster) -> anyhow::Result<Vec<Tenant>> {
    if !cluster.is_remote() {
        let path = cluster.folder.config();
        ensure!(
            path.exists(),
            "there is no {}: name the cluster folder with --dir, or pass --topology",
            path.display()
        );
        return Ok(Config::load(&path)?.tenants);
    }
    let listed = ask!(cluster.admin().await?, AdminServiceClient::list_tenants, Empty {})?.tenants;
    Ok(listed.into_iter().map(Tenant::try_from).collect::<Result<_, _>>()?)
}

fn list(tenants: &[Tenant], as_json: bool) -> anyhow::Result<()> {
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
        return output::json(&tenants.iter().map(row).collect::<Vec<_>>());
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
    output::table(["TENANT", "CELL", "STATE", "BUDGET", "ALIASES"], tenants.iter().map(row))
}

fn status_of<'a>(status: &'a Status, name: &TenantName) -> Option<&'a TenantStatus> {
    status.tenants.iter().find(|tenant| tenant.name == name.as_str())
}

async fn move_to(cluster: &Cluster, name: &TenantName, cell: CellId, no_wait: bool) -> anyhow::Result<()> {
    if !cluster.edit(Edit::MoveTenant(TenantMove { tenant: name.to_string(), cell: cell.get() })).await? {
        eprintln!("config.toml has {name} on cell {cell} already.");
    }
    if no_wait {
        eprintln!("{name} belongs on cell {cell}. `cellgate status` shows how far it is.");
        return Ok(());
    }
    let admin = cluster.admin().await?;
    admin.status().await.context("config.toml is changed, and the move begins when topology runs")?;
    // A tenant that was added a moment ago is not in the status yet, and would seem to have arrived.
    admin.wait_until(|status| Ok(status_of(status, name).is_some())).await?;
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
