//! What an operator should look at, in sentences.

use cellgate_model::{
    TenantState,
    status::{Status, bytes_in_words},
};
use cellgate_proto::GIB;
use foldhash::HashMap;

/// The same thresholds as in deploy/prometheus/alerts.yml.
const LOW_DISK: u64 = GIB;
const HIGH_SATURATION: f64 = 0.8;
const HIGH_SKEW: f64 = 5.0;

pub fn list(status: &Status) -> Vec<String> {
    let mut troubles = Vec::new();
    if status.config.set_aside {
        troubles.push("Another replica's config.toml is in force, not this one's.".into());
    }
    if !status.config.valid {
        troubles.push("config.toml is invalid. The last valid version stays in force.".into());
    }
    if status.routers.is_empty() {
        troubles.push("No router is reporting.".into());
    }
    for router in status.routers.iter().filter(|router| router.queue_skew > HIGH_SKEW) {
        let (listen, skew) = (&router.listen, router.queue_skew);
        troubles.push(format!("At router {listen}, one tenant waits {skew:.0} times as long as the median tenant."));
    }
    for cell in status.cells.iter().filter(|cell| !cell.orphaned) {
        let id = cell.id;
        if !cell.healthy {
            troubles.push(format!("Cell {id} is not healthy ({}).", cell.health));
        } else if cell.trouble.is_some() {
            troubles.push(format!("Cell {id} is {}.", cell.health));
        } else if cell.has_reported() && cell.disk_free_bytes < LOW_DISK {
            troubles.push(format!("Cell {id} has {} of disk left.", bytes_in_words(cell.disk_free_bytes)));
        }
        if cell.sequence_saturation > HIGH_SATURATION {
            troubles.push(format!("Cell {id} has used {:.0}% of its ids.", 100.0 * cell.sequence_saturation));
        }
    }
    let healthy: HashMap<_, _> = status.cells.iter().map(|cell| (cell.id, cell.healthy)).collect();
    for tenant in &status.tenants {
        if healthy.get(&tenant.cell) != Some(&true) && tenant.state != TenantState::Disabled {
            troubles.push(format!("{} has no healthy cell.", tenant.name));
        }
    }
    troubles
}
