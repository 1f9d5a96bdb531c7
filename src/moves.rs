//! Moving tenants, as `tenant move` and `drain` do.

use cellgate_model::status::{Status, TenantStatus, bytes_in_words};

use crate::{cluster::Admin, output};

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
            |id: u32| pending.iter().any(|tenant| tenant.moving_to == Some(id) || tenant.moving_from.contains(&id));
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
