//! `cellgate status`

use cellgate_model::status::{CellStatus, Status, TenantStatus, bytes_in_words, span_in_words, troubles};

use crate::{cluster::Cluster, output};

/// The arguments of `cellgate status`.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    cluster: Cluster,
    #[arg(long)]
    json: bool,
    /// For scripts: print only the troubles, and fail if there are any
    #[arg(long)]
    check: bool,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let admin = args.cluster.admin().await?;
    if !args.check {
        return if args.json { output::line(admin.status_json().await?) } else { print(&admin.status().await?) };
    }
    let json = admin.status_json().await?;
    let troubles = troubles::list(&serde_json::from_str(&json)?);
    let shown: Vec<_> = troubles.iter().map(|trouble| output::plain(trouble)).collect();
    // The exit status is the answer, also if nobody reads the output.
    let _ = match (args.json, shown.as_slice()) {
        (true, _) => output::line(json),
        (false, []) => output::line("All is well."),
        (false, _) => output::line(shown.join("\n")),
    };
    match shown.as_slice() {
        [] => Ok(()),
        _ if args.json => anyhow::bail!("{}", shown.join("\n")),
        _ => anyhow::bail!("the cluster needs attention"),
    }
}

fn of_limit(bytes: u64, limit: Option<u64>) -> String {
    limit.map_or_else(
        || bytes_in_words(bytes),
        |limit| format!("{} of {}", bytes_in_words(bytes), bytes_in_words(limit)),
    )
}

fn cell_row(cell: &CellStatus) -> [String; 8] {
    let is_known = cell.has_reported();
    [
        cell.id.to_string(),
        cell.health.clone(),
        format!("{}{}", cell.address, if cell.external { " (external)" } else { "" }),
        cell.region.clone(),
        cell.tenants.to_string(),
        if is_known { of_limit(cell.stored_bytes, Some(cell.capacity_bytes)) } else { String::new() },
        if is_known { bytes_in_words(cell.disk_free_bytes) } else { String::new() },
        cell.version.clone(),
    ]
}

fn tenant_row(tenant: &TenantStatus) -> [String; 8] {
    let list = |cells: &[u32]| cells.iter().map(ToString::to_string).collect::<Vec<_>>().join(",");
    let moving = tenant.moving_to.map(|to| match &tenant.importing_until {
        Some(until) => format!("importing from {} until {until}", list(&tenant.moving_from)),
        None => format!(
            "moving {} to {to}: {}",
            list(&tenant.moving_from),
            of_limit(tenant.copied_bytes, Some(tenant.bytes_to_move()))
        ),
    });
    let notes = [
        moving,
        tenant
            .standby
            .map(|cell| format!("standby {cell}{}", if tenant.standby_caught_up { "" } else { " (not caught up)" })),
        (!tenant.replicas.is_empty()).then(|| format!("replicas {}", list(&tenant.replicas))),
        (!tenant.away.is_empty()).then(|| format!("copy out of reach on {}", list(&tenant.away))),
        (!tenant.purging.is_empty()).then(|| format!("purging on {}", list(&tenant.purging))),
        tenant.eviction_age().map(|age| format!("evicts after {} unused", span_in_words(age))),
        tenant.notable_wait().map(|wait| format!("calls wait {}", span_in_words(wait))),
        tenant.removed.then(|| "retired".into()),
    ];
    [
        tenant.name.clone(),
        tenant.cell.to_string(),
        tenant.state.name().into(),
        of_limit(tenant.used_bytes, tenant.budget_bytes),
        tenant
            .hit_rate()
            .map(|rate| format!("{:.0}% of {}", rate * 100.0, tenant.hits + tenant.misses))
            .unwrap_or_default(),
        tenant.evictions.to_string(),
        tenant.refusals.to_string(),
        notes.into_iter().flatten().collect::<Vec<_>>().join("; "),
    ]
}

fn print(status: &Status) -> anyhow::Result<()> {
    match &status.config.error {
        None if status.config.set_aside => output::line("another replica's config.toml is in force, not this one's\n")?,
        None => output::line("config.toml is in force\n")?,
        Some(error) => output::line(format!("config.toml is NOT in force; the last valid one stays:\n{error}\n"))?,
    }
    output::table(
        ["CELL", "HEALTH", "ADDRESS", "REGION", "TENANTS", "STORED", "DISK FREE", "VERSION"],
        status.cells.iter().map(cell_row),
    )?;
    output::line("")?;
    output::table(
        ["TENANT", "CELL", "STATE", "USED", "HITS", "EVICTIONS", "REFUSALS", "NOTES"],
        status.tenants.iter().map(tenant_row),
    )?;
    output::line("")?;
    let routers = status.routers.iter().map(|router| {
        let snapshot = if router.current { "current" } else { "behind" };
        [
            router.listen.clone(),
            router.region.clone(),
            snapshot.into(),
            format!("{:.1}", router.queue_skew),
            router.version.clone(),
        ]
    });
    output::table(["ROUTER", "REGION", "SNAPSHOT", "QUEUE SKEW", "VERSION"], routers)?;
    if !status.default_callers.is_empty() {
        let callers = status.default_callers.iter().map(|(caller, calls)| [caller.clone(), calls.to_string()]);
        output::line("")?;
        output::table(["STILL ON DEFAULT", "CALLS"], callers)?;
    }
    // They come last, where the eye is when a long output ends.
    let troubles = troubles::list(status);
    if !troubles.is_empty() {
        output::line("")?;
        output::table(["TROUBLES"], troubles.into_iter().map(|trouble| [trouble]))?;
    }
    Ok(())
}
