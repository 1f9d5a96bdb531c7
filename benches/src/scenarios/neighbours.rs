//! A quiet tenant beside one that stalls its calls or makes costly ones. No limit is set.

use std::time::Duration;

use cellgate_load::Strain;

use crate::{
    Bench,
    cluster::{Launch, Link, Whole, tenants},
    report::{Section, at_most, judged},
};

const QUIET: usize = 0;
const MEMORY_MIB: u32 = 512;
const MAX_CALL_MILLIS: f64 = 1000.0;
/// A call of the neighbour's that takes longer counts as failed.
const TIMEOUT: Duration = Duration::from_secs(15);

pub async fn run(bench: &Bench) -> anyhow::Result<Section> {
    let mut rows = Vec::new();
    for strain in bench.strains() {
        let row = measure(bench, strain).await?;
        eprintln!("{}", row.join(" | "));
        rows.push(row);
    }
    let mut section = Section::default();
    section.table(&["a tenant", "neighbour's worst call, ms", "router's peak MiB", "cell's peak MiB"], rows);
    Ok(section)
}

/// Each strain has new processes, since a peak of memory cannot be taken back.
async fn measure(bench: &Bench, strain: Strain) -> anyhow::Result<Vec<String>> {
    let count = 1 + strain.tenants();
    let settings = tenants(count, |number| if number == QUIET { String::new() } else { strain.tenant_keys() });
    let launch = Launch { memory_mib: Some(MEMORY_MIB), cell_keys: strain.cell_keys(), ..Launch::of(bench) };
    let whole = Whole::launch(bench, launch, strain.name(), Link::MutualTls, count, &settings).await?;
    let heavy: Vec<_> = (1..count).map(|number| whole.account(number)).collect();

    let worst_call = match strain.run(&heavy, whole.account(QUIET), TIMEOUT).await {
        Ok(observed) => at_most(observed.worst_call.as_secs_f64() * 1000.0, MAX_CALL_MILLIS),
        Err(error) => {
            eprintln!("{}: {error:#}", strain.name());
            judged("failed", false)
        }
    };
    let router_peak = at_most(whole.router.process.meter().peak_mib()?, MEMORY_MIB.into());
    let cell_peak = at_most(whole.cell.meter().peak_mib()?, MEMORY_MIB.into());
    whole.remove()?;
    Ok(vec![strain.description().into(), worst_call, router_peak, cell_peak])
}
