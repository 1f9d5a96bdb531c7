//! Mixed load, eviction and config edits for `SOAK_SECONDS`. The suite runs it briefly.

use std::{
    array,
    time::{Duration, Instant},
};

use futures_util::future::join_all;
use tonic::Code;

use super::succeeds;
use crate::support::{Client, Cluster, cell, http, noise, sha256, tenant, text};

const TENANTS: [&str; 3] = ["spoke-still", "spoke-moving", "spoke-mirrored"];
const PROCESSES: [&str; 4] = ["topology", "router", "cell-1", "cell-2"];
/// Each figure, and how much its median may grow beyond a tenth. Journals are emptied 64 MiB at a time.
const FIGURES: [(&str, u64); 3] = [("MiB of memory", 8), ("open files", 8), ("MiB of disk", 32)];
const SAMPLES_A_THIRD: u32 = 40;
/// In a shorter run, a cell's memory tables are still filling.
const JUDGED_FROM: Duration = Duration::from_secs(1200);

/// Each edit changes the budgets, a tenant comes and goes, and every fourth edit moves one.
fn config(edit: u32) -> Vec<String> {
    let budget = format!("cache_gib = {}", [0.016, 0.02][edit as usize % 2]);
    let places = ["cell = 1".into(), format!("cell = {}", edit / 4 % 2 + 1), "cell = 2\nstandby = 1".into()];
    let tenants = TENANTS.iter().zip(places).map(|(name, place)| tenant(name, &format!("{place}\n{budget}")));
    tenants.chain([cell(1, ""), cell(2, "")]).chain((edit % 3 == 1).then(|| tenant("spoke-guest", ""))).collect()
}

/// A miss is no failure: the budgets are small.
fn found<T>(outcome: Result<T, tonic::Status>) -> Option<T> {
    outcome.inspect_err(|status| assert_eq!(status.code(), Code::NotFound, "{status}")).ok()
}

/// Builds until `end`, and says how many actions it built and how many older ones were hits.
async fn work(client: &Client, router: &str, worker: u64, end: Instant) -> (u64, u64) {
    let output = |step: u64| {
        let length = [200, 3000, 3000, 40_000, 40_000, 700_000][(step % 6) as usize];
        if step.is_multiple_of(5) { text(step << 8 | worker, length) } else { noise(step << 8 | worker, length) }
    };
    let (mut step, mut hits, mut web) = (0, 0, http());
    while Instant::now() < end {
        client.build(&format!("{worker} {step}"), &output(step)).await.unwrap();
        for earlier in [step.saturating_sub(3), step / 2] {
            let digest = sha256(&output(earlier));
            hits += u64::from(found(client.get_result(&format!("{worker} {earlier}")).await).is_some());
            client.missing(&[digest]).await.unwrap();
            found(client.read(&digest).await);
        }
        // Connections come and go as well.
        if step.is_multiple_of(10) {
            web = http();
        }
        let (url, value) = (format!("{router}/{}/values/{worker}", client.instance), text(step, 500));
        assert!(web.put(&url).bearer_auth(&client.key).body(value.clone()).send().await.unwrap().status().is_success());
        let answer = web.get(&url).bearer_auth(&client.key).send().await.unwrap();
        let (status, body) = (answer.status(), answer.text().await.unwrap());
        assert!(status == 404 || body == value, "{url} at step {step}: {status} {body:.200}");
        step += 1;
    }
    (step, hits)
}

async fn measure(cluster: &Cluster, name: &str) -> [u64; 3] {
    let gauge = async |metric| cluster.process(name).metric(metric, &[]).await as u64;
    // The audit log has a limit of its own, of 1 GiB. Files vanish while du looks, which it takes for an error.
    let script = "du --summarize --block-size=1M --exclude='audit.log*' \"$0\" | cut -f1";
    let disk = succeeds("sh", &["-c", script, cluster.dir().join(name).to_str().unwrap()]).await;
    [gauge("process_resident_memory_bytes").await >> 20, gauge("process_open_fds").await, disk.parse().unwrap()]
}

#[tokio::test]
async fn no_call_fails_and_nothing_keeps_growing() {
    let seconds = std::env::var("SOAK_SECONDS").map_or(8, |text| text.parse().expect("SOAK_SECONDS must be a number"));
    let (length, mut cluster) = (Duration::from_secs(seconds), Cluster::start(&config(0)).await);
    let clients = join_all([TENANTS; 2].concat().into_iter().map(|tenant| cluster.client(tenant))).await;
    // Full from the start, so that even a short run evicts.
    for (client, seed) in clients.iter().flat_map(|client| [client; 9]).zip(1..) {
        client.write(&text(seed, 1 << 20)).await.unwrap();
    }

    let (router, began) = (cluster.url(""), Instant::now());
    let load = join_all(clients.iter().zip(0..).map(|(client, worker)| work(client, &router, worker, began + length)));
    let operate = async {
        let (mut samples, mut edits, count) = (Vec::new(), 0, 3 * (seconds as u32 / 3).clamp(1, SAMPLES_A_THIRD));
        while samples.len() < count as usize {
            edits += 1;
            cluster.configure(&config(edits)).await;
            while samples.len() < count as usize && began.elapsed() >= length * (samples.len() as u32 + 1) / count {
                samples.push(join_all(PROCESSES.map(|name| measure(&cluster, name))).await);
            }
        }
        (samples, edits)
    };
    let (counts, (samples, edits)) = tokio::join!(load, operate);

    let (built, hits) = counts.iter().fold((0, 0), |sum, count| (sum.0 + count.0, sum.1 + count.1));
    let status = cluster.status().await;
    let evictions: u64 = status.tenants.iter().map(|tenant| tenant.evictions).sum();
    let calls = cluster.process("router").metric("cellgate_router_calls_total", &[]).await;
    println!("{seconds} s: {calls} calls, {built} actions, {hits} hits, {evictions} evictions, {edits} edits");
    assert!(hits > 0 && evictions > 0);
    let mut growing = Vec::new();
    for (process, name) in PROCESSES.iter().enumerate() {
        for (figure, (unit, slack)) in FIGURES.iter().enumerate() {
            let thirds: [Vec<u64>; 3] = array::from_fn(|at| {
                let third = samples.chunks(samples.len() / 3).nth(at).unwrap();
                let mut values: Vec<u64> = third.iter().map(|all| all[process][figure]).collect();
                values.sort_unstable();
                values
            });
            let medians = thirds.each_ref().map(|values| values[values.len() / 2]);
            let peaks = thirds.each_ref().map(|values| values[values.len() - 1]);
            println!("{name}, {unit} in each third: median {medians:?}, peak {peaks:?}");
            growing.extend((medians[2] > medians[1] + medians[1] / 10 + slack).then_some((name, unit)));
        }
    }
    assert!(length < JUDGED_FROM || growing.is_empty(), "still growing: {growing:?}");
}
