//! The changes that commands make to config.toml, whether on topology's host or through topology.

use std::path::Path;

use anyhow::{Context, anyhow, ensure};
use cellgate_config::{
    Config,
    edit::{Document, Value, edit},
    read_file,
};
use cellgate_model::{Cell, CellId, Tenant, wire::required_cell};
use cellgate_proto::v1::{EditConfigResponse, TenantKey, TenantKeys, TenantMove, edit_config_request::Edit};

/// Leaves the file as it is if the result would be invalid.
pub fn apply(path: &Path, change: &Edit) -> anyhow::Result<EditConfigResponse> {
    let before = read_file(path).ok();
    let notes = make(path, change).context("nothing was changed")?;
    Ok(EditConfigResponse { changed: read_file(path).ok() != before, notes })
}

/// Returns what there is to say of the change.
fn make(path: &Path, change: &Edit) -> anyhow::Result<Vec<String>> {
    Ok(match change {
        Edit::AddTenant(keys) => add_tenant(path, keys)?,
        Edit::SetTenant(keys) => set_tenant(path, keys)?,
        Edit::RetireTenant(name) => edit(path, |file| file.remove_tenant(name)).map(|_| Vec::new())?,
        Edit::MoveTenant(TenantMove { tenant, cell }) => move_tenant(path, tenant, required_cell(*cell)?)?,
        Edit::DrainCell(cell) => drain(path, required_cell(*cell)?)?,
    })
}

fn values(keys: &[TenantKey]) -> anyhow::Result<Vec<(&str, Option<Value>)>> {
    let mut values = Vec::new();
    for TenantKey { key, value } in keys {
        ensure!(key != "name", "a tenant cannot be renamed: give it the new name as one of its aliases");
        let value = value.as_deref().map(str::parse).transpose();
        values.push((key.as_str(), value.map_err(|_| anyhow!("the value of {key} is not valid in TOML"))?));
    }
    Ok(values)
}

fn add_tenant(path: &Path, TenantKeys { tenant, keys }: &TenantKeys) -> anyhow::Result<Vec<String>> {
    let keys = values(keys)?.into_iter().filter_map(|(key, value)| Some((key, value?))).collect();
    edit(path, |file| file.add_tenant(tenant, keys))?;
    Ok(Vec::new())
}

fn set_tenant(path: &Path, TenantKeys { tenant, keys }: &TenantKeys) -> anyhow::Result<Vec<String>> {
    let values = values(keys)?;
    let mut notes = Vec::new();
    edit(path, |file| {
        for (key, value) in values {
            let shown = |value: Option<String>| value.unwrap_or("not set".into());
            let old = shown(file.tenant_value(tenant, key)?);
            file.set_tenant(tenant, key, value)?;
            let new = shown(file.tenant_value(tenant, key)?);
            notes.push(match old == new {
                true => format!("{tenant}: {key} is {old} already"),
                false => format!("{tenant}: {key}: {old} -> {new}"),
            });
        }
        Ok(())
    })?;
    Ok(notes)
}

fn move_tenant(path: &Path, name: &str, cell: CellId) -> anyhow::Result<Vec<String>> {
    let config = Config::load(path)?;
    let tenant = config.tenants.iter().find(|tenant| tenant.name.as_str() == name);
    let tenant = tenant.with_context(|| format!("{} has no tenant {name}", path.display()))?;
    let target = config.cells.get(&cell).with_context(|| format!("{} has no cell {cell}", path.display()))?;
    ensure!(!target.orphaned, "cell {cell} is orphaned, and takes no tenant");
    edit(path, |file| assign(file, tenant, Some(cell)))?;
    Ok(Vec::new())
}

fn drain(path: &Path, cell: CellId) -> anyhow::Result<Vec<String>> {
    let config = Config::load(path)?;
    ensure!(config.cells.contains_key(&cell), "{} has no cell {cell}", path.display());
    let can_host = |other: &Cell| other.id != cell && other.external.is_none() && !other.orphaned;
    ensure!(config.cells.values().any(can_host), "no other cell can take the tenants of cell {cell}: add one first");
    edit(path, |file| {
        file.set_cell(cell, "orphaned", true.into())?;
        let mut pinned = config.tenants.iter().filter(|tenant| tenant.spec.cell == Some(cell));
        pinned.try_for_each(|tenant| assign(file, tenant, None))
    })?;
    let has_copy = |tenant: &&Tenant| tenant.spec.standby == Some(cell) || tenant.spec.replicas.contains(&cell);
    let note = |tenant: &Tenant| {
        format!("{} loses its standby or replica on cell {cell}: name another with `cellgate tenant set`.", tenant.name)
    };
    Ok(config.tenants.iter().filter(has_copy).map(note).collect())
}

/// Sets a tenant's cell. A cell cannot be its own standby or replica, so those roles go to the old cell, or end.
fn assign(file: &mut Document, tenant: &Tenant, cell: Option<CellId>) -> Result<(), String> {
    let (name, spec) = (tenant.name.as_str(), &tenant.spec);
    if let Some(cell) = cell {
        if spec.standby == Some(cell) {
            file.set_tenant(name, "standby", spec.cell.map(cell_value))?;
            if spec.cell.is_none() {
                file.set_tenant(name, "standby_mode", None)?;
            }
        }
        if spec.replicas.contains(&cell) {
            let others = spec.replicas.iter().copied().filter(|replica| *replica != cell);
            file.set_tenant(name, "replicas", Some(others.map(cell_value).collect()))?;
        }
    }
    file.set_tenant(name, "cell", cell.map(cell_value))
}

fn cell_value(cell: CellId) -> Value {
    i64::from(cell.get()).into()
}
