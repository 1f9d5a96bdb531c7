//! Topology with 1,000 cells that watch it and send heartbeats, and 100,000 tenants.

use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use cellgate_load::{Client, Pace, Report, drive, for_each};
use cellgate_net::{cluster::TopologyClient, tls::Identity};
use cellgate_proto::v1::{
    ClassifyRequest, ClassifyType, CreateClaimRequest, GetOwnerRequest, Owner, Pair, Update, WatchRequest,
    claim_service_client::ClaimServiceClient, classify_service_client::ClassifyServiceClient,
    cluster_service_client::ClusterServiceClient,
};
use prost::Message;
use tonic::Streaming;

use crate::{
    Bench,
    cluster::{Cluster, Link, tenant, tenants},
    process::{listener, until},
    report::{Section, at_most, judged, number},
    stand_ins,
};

const CELLS: u32 = 1000;
const TENANTS: usize = 100_000;
const TIMEOUT: Duration = Duration::from_secs(30);
const LOOK_UPS_A_SECOND: f64 = 1000.0;
const EDITS: usize = 3;

fn cell_of(number: usize) -> u32 {
    number as u32 % CELLS + 1
}

/// The tenants past the first 100,000 are the edits, which anyone may read so that no key is needed to see them.
fn settings(count: usize) -> String {
    let more = |number| if number < TENANTS { "cache_gib = 5" } else { "anonymous = \"read\"" };
    tenants(count, |number| format!("cell = {}\n{}", cell_of(number), more(number)))
}

fn claimed(number: usize) -> Pair {
    Pair { bucket: "project".into(), value: format!("project-{number}") }
}

async fn claim_all(admin: &TopologyClient) -> anyhow::Result<()> {
    let claim = async |first: usize| {
        let request = &CreateClaimRequest {
            owner: Some(Owner { bucket: "team".into(), id: first.to_string() }),
            pairs: (first..TENANTS).step_by(CELLS as usize).map(claimed).collect(),
            cell: cell_of(first),
        };
        let create = |channel| async move { ClaimServiceClient::new(channel).create_claim(request.clone()).await };
        Ok(admin.call(TIMEOUT, create).await.map(drop)?)
    };
    for_each(0..CELLS as usize, 2, claim).await
}

/// Classify and GetOwner in turn.
async fn look_up(admin: &TopologyClient, duration: Duration) -> Report {
    let pace = Pace { rate: Some(LOOK_UPS_A_SECOND), ..Pace::flat_out(duration, 64) };
    let call = async |turn: u64| {
        let number = turn as usize * 7919 % TENANTS;
        let cell = if turn.is_multiple_of(2) {
            let request = &ClassifyRequest { r#type: ClassifyType::Route.into(), value: tenant(number) };
            let ask = |channel| async move { ClassifyServiceClient::new(channel).classify(request.clone()).await };
            admin.call(TIMEOUT, ask).await?.cell
        } else {
            let request = &GetOwnerRequest { pair: Some(claimed(number)) };
            let ask = |channel| async move { ClaimServiceClient::new(channel).get_owner(request.clone()).await };
            admin.call(TIMEOUT, ask).await?.cell
        };
        ensure!(cell == cell_of(number), "a look-up named the wrong cell");
        Ok(0)
    };
    drive(pace, call).await
}

/// The bytes of the next whole update that has `name` in it.
async fn update_with(updates: &mut Streaming<Update>, name: &str) -> anyhow::Result<usize> {
    use cellgate_proto::v1::record::Kind;
    let (mut bytes, mut is_named) = (0, false);
    loop {
        let update = tokio::time::timeout(TIMEOUT, updates.message()).await??.context("the watch has ended")?;
        bytes += update.encoded_len();
        is_named |= update.put.iter().any(|record| matches!(&record.kind, Some(Kind::Tenant(new)) if new.name == name));
        match (update.more, is_named) {
            (true, _) => {}
            (false, true) => return Ok(bytes),
            (false, false) => bytes = 0,
        }
    }
}

pub async fn run(bench: &Bench) -> anyhow::Result<Section> {
    // Held, so that no cell's address is anybody else's.
    let (_listeners, ports): (Vec<_>, Vec<_>) = (0..CELLS).map(|_| listener()).collect::<anyhow::Result<_>>()?;
    let cluster = Cluster::start(bench, "cluster", &ports, Link::MutualTls, &settings(TENANTS)).await?;
    claim_all(&cluster.admin).await?;
    let _cells = stand_ins::start(&cluster, CELLS).await?;
    let router = cluster.router(None).await?;
    let identity = Identity::load(&cluster.folder.identity("router"), None)?;
    let watcher = TopologyClient::new(std::slice::from_ref(&cluster.address), &identity);
    let watch = |channel| async move { ClusterServiceClient::new(channel).watch(WatchRequest::default()).await };
    let mut updates = watcher.call(TIMEOUT, watch).await?;
    let table_bytes = update_with(&mut updates, &tenant(0)).await?;

    look_up(&cluster.admin, bench.trial()).await;
    let (meter, before) = (cluster.topology.meter(), cluster.topology.meter().cpu()?);
    let steady = look_up(&cluster.admin, bench.trial() * 12).await;
    let cores = meter.cpu()?.saturating_sub(before).as_secs_f64() / steady.seconds;

    let connection = router.endpoint.connect().await?;
    let files: Vec<_> = (1..=EDITS).map(|added| settings(TENANTS + added)).collect();
    let edit = async {
        let (mut slowest, mut largest) = (Duration::ZERO, 0);
        for (name, file) in (TENANTS..).map(tenant).zip(&files) {
            let client = Client::new(&connection, &name, None)?;
            ensure!(client.capabilities().await.is_err(), "{name} is served before it exists");
            cluster.configure(file)?;
            let began = Instant::now();
            until("the router knows a new tenant", async || client.capabilities().await).await?;
            slowest = slowest.max(began.elapsed());
            largest = largest.max(update_with(&mut updates, &name).await?);
        }
        Ok((slowest, largest))
    };
    let (editing, edited) = tokio::join!(look_up(&cluster.admin, Duration::from_secs(EDITS as u64 + 1)), edit);
    let (slowest, change_bytes) = edited?;

    let mut section = Section::default();
    let latencies = |(label, report): (&str, Report)| {
        let tail = judged(number(report.p9995_ms), report.p9995_ms <= 20.0 && report.errors == 0);
        let counts = [report.calls, report.errors].map(|count| count.to_string());
        [&[label.into()], &counts[..], &[number(report.p50_ms), number(report.p99_ms), tail]].concat()
    };
    let rows = [("steady", steady), ("while config.toml is edited without a pause", editing)].map(latencies);
    section.table(&["look-ups", "calls", "errors", "p50 ms", "p99 ms", "p99.95 ms"], rows);
    let figures = [
        (
            "seconds from an edit until a router serves the new tenant, slowest of 3",
            at_most(slowest.as_secs_f64(), 2.0),
        ),
        ("bytes that a watcher is sent for that edit", number(change_bytes as f64)),
        ("bytes of the whole table", number(table_bytes as f64)),
        ("bytes of config.toml", number(std::fs::metadata(cluster.folder.config())?.len() as f64)),
        ("topology's CPU during the steady look-ups, cores", number(cores)),
        ("topology's peak memory, MiB", number(meter.peak_mib()?)),
        ("a router's peak memory, MiB", number(router.process.meter().peak_mib()?)),
    ];
    section
        .table(&["1,000 cells, 100,000 tenants", "measured"], figures.map(|(label, value)| vec![label.into(), value]));
    Ok(section)
}
