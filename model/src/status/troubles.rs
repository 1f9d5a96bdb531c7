//! What an operator should look at, in sentences. The page and `cellgate status` show the same list.
//!
//! The thresholds are those of deploy/prometheus/alerts.yml.

use std::time::Duration;

use cellgate_proto::GIB;
use foldhash::HashMap;

use super::{CellStatus, RouterStatus, Status, TenantStatus, bytes_in_words, skew_in_words, span_in_words};
use crate::{TenantState, time::Skew};

const LOW_DISK: u64 = GIB;
const HIGH_SATURATION: f64 = 0.8;
const LONG_WAIT: Duration = Duration::from_millis(100);
/// Bazel trusts for this long that a blob is still there, so entries that leave sooner are missed.
const SHORT_EVICTION_AGE: Duration = Duration::from_hours(3);
/// How long before its end a certificate is a trouble.
pub const CERTIFICATE_NOTICE: Duration = Duration::from_hours(14 * 24);

pub fn list(status: &Status) -> Vec<String> {
    let mut troubles = Vec::new();
    if status.database_lost {
        let cure = "stop topology and run `cellgate restore FILE --force`";
        troubles.push(format!("Topology's database was lost, and routers and cells ignore the new one: {cure}."));
    }
    if status.config.set_aside {
        troubles.push("Another replica's config.toml is in force, not this one's.".into());
    }
    if !status.config.valid {
        troubles.push("config.toml is invalid. The last valid version stays in force.".into());
    }
    if status.routers.is_empty() {
        troubles.push("No router is reporting.".into());
    }
    troubles.extend(status.routers.iter().filter_map(ending_certificate));
    troubles.extend(status.config.warnings.iter().cloned());
    troubles.extend(overload(&status.tenants));
    troubles.extend(wrong_clocks(status));
    for cell in status.cells.iter().filter(|cell| !cell.orphaned) {
        troubles.extend(of_cell(cell));
        if cell.sequence_saturation > HIGH_SATURATION {
            troubles.push(format!("Cell {} has used {:.0}% of its ids.", cell.id, 100.0 * cell.sequence_saturation));
        }
    }
    let cells: HashMap<_, _> = status.cells.iter().map(|cell| (cell.id, cell)).collect();
    for tenant in status.tenants.iter().filter(|tenant| tenant.state != TenantState::Disabled) {
        match cells.get(&tenant.cell).filter(|cell| cell.healthy) {
            Some(cell) => troubles.extend(lack_of_room(tenant, cell)),
            None => troubles.push(format!("{} has no healthy cell.", tenant.name)),
        }
    }
    troubles
}

fn ending_certificate(router: &RouterStatus) -> Option<String> {
    let left = Duration::from_secs(router.certificate_seconds_left?);
    let at = router.certificate_expires_at.as_ref()?;
    let end = match left {
        Duration::ZERO => format!("expired at {at}, so clients refuse it"),
        _ if left < CERTIFICATE_NOTICE => format!("expires in {}, at {at}", span_in_words(left)),
        _ => return None,
    };
    Some(format!("The certificate of the router on {} {end}. Replace its two files.", router.listen))
}

fn of_cell(cell: &CellStatus) -> Option<String> {
    let id = cell.id;
    if !cell.healthy {
        Some(format!("Cell {id} is not healthy ({}).", cell.health))
    } else if cell.trouble.is_some() {
        Some(format!("Cell {id} is {}.", cell.health))
    } else if cell.has_reported() && cell.disk_free_bytes < LOW_DISK {
        Some(format!("Cell {id} has {} of disk left.", bytes_in_words(cell.disk_free_bytes)))
    } else {
        None
    }
}

fn wrong_clocks(status: &Status) -> impl Iterator<Item = String> {
    let cells = status.cells.iter().map(|cell| (format!("cell {}", cell.id), cell.clock_skew_seconds));
    let routers =
        status.routers.iter().map(|router| (format!("the router at {}", router.listen), router.clock_skew_seconds));
    let all = cells.chain(routers).chain([("topology".into(), status.clock_skew_seconds)]);
    all.filter_map(|(process, seconds)| {
        let skew = Some(Skew::from_seconds(seconds?)).filter(|skew| !skew.is_tolerated())?;
        Some(format!("The clock of {process} is {}: correct it on that machine.", skew_in_words(skew)))
    })
}

/// A tenant that floods the cluster waits behind its own calls, which is fair. It is a trouble when most tenants wait.
fn overload(tenants: &[TenantStatus]) -> Option<String> {
    let waits = || tenants.iter().filter_map(TenantStatus::wait);
    let calling = waits().count();
    let waiting = waits().filter(|wait| *wait > LONG_WAIT).count();
    let long = span_in_words(LONG_WAIT);
    (2 * waiting > calling).then(|| {
        format!("Calls wait over {long} for {waiting} of {calling} busy tenants: add cores, routers or cells.")
    })
}

fn lack_of_room(tenant: &TenantStatus, cell: &CellStatus) -> Option<String> {
    let age = tenant.eviction_age().filter(|age| *age < SHORT_EVICTION_AGE)?;
    let is_full = |used: u64, room: u64| used >= room / 2;
    let cure = if tenant.budget_bytes.is_some_and(|budget| is_full(tenant.used_bytes, budget)) {
        "its cache_gib".into()
    } else if cell.has_reported() && is_full(cell.stored_bytes, cell.capacity_bytes) {
        format!("capacity_gib of cell {}", cell.id)
    } else {
        // The age is that of the last hour, and room has been made since.
        return None;
    };
    let (name, age) = (&tenant.name, span_in_words(age));
    Some(format!("{name} is full: entries leave {age} after their last use, so builds lose hits. Raise {cure}."))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_short_eviction_age_names_the_limit_that_is_reached() {
        for (age, budget, stored, expected) in [
            (Some(600), Some(10), 10, Some("10 min after their last use, so builds lose hits. Raise its cache_gib.")),
            (Some(600), None, 99, Some("Raise capacity_gib of cell 1.")),
            (Some(600), Some(50), 99, Some("Raise capacity_gib of cell 1.")),
            (Some(600), Some(50), 10, None),
            (Some(3 * 3600), Some(10), 99, None),
            (None, Some(10), 99, None),
        ] {
            let tenant =
                TenantStatus { eviction_age_seconds: age, budget_bytes: budget, used_bytes: 9, ..Default::default() };
            let cell = CellStatus {
                id: 1,
                version: "1".into(),
                stored_bytes: stored,
                capacity_bytes: 100,
                ..Default::default()
            };
            match (lack_of_room(&tenant, &cell), expected) {
                (Some(trouble), Some(ending)) => assert!(trouble.ends_with(ending), "{trouble}"),
                (trouble, expected) => assert_eq!(trouble.as_deref(), expected, "{age:?} {budget:?} {stored}"),
            }
        }
    }

    #[test]
    fn waiting_is_a_trouble_only_if_most_busy_tenants_wait() {
        for (waits, expected) in [
            (&[None, None][..], false),
            (&[Some(0.5), Some(0.001)], false),
            (&[Some(0.5), Some(0.2), Some(0.001), None, None], true),
            (&[Some(0.05), Some(0.05)], false),
        ] {
            let tenant = |wait: &Option<f64>| TenantStatus { wait_seconds: *wait, ..Default::default() };
            assert_eq!(overload(&waits.iter().map(tenant).collect::<Vec<_>>()).is_some(), expected, "{waits:?}");
        }
    }
}
