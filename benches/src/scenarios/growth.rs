//! What a call costs as tenants, connections and cells grow, and what an idle router holds.

use cellgate_load::{Client, Endpoint, Pace, Prepared, for_each};

use crate::{
    Bench,
    backend::Backend,
    cluster::{Cluster, Link, Whole, connect, endpoint, public_certificate, tenant, tenants, until_served},
    compare::{Contender, interleave},
    peers::PROXIES,
    process::Meter,
    report::{Section, at_most, number},
    stand_ins,
};

const MANY: usize = 10_000;
const FEW_CONNECTIONS: usize = 10;
const CELLS: usize = 100;
/// The most that one key covers.
const TENANTS_PER_KEY: usize = 1000;
const IN_FLIGHT: usize = 256;

/// Also with one call at a time, when few connections cannot share a system call among calls either.
async fn compare(
    bench: &Bench,
    pair: &[Contender],
    prepared: &Prepared,
    show: fn(f64) -> String,
) -> anyhow::Result<Vec<String>> {
    let mut row = vec![format!("{}, then {}", pair[0].name, pair[1].name)];
    for in_flight in [IN_FLIGHT, 1] {
        let rounds = interleave(bench, pair, prepared, Pace::flat_out(bench.trial(), in_flight)).await?;
        let (few, many) = (rounds[0].cpu(), rounds[1].cpu());
        row.extend([few.to_string(), many.to_string(), show(many.median / few.median)]);
    }
    Ok(row)
}

fn judged(ratio: f64) -> String {
    at_most(ratio, 1.2)
}

/// Each makes a call before more are opened, since connections without a credential are limited.
async fn connect_many(endpoint: &Endpoint, key: &str, prepared: &Prepared) -> anyhow::Result<Vec<Client>> {
    let mut clients = Vec::new();
    while clients.len() < MANY {
        let more = connect(endpoint, 100, &tenant(0), key).await?;
        for_each(&more, 16, async |client| prepared.call(client, 0).await.map(drop)).await?;
        clients.extend(more);
    }
    Ok(clients)
}

fn few_and_many(name: &str, clients: Vec<Client>, meter: Meter) -> [Contender; 2] {
    [(format!("{name}: 10 connections take the calls"), clients[..FEW_CONNECTIONS].into()), ("10,000".into(), clients)]
        .map(|(name, clients)| Contender { name, clients, meters: vec![meter] })
}

pub async fn run(bench: &Bench) -> anyhow::Result<Section> {
    let (prepared, mut rows, mut memory) = (Prepared::action_hits(&bench.content, 1), Vec::new(), Vec::new());
    rows.push(more_tenants(bench, &prepared).await?);

    let backend = Backend::start(CELLS)?;
    prepared.upload(&connect(&endpoint(backend.ports[0], None)?, 1, "", "none").await?[0]).await?;
    let mut clusters = Vec::new();
    for cells in [1, CELLS] {
        let settings = tenants(CELLS, |number| format!("cell = {}", number % cells + 1));
        let (name, ports) = (format!("cells-{cells}"), &backend.ports[..cells]);
        let cluster = Cluster::start(bench, &name, ports, Link::Plaintext, &settings).await?;
        let (stand_ins, key) = (stand_ins::start(&cluster, cells as u32).await?, cluster.key(0..CELLS).await?);
        clusters.push((cluster, key, stand_ins));
    }
    let (mut routers, mut pair) = (Vec::new(), Vec::new());
    for ((cluster, key, _), name) in clusters.iter().zip(["router: 1 cell", "100"]) {
        let router = cluster.router(None).await?;
        let connection = router.endpoint.connect().await?;
        let client = |number| Client::new(&connection, &tenant(number), Some(key));
        let clients = (0..CELLS).map(client).collect::<anyhow::Result<Vec<_>>>()?;
        for_each(&clients, 8, until_served).await?;
        pair.push(Contender { name: name.into(), clients, meters: vec![router.process.meter()] });
        routers.push(router);
    }
    rows.push(compare(bench, &pair, &prepared, judged).await?);
    drop(routers);
    clusters.truncate(1);

    let (cluster, key, _) = &clusters[0];
    let certificate = public_certificate(&bench.scratch)?;
    for (certificate, kind) in [(None, "plaintext"), (Some(certificate.as_path()), "TLS")] {
        let router = cluster.router(certificate).await?;
        let meter = router.process.meter();
        let idle = meter.resident_mib()?;
        let clients = connect_many(&router.endpoint, key, &prepared).await?;
        let each = (meter.resident_mib()? - idle) * 1024.0 / MANY as f64;
        memory.push(vec![kind.into(), at_most(idle, 30.0), at_most(each, 64.0)]);
        if certificate.is_none() {
            rows.push(compare(bench, &few_and_many("router", clients, meter), &prepared, judged).await?);
        }
    }
    // It shows how much of that growth any proxy has.
    let peer = &PROXIES[0];
    let (process, port) = peer.start(bench, backend.ports[0], None).await?;
    let clients = connect_many(&endpoint(port, None)?, key, &prepared).await?;
    rows.push(compare(bench, &few_and_many(peer.name, clients, process.meter()), &prepared, number).await?);

    let mut section = Section::default();
    section.table(&["CPU µs a call", "256 in flight: few", "many", "ratio", "1 in flight: few", "many", "ratio"], rows);
    section.table(&["router memory", "idle, MiB", "each idle connection, KiB"], memory);
    Ok(section)
}

async fn more_tenants(bench: &Bench, prepared: &Prepared) -> anyhow::Result<Vec<String>> {
    let (mut wholes, mut pair) = (Vec::new(), Vec::new());
    for (count, name) in [(1, "router and cell: 1 tenant"), (MANY, "10,000")] {
        let settings = tenants(count, |_| "cache_gib = 1".into());
        let whole = Whole::start(bench, &format!("tenants-{count}"), Link::MutualTls, 1, &settings).await?;
        let (connection, mut clients) = (whole.router.endpoint.connect().await?, Vec::new());
        for numbers in (0..count).collect::<Vec<_>>().chunks(TENANTS_PER_KEY) {
            let key = whole.cluster.key(numbers.iter().copied()).await?;
            for number in numbers {
                clients.push(Client::new(&connection, &tenant(*number), Some(&key))?);
            }
        }
        for_each(&clients, 64, async |client| prepared.upload(client).await).await?;
        // So that no timed call is its tenant's first.
        for_each(&clients, 64, async |client| prepared.call(client, 0).await.map(drop)).await?;
        let meters = vec![whole.router.process.meter(), whole.cell.meter()];
        pair.push(Contender { name: name.into(), clients, meters });
        wholes.push(whole);
    }
    compare(bench, &pair, prepared, judged).await
}
