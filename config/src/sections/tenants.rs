//! `[[tenants]]`

use std::collections::{BTreeMap, HashMap, HashSet};

use cellgate_model::{CellId, InstanceName, Rights, TenantName, time::DAY};
use cellgate_proto::{
    GIB, MIB,
    v1::{Cell, EvictionPolicy, Quota, Tenant, TenantState, Wish},
};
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
const NEED_OWN_CELL: [&str; 4] = ["standby", "replicas", "fetch_allow", "execute"];

/// The tenants of the file, for other sections to refer to.
pub struct TenantNames(HashSet<String>);

impl TenantNames {
    pub fn reader(&self) -> impl Reader<String> {
        move |value: &DeValue| {
            let name = values::text(value)?;
            if self.0.contains(&name) {
                return Ok(name);
            }
            let fix = suggestion(&name, self.0.iter().map(String::as_str)).unwrap_or_default();
            Err(format!("there is no tenant {name:?}{fix}"))
        }
    }
}

pub fn read(root: &mut Table, config: &mut Config) -> TenantNames {
    let mut names: HashMap<String, usize> = HashMap::new();
    let mut on_shared_store: HashMap<CellId, String> = HashMap::new();
    let can_place = config.cells.is_empty() || config.cells.values().any(|cell| cell.external.is_none());
    for mut table in root.tables("tenants", "[[tenants]]") {
        let tenant = read_tenant(&mut table, &config.cells);
        let own = [("name", &tenant.name)].into_iter().chain(tenant.aliases.iter().map(|alias| ("aliases", alias)));
        for (key, name) in own.filter(|(_, name)| !name.is_empty()) {
            if let Some(first) = names.insert(name.clone(), table.offset(key)) {
                table.fault(key, format!("the name {name:?} is taken on line {}", table.report.line(first)));
            }
        }
        let cell = tenant.wish.as_ref().map_or(0, |wish| wish.cell);
        if let Some(external) = config.cells.get(&cell).and_then(|cell| cell.external.as_ref()) {
            let set = NEED_OWN_CELL.into_iter().filter(|key| *key != "execute" || tenant.execute).collect::<Vec<_>>();
            table.forbid(&set, "is not possible on an external cell");
            if !external.isolates_instances
                && let Some(other) = on_shared_store.insert(cell, tenant.name.clone())
            {
                let risk = "and most caches share one store among instance names";
                let fix = "set isolates_instances = true on the cell if this one does not";
                table.fault("cell", format!("external cell {cell} holds {other} already, {risk}: {fix}"));
            }
        } else if !table.has("cell") && !can_place {
            table.fault("cell", "this tenant needs the key cell: topology places nobody on an external cell");
        }
        config.tenants.push(tenant);
    }
    TenantNames(config.tenants.iter().map(|tenant| tenant.name.clone()).collect())
}

fn read_tenant(table: &mut Table, cells: &BTreeMap<CellId, Cell>) -> Tenant {
    let tenant = Tenant {
        name: table.require("name", unreserved::<TenantName>).unwrap_or_default(),
        aliases: table.list("aliases", 64, unreserved::<InstanceName>),
        state: table.get("state", choice(STATES)).unwrap_or_default().into(),
        read_only_after: table.get("read_only_after", values::after).unwrap_or(0),
        disabled_after: table.get("disabled_after", values::after).unwrap_or(0),
        anonymous_rights: table.get("anonymous", choice(ANONYMOUS)).unwrap_or_default().bits(),
        budget_bytes: table.get("cache_gib", amount(GIB)).unwrap_or(0),
        ttl_millis: table.get("ttl_days", amount(DAY)).unwrap_or(0),
        eviction_policy: table.get("eviction_policy", choice(POLICIES)).unwrap_or_default().into(),
        quota: Some(Quota {
            calls_per_second: table.number("calls_per_second", 1..=1_000_000_000).unwrap_or(0),
            bytes_per_second: table.get("mib_per_second", amount(MIB)).unwrap_or(0),
            calls_in_flight: table.number("calls_in_flight", 1..=10_000_000).unwrap_or(0),
        }),
        execute: table.flag("execute"),
        weight: table.number("weight", 1..=1000).unwrap_or(1) as u32,
        fetch_allow: table.list("fetch_allow", 256, |value: &DeValue| values::web_url(value).map(String::from)),
        wish: Some(read_wish(table, cells)),
        ..Tenant::default()
    };
    if tenant.disabled_after != 0 && tenant.disabled_after < tenant.read_only_after {
        table.fault("disabled_after", "disabled_after: must not be before read_only_after");
    }
    tenant
}

fn unreserved<T: std::str::FromStr<Err: std::fmt::Display> + ToString>(value: &DeValue) -> Result<String, String> {
    let name = values::parsed::<T>(value)?.to_string();
    if name == TenantName::SYSTEM { Err("\"system\" is reserved for a cell's own probes".into()) } else { Ok(name) }
}

/// Reads the id of a cell of this file, which may be external only if `or_external`.
pub fn known_cell(cells: &BTreeMap<CellId, Cell>, or_external: bool) -> impl Reader<CellId> {
    move |value: &DeValue| {
        let id = values::cell_id(value)?;
        match cells.get(&id) {
            Some(cell) if cell.external.is_some() && !or_external => Err(format!("cell {id} is external")),
            Some(_) => Ok(id),
            None => {
                let ids: Vec<_> = cells.keys().take(20).map(ToString::to_string).collect();
                Err(format!("there is no cell {id}: choose from {}", ids.join(", ")))
            }
        }
    }
}

fn read_wish(table: &mut Table, cells: &BTreeMap<CellId, Cell>) -> Wish {
    let wish = Wish {
        cell: table.get("cell", known_cell(cells, true)).unwrap_or(0),
        region: table.get("region", values::word).unwrap_or_default(),
        standby: table.get("standby", known_cell(cells, false)).unwrap_or(0),
        sync_standby: table.get("standby_mode", choice(&[("async", false), ("sync", true)])).unwrap_or(false),
        replicas: table.list("replicas", 64, known_cell(cells, false)),
    };
    if !table.has("standby") {
        table.forbid(&["standby_mode"], "needs the key standby");
    }
    if wish.standby != 0 && wish.standby == wish.cell {
        table.fault("standby", "standby: must be another cell than the tenant's own");
    }
    for replica in &wish.replicas {
        if *replica == wish.cell {
            table.fault("replicas", format!("replicas: cell {replica} is the tenant's own"));
        } else if cells.get(replica).is_some_and(|cell| cell.region.is_empty()) {
            table
                .fault("replicas", format!("replicas: cell {replica} needs a region, or no router would read from it"));
        }
    }
    if !wish.region.is_empty() && !cells.values().any(|cell| cell.region == wish.region) {
        let fix = suggestion(&wish.region, cells.values().map(|cell| cell.region.as_str())).unwrap_or_default();
        table.fault("region", format!("region: no cell is in {:?}{fix}", wish.region));
    }
    wish
}
