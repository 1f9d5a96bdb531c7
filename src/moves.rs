//! Moving tenants, as `tenant move` and `drain` do.

use cellgate_config::edit::{Document, Value};
use cellgate_model::{
    CellId,
    status::{Status, TenantStatus, bytes_in_words},
};
use cellgate_proto::v1::Tenant;

use crate::{cluster::Admin, output};

/// Sets a tenant's cell. A cell cannot be its own standby or replica, so those roles go to the old cell, or end.
pub fn assign(file: &mut Document, tenant: &Tenant, cell: Option<CellId>) -> Result<(), String> {
    let (wish, id) = (tenant.wish.clone().unwrap_or_default(), |cell: CellId| Value::from(i64::from(cell)));
    if Some(wish.standby) == cell {
        file.set_tenant(&tenant.name, "standby", (wish.cell != 0).then(|| id(wish.cell)))?;
        if wish.cell == 0 {
            file.set_tenant(&tenant.name, "standby_mode", None)?;
        }
    }
    if cell.is_some_and(|cell| wish.replicas.contains(&cell)) {
        file.set_tenant(
            &tenant.name,
            "replicas",
            Some(wish.replicas.iter().filter(|replica| Some(**replica) != cell).map(|replica| id(*replica)).collect()),
        )?;
    }
    file.set_tenant(&tenant.name, "cell", cell.map(id))
}

/// Shows the progress of the tenants that `is_pending` until there are none. An import from an external cell is not waited for.
pub async fn await_moves(admin: &Admin, is_pending: impl Fn(&TenantStatus) -> bool) -> anyhow::Result<()> {
    let (bar, mut said) = (output::progress("{msg} {wide_bar} {binary_bytes}/{binary_total_bytes}"), String::new());
    let is_done = |status: &Status| {
        let is_importing = |tenant: &TenantStatus| {
            tenant.importing_until.is_some() && tenant.moving_to == Some(tenant.cell) && tenant.moving_from.len() == 1
        };
        let pending: Vec<_> =
            status.tenants.iter().filter(|tenant| is_pending(tenant) && !is_importing(tenant)).collect();
        let involved =
            |id: CellId| pending.iter().any(|tenant| tenant.moving_to == Some(id) || tenant.moving_from.contains(&id));
        let message = match (status.cells.iter().find(|cell| !cell.is_up() && involved(cell.id)), pending.as_slice()) {
            (_, []) => return Ok(true),
            (Some(cell), _) => format!("waiting for cell {}, which is {}", cell.id, cell.health),
            (None, [only]) => format!("moving {} ({})", only.name, bytes_in_words(only.used_bytes)),
            (None, many) => format!("moving {} tenants", many.len()),
        };
        bar.set_length(pending.iter().map(|tenant| tenant.bytes_to_move()).sum());
        bar.set_position(pending.iter().map(|tenant| tenant.copied_bytes).sum());
        if bar.is_hidden() && message != said {
            eprintln!("{message}");
        }
        bar.set_message(message.clone());
        said = message;
        Ok(false)
    };
    admin.wait_until(is_done).await.inspect(|()| bar.finish_and_clear())
}
