//! The router beside three proxies, one thread each, before a backend that answers at once.

use std::path::Path;

use cellgate_load::{Pace, Prepared, Workload};

use crate::{
    Bench,
    backend::Backend,
    chart,
    cluster::{Cluster, Link, connect, endpoint, public_certificate, tenant, tenants, until_served},
    compare::{CONNECTIONS, Contender, Figure, Rounds, interleave, lowest},
    peers::PROXIES,
    report::{Section, at_most, number},
    stand_ins,
};

const WORKLOADS: [Workload; 6] = [
    Workload::ActionHit,
    Workload::FindMissing,
    Workload::ReadSmall,
    Workload::WriteSmall,
    Workload::ReadLarge,
    Workload::WriteLarge,
];

struct Setting<'a> {
    bench: &'a Bench,
    cluster: Cluster,
    backend_port: u16,
    key: String,
    direct: Contender,
    prepared: [Prepared; WORKLOADS.len()],
}

pub async fn run(bench: &Bench) -> anyhow::Result<Section> {
    let backend = Backend::start(1)?;
    let cluster = Cluster::start(bench, "cluster", &backend.ports, Link::Plaintext, &tenants(1, |_| "".into())).await?;
    let (_cell, key) = (stand_ins::start(&cluster, 1).await?, cluster.key([0]).await?);
    let clients = connect(&endpoint(backend.ports[0], None)?, CONNECTIONS, &tenant(0), &key).await?;
    let prepared = WORKLOADS.map(|workload| Prepared::new(workload, &bench.content, 0));
    for prepared in &prepared {
        prepared.upload(&clients[0]).await?;
    }
    backend.freeze();
    let direct = Contender { name: "the backend".into(), clients, meters: Vec::new() };
    let setting = Setting { bench, cluster, backend_port: backend.ports[0], key, direct, prepared };

    let mut section = Section::default();
    setting.compare(&mut section, None).await?;
    setting.compare(&mut section, Some(&public_certificate(&bench.scratch)?)).await?;
    Ok(section)
}

impl Setting<'_> {
    async fn compare(&self, section: &mut Section, certificate: Option<&Path>) -> anyhow::Result<()> {
        let (bench, router) = (self.bench, self.cluster.router(certificate).await?);
        let mut running = vec![("cellgate", router.process, router.endpoint)];
        for proxy in &PROXIES {
            let (process, port) = proxy.start(bench, self.backend_port, certificate).await?;
            running.push((proxy.name, process, endpoint(port, certificate)?));
        }
        let mut contenders = Vec::new();
        for (name, process, endpoint) in &running {
            let clients = connect(endpoint, CONNECTIONS, &tenant(0), &self.key).await?;
            until_served(&clients[0]).await?;
            contenders.push(Contender { name: (*name).into(), clients, meters: vec![process.meter()] });
        }

        let (mut rows, mut panels) = (Vec::new(), Vec::new());
        for (workload, prepared) in
            WORKLOADS.into_iter().zip(&self.prepared).filter(|(workload, _)| bench.wants(*workload))
        {
            let pace = Pace::flat_out(bench.trial(), workload.usual_in_flight());
            let cpu: Vec<_> = interleave(bench, &contenders, prepared, pace).await?.iter().map(Rounds::cpu).collect();
            let (of_envoy, of_best) = if workload.is_large() { (1.0, 1.25) } else { (0.5, 1.0) };
            let mut row = vec![workload.name().to_owned()];
            row.extend(cpu.iter().map(Figure::to_string));
            row.push(at_most(cpu[0].median / cpu[1].median, of_envoy));
            row.push(at_most(cpu[0].median / lowest(&cpu[1..]), of_best));
            rows.push(row);
            panels.push((workload.name(), cpu));
        }
        rows.push(self.added_latency(&contenders).await?);

        let names: Vec<_> = running.iter().map(|(name, ..)| *name).collect();
        let unit = if certificate.is_some() { "TLS: CPU µs a call" } else { "plaintext: CPU µs a call" };
        section.table(&[&[unit], &names[..], &["÷ Envoy", "÷ best peer"]].concat(), rows);
        let title = "Router: CPU microseconds a call, plaintext (shorter is better)";
        section.chart.get_or_insert_with(|| chart::draw(title, &names, &panels));
        Ok(())
    }

    /// The median of one call at a time, less that of a plaintext call straight to the backend.
    async fn added_latency(&self, contenders: &[Contender]) -> anyhow::Result<Vec<String>> {
        let (all, pace) = ([&self.direct].into_iter().chain(contenders), Pace::flat_out(self.bench.trial() / 4, 1));
        let rounds = interleave(self.bench, all, &self.prepared[0], pace).await?;
        let direct = rounds[0].figure(|trial| trial.report.p50_ms).median;
        let added = |rounds: &Rounds| rounds.figure(|trial| (trial.report.p50_ms - direct) * 1000.0);
        let added: Vec<_> = rounds[1..].iter().map(added).collect();
        let mut row = vec!["added latency, µs".to_owned()];
        row.extend(added.iter().map(Figure::to_string));
        row.extend([added[1].median, lowest(&added[1..])].map(|peer| number(added[0].median / peer)));
        Ok(row)
    }
}
