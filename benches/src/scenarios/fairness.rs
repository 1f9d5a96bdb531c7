//! A quiet tenant with and without another that floods the same router and cell. No limit is set.

use std::{cell::Cell, rc::Rc, time::Duration};

use anyhow::bail;
use cellgate_load::{Account, Client, Content, Flood, Pace, Prepared, Report, Workload, drive, on_own_thread};
use tokio::{
    sync::oneshot,
    time::{Instant, sleep, sleep_until},
};

use crate::{
    Bench,
    cluster::{Link, Router, Whole, tenants},
    compare::{CONNECTIONS, Figure},
    report::{Section, at_least, at_most, number},
};

const FLOODING: usize = 0;
const QUIET: usize = 1;
/// Of the quiet tenant's hits, and of its writes.
const QUIET_RATE: f64 = 200.0;
/// Enough that no quiet call waits for an earlier one.
const QUIET_IN_FLIGHT: usize = 256;
const QUIET_ACTIONS: u64 = 100;
/// For the flood to fill every queue before the quiet tenant is timed.
const LEAD: Duration = Duration::from_millis(400);
/// The router sets the skew anew after each such span.
const SKEW_WINDOW: Duration = Duration::from_secs(5);
const MAX_RATIO: f64 = 5.0;
const MIN_SHARE_PERCENT: f64 = 80.0;

/// The quiet tenant's 95th percentiles, in milliseconds.
struct Latencies {
    hit: f64,
    write: f64,
}

struct Round {
    quiet_alone: Latencies,
    quiet_beside: Latencies,
    flood_alone: Report,
    flood_beside: Report,
}

pub async fn run(bench: &Bench) -> anyhow::Result<Section> {
    let mut rows = Vec::new();
    for flood in bench.floods() {
        let row = measure(bench, flood).await?;
        eprintln!("{}", row.join(" | "));
        rows.push(row);
    }
    let header = [
        "in flight",
        "hit p95 ms, alone",
        "beside",
        "ratio",
        "write p95 ms, alone",
        "beside",
        "ratio",
        "flood's calls a second, alone",
        "% kept",
        "flood's failed calls",
        "queue skew",
    ];
    let mut section = Section::default();
    section.table(&header, rows);
    Ok(section)
}

/// Each flood has a new cluster, so that none meets what an earlier one wrote.
async fn measure(bench: &Bench, flood: Flood) -> anyhow::Result<Vec<String>> {
    let whole = Whole::start(bench, flood.name, Link::MutualTls, 2, &tenants(2, |_| String::new())).await?;
    let clients = whole.clients(FLOODING, CONNECTIONS).await?;
    let prepared = flood.prepare(&bench.content);
    prepared.upload(&clients[0]).await?;
    let pace = |duration| Pace::flat_out(duration, flood.in_flight);
    run_flood(&clients, &prepared, pace(LEAD)).await;

    let span = 2 * bench.trial();
    let all_rounds = async {
        let mut rounds = Vec::new();
        let mut skew_due = None;
        for _ in 0..bench.args.rounds {
            let (begun, flooding) = oneshot::channel();
            let beside = async {
                let _ = flooding.await;
                run_flood(&clients, &prepared, pace(LEAD + span)).await
            };
            let (quiet_beside, flood_beside) = tokio::join!(run_quiet(whole.account(QUIET), span, begun), beside);
            skew_due.get_or_insert(Instant::now() + SKEW_WINDOW);
            let flood_alone = run_flood(&clients, &prepared, pace(LEAD + span)).await;
            // What the flood left for the cell to do later must not make the quiet tenant look slow alone.
            whole.until_idle().await?;
            let quiet_alone = run_quiet(whole.account(QUIET), span, oneshot::channel().0).await?;
            rounds.push(Round { quiet_alone, quiet_beside: quiet_beside?, flood_alone, flood_beside });
        }
        sleep_until(skew_due.unwrap_or_else(Instant::now)).await;
        anyhow::Ok(rounds)
    };
    let skew = Cell::new(0.0);
    let rounds = tokio::select! {
        rounds = all_rounds => rounds?,
        error = watch_skew(&whole.router, &skew) => return Err(error),
    };
    whole.remove()?;
    Ok(row(flood, &rounds, skew.get()))
}

fn row(flood: Flood, rounds: &[Round], skew: f64) -> Vec<String> {
    let figure = |of: &dyn Fn(&Round) -> f64| Figure::of(rounds.iter().map(of));
    let mut row = vec![flood.description.to_owned()];
    for p95 in [|quiet: &Latencies| quiet.hit, |quiet: &Latencies| quiet.write] {
        let alone = figure(&|round| p95(&round.quiet_alone));
        let beside = figure(&|round| p95(&round.quiet_beside));
        row.extend([alone.to_string(), beside.to_string(), at_most(beside.median / alone.median, MAX_RATIO)]);
    }
    let rate = figure(&|round| round.flood_alone.calls_per_second);
    let kept = figure(&|round| 100.0 * round.flood_beside.calls_per_second / round.flood_alone.calls_per_second);
    let failed: u64 = rounds.iter().map(|round| round.flood_alone.errors + round.flood_beside.errors).sum();
    row.extend([rate.to_string(), at_least(kept.median, MIN_SHARE_PERCENT), failed.to_string(), number(skew)]);
    row
}

async fn run_flood(clients: &[Client], prepared: &Prepared, pace: Pace) -> Report {
    let report =
        drive(pace, async |number| prepared.call(&clients[number as usize % clients.len()], number).await).await;
    if let Some(error) = &report.first_error {
        eprintln!("{} calls of the flood failed: {error}", report.errors);
    }
    report
}

/// On a thread and a connection of its own, so that its calls never wait behind the flood in this process. It is timed
/// for `span`, from `LEAD` after it has sent `begun`.
async fn run_quiet(account: Account, span: Duration, begun: oneshot::Sender<()>) -> anyhow::Result<Latencies> {
    on_own_thread(async move || {
        let client = account.connect().await?;
        let content = Rc::new(Content::incompressible());
        let hits = Prepared::action_hits(&content, QUIET_ACTIONS);
        let writes = Prepared::new(Workload::WriteSmall, &content, 0);
        hits.upload(&client).await?;
        let _ = begun.send(());

        let p95 = async |prepared: &Prepared, delay: Duration| {
            sleep(delay).await;
            let pace = Pace { rate: Some(QUIET_RATE), ..Pace::flat_out(span, QUIET_IN_FLIGHT) };
            let report = drive(pace, async |number| prepared.call(&client, number).await).await;
            match report.first_error {
                Some(error) => bail!("a quiet tenant's call failed: {error}"),
                None => Ok(report.p95_ms),
            }
        };
        // Hits and writes take turns, so that neither kind waits for the other.
        let half_period = Duration::from_secs_f64(0.5 / QUIET_RATE);
        let (hit, write) = tokio::try_join!(p95(&hits, LEAD), p95(&writes, LEAD + half_period))?;
        Ok(Latencies { hit, write })
    })
    .await
}

/// Keeps the highest value that the router shows. It ends only if the router does not answer.
async fn watch_skew(router: &Router, highest: &Cell<f64>) -> anyhow::Error {
    loop {
        match router.gauge("cellgate_router_queue_skew").await {
            Ok(skew) => highest.set(highest.get().max(skew)),
            Err(error) => return error,
        }
        sleep(Duration::from_millis(500)).await;
    }
}
