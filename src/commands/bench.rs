//! `cellgate bench`: measures any REAPI cache.

use std::{rc::Rc, time::Duration};

use anyhow::{Context, ensure};
use cellgate_load::{Client, Content, Endpoint, Pace, Prepared, Report, Workload, drive, on_own_thread};
use cellgate_proto::MIB;
use clap::{
    builder::{PossibleValuesParser, TypedValueParser},
    value_parser,
};
use serde::Serialize;

use crate::{client, output};

#[derive(clap::Args)]
pub struct Args {
    /// The cache, as grpc://host:port or grpcs://host:port
    endpoint: client::Endpoint,
    /// The instance name to send. Gigabytes of new content are stored under it, which may evict what it holds
    #[arg(long, visible_alias = "instance")]
    tenant: Option<String>,
    #[command(flatten)]
    credential: client::Credential,
    /// Which to run, with commas [default: all]
    #[arg(long, value_delimiter = ',', value_parser = workloads())]
    workload: Vec<Workload>,
    /// How long each workload runs
    #[arg(long, default_value = "5", value_parser = seconds)]
    seconds: Duration,
    /// Connections that the calls are spread over
    #[arg(long, default_value_t = 4, value_parser = value_parser!(u16).range(1..=10_000))]
    connections: u16,
    /// Calls at a time [default: 64, or 4 for blobs of 16 MiB]
    #[arg(long, value_parser = value_parser!(u16).range(1..=10_000))]
    in_flight: Option<u16>,
    /// Calls a second [default: as many as the cache takes]
    #[arg(long, value_parser = value_parser!(u32).range(1..))]
    rate: Option<u32>,
    /// What read-cold reads from: make it larger than the cache's memory
    #[arg(long, default_value_t = 512, value_parser = value_parser!(u64).range(1..=65_536))]
    cold_mib: u64,
    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
}

fn workloads() -> impl TypedValueParser<Value = Workload> {
    PossibleValuesParser::new(Workload::ALL.map(Workload::name)).try_map(|name| name.parse::<Workload>())
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.01..=86_400.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("must be a number from 0.01 to 86400")
}

#[derive(Serialize)]
struct Row {
    workload: &'static str,
    #[serde(flatten)]
    report: Report,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let as_json = args.json;
    let rows = on_own_thread(async move || measure(&args).await).await?;
    if as_json {
        output::json(&serde_json::json!({ "workloads": rows }))?;
    } else {
        output::table(["WORKLOAD", "CALLS/S", "MIB/S", "P50 MS", "P99 MS", "ERRORS"], rows.iter().map(columns))?;
    }
    let failed = |row: &Row| Some(format!("{}: {}", row.workload, output::plain(row.report.first_error.as_ref()?)));
    let failures: Vec<_> = rows.iter().filter_map(failed).collect();
    ensure!(failures.is_empty(), "calls failed. The first of each workload:\n{}", failures.join("\n"));
    Ok(())
}

async fn measure(args: &Args) -> anyhow::Result<Vec<Row>> {
    let (endpoint, key) = (Endpoint::new(args.credential.dialer(&args.endpoint)?)?, args.credential.key()?);
    cellgate_net::server::raise_file_limit();
    let mut clients = Vec::new();
    for _ in 0..args.connections {
        let client =
            Client::new(&endpoint.connect().await?, args.tenant.as_deref().unwrap_or_default(), key.as_deref())?;
        let answer = tokio::time::timeout(Duration::from_secs(10), client.capabilities()).await;
        answer.context("no answer within 10 s").flatten().context("the cache does not answer GetCapabilities")?;
        clients.push(client);
    }
    let (content, mut rows) = (Rc::new(Content::new()?), Vec::new());
    for &workload in if args.workload.is_empty() { &Workload::ALL[..] } else { &args.workload } {
        let name = workload.name();
        eprintln!("running {name}");
        let prepared = Prepared::new(workload, &content, args.cold_mib * MIB);
        prepared.upload(&clients[0]).await.with_context(|| format!("cannot store what {name} reads"))?;
        let in_flight = args.in_flight.map_or(workload.usual_in_flight(), usize::from);
        let pace = Pace { rate: args.rate.map(f64::from), ..Pace::flat_out(args.seconds, in_flight) };
        let report = drive(pace, async |number| prepared.call(&clients[number as usize % clients.len()], number).await);
        rows.push(Row { workload: name, report: report.await });
    }
    Ok(rows)
}

fn columns(Row { workload, report }: &Row) -> [String; 6] {
    [
        (*workload).to_owned(),
        format!("{:.0}", report.calls_per_second),
        format!("{:.1}", report.mib_per_second),
        format!("{:.2}", report.p50_ms),
        format!("{:.2}", report.p99_ms),
        report.errors.to_string(),
    ]
}
