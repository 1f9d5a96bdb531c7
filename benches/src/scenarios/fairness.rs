//! Nine quiet tenants, with and without a tenth that floods the same router and cell.

use std::{rc::Rc, time::Duration};

use anyhow::bail;
use cellgate_load::{Client, Content, Pace, Prepared, Report, drive, on_own_thread};

use crate::{
    Bench,
    cluster::{Link, Whole, connect, tenant, tenants},
    compare::{CONNECTIONS, Figure},
    report::{Section, at_most, number},
};

const TENANTS: usize = 10;
/// Of all nine together.
const QUIET_RATE: f64 = 900.0;
const FLOOD_IN_FLIGHT: usize = 1000;
const ACTIONS: u64 = 100;
/// For the flood to fill the queue and use up its burst.
const LEAD: Duration = Duration::from_millis(400);

/// A label, the lines of every tenant, and the lines of `[limits]`.
const SETTINGS: [(&str, &str, &str); 3] = [
    (
        "each tenant: `calls_per_second = 2000`, `calls_in_flight = 8`",
        "calls_per_second = 2000\ncalls_in_flight = 8",
        "",
    ),
    ("the router alone: `calls_in_flight = 8`", "", "calls_in_flight = 8"),
    ("none set", "", ""),
];

/// The quiet tenants' p95 in milliseconds.
async fn quiet(clients: &[Client], prepared: &Prepared, duration: Duration) -> anyhow::Result<f64> {
    let pace = Pace { rate: Some(QUIET_RATE), ..Pace::flat_out(duration, 64) };
    let report =
        drive(pace, async |number| prepared.call(&clients[number as usize % clients.len()], number).await).await;
    match report.first_error {
        Some(error) => bail!("a quiet tenant's call failed: {error}"),
        None => Ok(report.p95_ms),
    }
}

/// From a thread of its own, so that the quiet calls do not wait behind it in this process.
async fn flood(whole: &Whole, duration: Duration, begun: tokio::sync::oneshot::Sender<()>) -> anyhow::Result<Report> {
    let (endpoint, key) = (whole.router.endpoint.clone(), whole.key.clone());
    on_own_thread(async move || {
        let clients = connect(&endpoint, CONNECTIONS, &tenant(0), &key).await?;
        let prepared = Prepared::action_hits(&Rc::new(Content::new()?), ACTIONS);
        prepared.upload(&clients[0]).await?;
        let _ = begun.send(());
        let call = async |number| prepared.call(&clients[number as usize % clients.len()], number).await;
        Ok(drive(Pace::flat_out(duration, FLOOD_IN_FLIGHT), call).await)
    })
    .await
}

pub async fn run(bench: &Bench) -> anyhow::Result<Section> {
    let (prepared, mut rows) = (Prepared::action_hits(&bench.content, ACTIONS), Vec::new());
    for (index, (label, each, limits)) in SETTINGS.into_iter().enumerate() {
        let settings = format!("[limits]\n{limits}\n{}", tenants(TENANTS, |_| each.into()));
        let whole = Whole::start(bench, &format!("cluster-{index}"), Link::MutualTls, TENANTS, &settings).await?;
        let mut clients = Vec::new();
        for number in 1..TENANTS {
            clients.extend(whole.clients(number, 1).await?);
            prepared.upload(&clients[number - 1]).await?;
        }
        quiet(&clients, &prepared, bench.trial() / 2).await?;
        let (mut alone, mut beside, mut floods, mut skew) = (Vec::new(), Vec::new(), Vec::new(), 0f64);
        for _ in 0..bench.args.rounds {
            alone.push(quiet(&clients, &prepared, bench.trial()).await?);
            let (begun, flooding) = tokio::sync::oneshot::channel();
            let measure = async {
                let _ = flooding.await;
                tokio::time::sleep(LEAD).await;
                let p95 = quiet(&clients, &prepared, bench.trial()).await?;
                Ok((p95, whole.router.gauge("cellgate_router_queue_skew").await?))
            };
            let (report, (p95, seen)) = tokio::try_join!(flood(&whole, LEAD + bench.trial(), begun), measure)?;
            beside.push(p95);
            floods.push(report.calls_per_second);
            skew = skew.max(seen);
        }
        let (alone, beside) = (Figure::of(alone), Figure::of(beside));
        let (ratio, served) = (at_most(beside.median / alone.median, 2.0), number(Figure::of(floods).median));
        rows.push(vec![label.into(), alone.to_string(), beside.to_string(), ratio, at_most(skew, 2.0), served]);
    }
    let mut section = Section::default();
    let header = ["limits", "quiet p95 ms, alone", "beside the flood", "ratio", "queue skew", "flood's calls a second"];
    section.table(&header, rows);
    Ok(section)
}
