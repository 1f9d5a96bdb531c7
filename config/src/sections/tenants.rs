//! `[[tenants]]`

use std::collections::{BTreeMap, HashMap, HashSet};

use cellgate_model::{
    Cell, CellId, EvictionPolicy, InstanceName, PlacementSpec, Quota, Rights, StandbyMode, Tenant, TenantName,
    TenantState, time::DAY,
};
use cellgate_proto::{GIB, MIB};
use toml::de::DeValue;

use crate::{
    Config,
    problem::suggestion,
    table::Table,
    values::{self, Reader, amount, choice},
};

const STATES: &[(&str, TenantState)] =
    &[("active", TenantState::Active), ("read-only", TenantState::ReadOnly), ("disabled", TenantState::Disabled)];
const POLICIES: &[(&str, EvictionPolicy)] =
    &[("lru", EvictionPolicy::Lru), ("lfu", EvictionPolicy::Lfu), ("fifo", EvictionPolicy::Fifo)];
const ANONYMOUS: &[(&str, Rights)] = &[("none", Rights::NONE), ("read", Rights::READ), ("write", Rights::WRITE)];
const STANDBY_MODES: &[(&str, StandbyMode)] = &[("async", StandbyMode::Async), ("sync", StandbyMode::Sync)];

type Cells = BTreeMap<CellId, Cell>;

/// The tenants of the file, for other sections to refer to.
pub struct TenantNames(HashSet<TenantName>);

impl TenantNames {
    pub fn reader(&self) -> impl Reader<TenantName> {
        move |value: &DeValue| {
            let name = values::text(value)?;
            self.0.get(name.as_str()).cloned().ok_or_else(|| {
                let fix = suggestion(&name, self.0.iter().map(TenantName::as_str)).unwrap_or_default();
                format!("there is no tenant {name:?}{fix}")
            })
        }
    }
}

pub fn read(root: &mut Table, config: &mut Config) -> TenantNames {
    // Each name and alias, with its offset in the file.
    let mut names: HashMap<String, usize> = HashMap::new();
    let mut on_shared_store: HashMap<CellId, TenantName> = HashMap::new();
    let can_place = config.cells.is_empty() || config.cells.values().any(|cell| cell.external.is_none());
    for mut table in root.tables("tenants", "[[tenants]]") {
        if !table.has("cell") && !can_place {
            table.fault("cell", "this tenant needs the key cell: topology places nobody on an external cell");
        }
        let Some(tenant) = read_tenant(&mut table, &config.cells) else { continue };
        let aliases = tenant.aliases.iter().map(|alias| ("aliases", alias.as_str()));
        for (key, name) in [("name", tenant.name.as_str())].into_iter().chain(aliases) {
            if let Some(first) = names.insert(name.into(), table.offset(key)) {
                table.fault(key, format!("the name {name:?} is taken on line {}", table.report.line(first)));
            }
        }
        if let Some(cell) = tenant.spec.cell.and_then(|id| config.cells.get(&id)) {
            check_external(&table, &tenant, cell, &mut on_shared_store);
        }
        config.tenants.push(tenant);
    }
    TenantNames(config.tenants.iter().map(|tenant| tenant.name.clone()).collect())
}

fn check_external(table: &Table, tenant: &Tenant, cell: &Cell, on_shared_store: &mut HashMap<CellId, TenantName>) {
    let Some(external) = &cell.external else { return };
    let impossible = "is not possible on an external cell";
    table.forbid(&["standby", "replicas", "fetch_allow"], impossible);
    if tenant.execute {
        table.forbid(&["execute"], impossible);
    }
    if !external.isolates_instances
        && let Some(other) = on_shared_store.insert(cell.id, tenant.name.clone())
    {
        let risk = "and most caches share one store among instance names";
        let fix = "set isolates_instances = true on the cell if this one does not";
        table.fault("cell", format!("external cell {} holds {other} already, {risk}: {fix}", cell.id));
    }
}

/// Checks every key, also of a tenant that has no valid name and so is not returned.
fn read_tenant(table: &mut Table, cells: &Cells) -> Option<Tenant> {
    let name = table.require("name", unreserved::<TenantName>);
    let settings = Tenant {
        aliases: table.list("aliases", 64, unreserved::<InstanceName>),
        state: table.get("state", choice(STATES)).unwrap_or_default(),
        read_only_after: table.get("read_only_after", values::after),
        disabled_after: table.get("disabled_after", values::after),
        anonymous_rights: table.get("anonymous", choice(ANONYMOUS)).unwrap_or_default(),
        budget_bytes: table.get("cache_gib", amount(GIB)),
        ttl: table.get("ttl_days", values::span(DAY)),
        eviction_policy: table.get("eviction_policy", choice(POLICIES)).unwrap_or_default(),
        quota: Quota {
            calls_per_second: table.number("calls_per_second", 1..=1_000_000_000),
            bytes_per_second: table.get("mib_per_second", amount(MIB)),
            calls_in_flight: table.number("calls_in_flight", 1..=10_000_000),
        },
        execute: table.flag("execute"),
        weight: table.number("weight", 1..=1000).unwrap_or(1) as u32,
        fetch_allow: table.list("fetch_allow", 256, |value: &DeValue| values::web_url(value).map(String::from)),
        spec: read_spec(table, cells),
        ..Tenant::new(TenantName::system())
    };
    if let Some(disabled) = settings.disabled_after
        && settings.read_only_after.is_some_and(|read_only| disabled < read_only)
    {
        table.fault("disabled_after", "disabled_after: must not be before read_only_after");
    }
    Some(Tenant { name: name?, ..settings })
}

fn unreserved<T: std::str::FromStr<Err: std::fmt::Display>>(value: &DeValue) -> Result<T, String> {
    if value.as_str() == Some(TenantName::SYSTEM) {
        return Err("\"system\" is reserved for a cell's own probes".into());
    }
    values::parsed(value)
}

/// Reads the id of a cell of this file.
fn any_cell(cells: &Cells) -> impl Reader<CellId> {
    move |value: &DeValue| {
        let id = values::cell_id(value)?;
        if !cells.contains_key(&id) {
            let ids: Vec<_> = cells.keys().take(20).map(ToString::to_string).collect();
            return Err(format!("there is no cell {id}: choose from {}", ids.join(", ")));
        }
        Ok(id)
    }
}

/// Reads the id of a cell of this file that is not external.
pub fn own_cell(cells: &Cells) -> impl Reader<CellId> {
    move |value: &DeValue| {
        let id = any_cell(cells)(value)?;
        if cells[&id].external.is_some() { Err(format!("cell {id} is external")) } else { Ok(id) }
    }
}

fn read_spec(table: &mut Table, cells: &Cells) -> PlacementSpec {
    let spec = PlacementSpec {
        cell: table.get("cell", any_cell(cells)),
        region: table.get("region", values::word),
        standby: table.get("standby", own_cell(cells)),
        standby_mode: table.get("standby_mode", choice(STANDBY_MODES)).unwrap_or_default(),
        replicas: table.list("replicas", 64, own_cell(cells)),
    };
    if !table.has("standby") {
        table.forbid(&["standby_mode"], "needs the key standby");
    }
    if spec.standby.is_some() && spec.standby == spec.cell {
        table.fault("standby", "standby: must be another cell than the tenant's own");
    }
    for replica in &spec.replicas {
        if spec.cell == Some(*replica) {
            table.fault("replicas", format!("replicas: cell {replica} is the tenant's own"));
        } else if cells[replica].region.is_none() {
            let fault = format!("replicas: cell {replica} needs a region, or no router would read from it");
            table.fault("replicas", fault);
        }
    }
    let regions = || cells.values().filter_map(|cell| cell.region.as_deref());
    if let Some(region) = spec.region.as_deref().filter(|region| regions().all(|known| known != *region)) {
        let fix = suggestion(region, regions()).unwrap_or_default();
        table.fault("region", format!("region: no cell is in {region:?}{fix}"));
    }
    spec
}
