//! Router and cell together, beside other caches alone.

use cellgate_load::{Pace, Prepared, Workload};
use cellgate_proto::MIB;

use crate::{
    Bench, chart,
    cluster::{Link, Whole, connect, endpoint, tenant, tenants, until_served},
    compare::{CONNECTIONS, Contender, Figure, Rounds, highest, interleave, lowest},
    peers::Named,
    report::{Section, at_least, at_most, number},
};

/// A cell keeps 128 MiB of content and 16 MiB of its index in memory.
const COLD_BYTES: u64 = 512 * MIB;
const SMALL_CALLS: [Workload; 4] =
    [Workload::ActionHit, Workload::FindMissing, Workload::ReadSmall, Workload::WriteSmall];

async fn cellgate(bench: &Bench, name: &str, link: Link) -> anyhow::Result<(Whole, Contender)> {
    let whole = Whole::start(bench, name, link, 1, &tenants(1, |_| "cache_gib = 20".into())).await?;
    let (clients, meters) =
        (whole.clients(0, CONNECTIONS).await?, vec![whole.router.process.meter(), whole.cell.meter()]);
    Ok((whole, Contender { name: name.into(), clients, meters }))
}

fn row(label: &str, figures: &[Figure], ratio: String) -> Vec<String> {
    [label.to_owned()].into_iter().chain(figures.iter().map(Figure::to_string)).chain([ratio]).collect()
}

pub async fn run(bench: &Bench) -> anyhow::Result<Section> {
    let (_shipped, shipped) = cellgate(bench, "cellgate", Link::MutualTls).await?;
    let (_plain, plain) = cellgate(bench, "cellgate-plaintext", Link::Plaintext).await?;
    let (mut processes, mut peers) = (Vec::new(), Vec::new());
    for peer in [&Named::casd()].into_iter().chain(&bench.args.peer) {
        let (process, port) = peer.start(bench).await?;
        let clients = connect(&endpoint(port, None)?, CONNECTIONS, &tenant(0), "none").await?;
        until_served(&clients[0]).await?;
        peers.push(Contender { name: peer.name.clone(), clients, meters: vec![process.meter()] });
        processes.push(process);
    }

    let (mut rates, mut cpus, mut tails, mut panels) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
    for workload in Workload::ALL.into_iter().filter(|workload| bench.wants(*workload)) {
        let ours = if workload.is_large() { vec![&shipped, &plain] } else { vec![&shipped] };
        let all: Vec<_> = peers.iter().chain(ours).collect();
        let prepared = Prepared::new(workload, &bench.content, COLD_BYTES);
        for contender in &all {
            prepared.upload(&contender.clients[0]).await?;
        }
        let pace = Pace::flat_out(bench.trial(), workload.usual_in_flight());
        let rounds = interleave(bench, all.iter().copied(), &prepared, pace).await?;
        let (theirs, ours) = rounds.split_at(peers.len());
        for (ours, suffix) in ours.iter().zip(["", ", no TLS"]) {
            let figures = |of: fn(&Rounds) -> Figure| [ours].into_iter().chain(theirs).map(of).collect::<Vec<_>>();
            let (rate, cpu) = (figures(Rounds::rate), figures(Rounds::cpu));
            let (of_rate, of_cpu) = (rate[0].median / highest(&rate[1..]), cpu[0].median / lowest(&cpu[1..]));
            let (of_rate, of_cpu) = match (SMALL_CALLS.contains(&workload), suffix) {
                (true, _) => (at_least(of_rate, 3.0), at_most(of_cpu, 0.5)),
                (false, "") => (number(of_rate), number(of_cpu)),
                (false, _) => (at_least(of_rate, 1.0), number(of_cpu)),
            };
            let label = format!("{}{suffix}", workload.name());
            rates.push(row(&label, &rate, of_rate));
            cpus.push(row(&label, &cpu, of_cpu));
            panels.push((label, rate));
        }
        let top = highest(&theirs.iter().map(Rounds::rate).collect::<Vec<_>>());
        if SMALL_CALLS.contains(&workload) && top > 0.0 {
            let pace = Pace { rate: Some(top / 2.0), ..pace };
            let rounds = interleave(bench, [&shipped].into_iter().chain(&peers), &prepared, pace).await?;
            let p99: Vec<_> = rounds.iter().map(|rounds| rounds.figure(|trial| trial.report.p99_ms)).collect();
            let label = format!("{} at {} a second", workload.name(), number(top / 2.0));
            tails.push(row(&label, &p99, at_most(p99[0].median / lowest(&p99[1..]), 1.0)));
        }
    }

    let names: Vec<_> = [&shipped].into_iter().chain(&peers).map(|contender| contender.name.as_str()).collect();
    let mut section = Section::default();
    for (unit, rows) in [("calls a second", rates), ("CPU µs a call", cpus), ("p99 in ms", tails)] {
        section.table(&[&[unit], &names[..], &["÷ best peer"]].concat(), rows);
    }
    let panels: Vec<_> = panels.iter().map(|(label, figures)| (label.as_str(), figures.clone())).collect();
    section.chart = Some(chart::draw("Router and cell: calls a second (longer is better)", &names, &panels));
    Ok(section)
}
