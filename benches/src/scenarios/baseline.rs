//! This build beside another, for one tenant alone: has a change made calls dearer or slower?

use anyhow::Context;
use cellgate_load::{Pace, Prepared, Workload};

use crate::{
    Bench,
    cluster::{Launch, Link, Whole, tenants},
    compare::{CONNECTIONS, Contender, interleave},
    report::{Section, at_least, at_most, number},
};

const SMALL_CALLS: [Workload; 4] =
    [Workload::ActionHit, Workload::FindMissing, Workload::ReadSmall, Workload::WriteSmall];
const MAX_CPU_RATIO: f64 = 1.05;
const MIN_RATE_RATIO: f64 = 0.95;

struct Case {
    label: &'static str,
    prepared: Prepared,
    in_flight: usize,
    has_cpu_target: bool,
}

pub async fn run(bench: &Bench) -> anyhow::Result<Section> {
    let baseline = bench.args.baseline.clone().context("name the other build's binary with --baseline")?;
    // With only one of the two flags given, the other's rows are left out.
    let wants_workloads = !bench.args.workload.is_empty() || bench.args.flood.is_empty();
    let wants_floods = !bench.args.flood.is_empty() || bench.args.workload.is_empty();
    let mut cases = Vec::new();
    for workload in SMALL_CALLS.into_iter().filter(|workload| wants_workloads && bench.wants(*workload)) {
        let prepared = Prepared::new(workload, &bench.content, 0);
        cases.push(Case {
            label: workload.name(),
            prepared,
            in_flight: workload.usual_in_flight(),
            has_cpu_target: true,
        });
    }
    for flood in bench.floods().into_iter().filter(|_| wants_floods) {
        let prepared = flood.prepare(&bench.content);
        cases.push(Case { label: flood.description, prepared, in_flight: flood.in_flight, has_cpu_target: false });
    }

    let mut rows = Vec::new();
    for case in cases {
        let other = Launch { program: baseline.clone(), ..Launch::of(bench) };
        let row = compare(bench, other, &case).await?;
        eprintln!("{}", row.join(" | "));
        rows.push(row);
    }
    let header = ["calls", "CPU µs a call", "baseline", "ratio", "calls a second", "baseline", "ratio"];
    let mut section = Section::default();
    section.table(&header, rows);
    Ok(section)
}

/// Each case has new clusters, so that none pays for what an earlier one wrote.
async fn compare(bench: &Bench, baseline: Launch, case: &Case) -> anyhow::Result<Vec<String>> {
    let settings = tenants(1, |_| String::new());
    let mut clusters = Vec::new();
    let mut contenders = Vec::new();
    for (name, launch) in [("this", Launch::of(bench)), ("baseline", baseline)] {
        let whole = Whole::launch(bench, launch, name, Link::MutualTls, 1, &settings).await?;
        let clients = whole.clients(0, CONNECTIONS).await?;
        case.prepared.upload(&clients[0]).await?;
        contenders.push(Contender { name: name.into(), clients, meters: whole.meters() });
        clusters.push(whole);
    }
    let rounds = interleave(bench, &contenders, &case.prepared, Pace::flat_out(bench.trial(), case.in_flight)).await?;
    clusters.into_iter().try_for_each(Whole::remove)?;

    let (ours, theirs) = (&rounds[0], &rounds[1]);
    let cpu_ratio = ours.ratio_to(theirs, |trial| trial.cpu_micros).median;
    let rate_ratio = ours.ratio_to(theirs, |trial| trial.report.calls_per_second).median;
    Ok(vec![
        case.label.into(),
        ours.cpu().to_string(),
        theirs.cpu().to_string(),
        if case.has_cpu_target { at_most(cpu_ratio, MAX_CPU_RATIO) } else { number(cpu_ratio) },
        ours.rate().to_string(),
        theirs.rate().to_string(),
        at_least(rate_ratio, MIN_RATE_RATIO),
    ])
}
