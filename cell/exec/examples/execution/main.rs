//! Measures remote execution beside buildbox-casd, in one run: `execution CELLGATE_BINARY BUILDBOX_FOLDER`.
//!
//! Both servers listen on loopback with two slots, and run actions under bubblewrap with the same tool folders.

mod client;
mod servers;

use std::time::Duration;

use anyhow::{Context, ensure};
use cellgate_proto::google::protobuf::Timestamp;

use self::{client::Client, servers::Servers};

const TRIVIAL_ROUNDS: usize = 200;
const TREE_ROUNDS: usize = 5;
const FLOOD: usize = 1000;
const FLOOD_ROUNDS: usize = 20;

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let [binary, buildbox] = &arguments[..] else { anyhow::bail!("usage: execution CELLGATE_BINARY BUILDBOX_FOLDER") };
    let servers = Servers::start(binary.as_ref(), buildbox.as_ref()).await?;
    println!("load average at the start: {}", std::fs::read_to_string("/proc/loadavg")?.trim());
    println!("{:<46}{:>12}{:>16}{:>8}", "ms, from Execute to its result", "cellgate", "buildbox-casd", "ratio");
    trivial([&servers.alpha, &servers.casd]).await?;
    large_tree(&servers).await?;
    flood(&servers.alpha, &servers.beta).await
}

/// In milliseconds.
fn percentile(times: &[Duration], percent: usize) -> f64 {
    let mut times = times.to_vec();
    times.sort();
    times[(times.len() - 1) * percent / 100].as_secs_f64() * 1000.0
}

fn print_row(label: &str, times: &[Vec<Duration>; 2], percent: usize) {
    let [ours, theirs] = times.each_ref().map(|times| percentile(times, percent));
    println!("{label:<46}{ours:>12.1}{theirs:>16.1}{:>8.2}", ours / theirs);
}

/// The servers take turns, so that whatever else the machine does falls on both.
async fn trivial(clients: [&Client; 2]) -> anyhow::Result<()> {
    let mut times = [Vec::new(), Vec::new()];
    for round in 0..TRIVIAL_ROUNDS {
        for (client, times) in clients.iter().zip(&mut times) {
            let action = client.action(&format!("echo {round} > out"), client.tree(0, 0, 0).await?).await?;
            times.push(client.run(action).await?.0);
        }
    }
    print_row("trivial action, median", &times, 50);
    print_row("trivial action, 95th percentile", &times, 95);
    Ok(())
}

async fn large_tree(servers: &Servers) -> anyhow::Result<()> {
    let labels = ["10,000 files, new", "10,000 files, staged before", "10,000 files, one changed"];
    let (mut times, mut copied) = (<[[Vec<Duration>; 2]; 3]>::default(), [0; 3]);
    for round in 0..TREE_ROUNDS {
        for (side, client) in [&servers.alpha, &servers.casd].into_iter().enumerate() {
            let (first, changed) = (client.tree(100, round, 0).await?, client.tree(100, round, 1).await?);
            for (step, root) in [first, first, changed].into_iter().enumerate() {
                let action = client.action(&format!("cat d99/f99 > out; : {step}"), root).await?;
                let before = servers.staged_files()?;
                times[step][side].push(client.run(action).await?.0);
                copied[step] += servers.staged_files()?.difference(&before).count();
            }
        }
    }
    labels.iter().zip(&times).for_each(|(label, times)| print_row(&format!("{label}, median"), times, 50));
    println!("files that cellgate copied for each of these: {:?}", copied.map(|count| count / TREE_ROUNDS));
    Ok(())
}

fn moment(time: Option<Timestamp>) -> anyhow::Result<Duration> {
    time.map(|time| Duration::new(time.seconds as u64, time.nanos as u32)).context("a result lacks a timestamp")
}

async fn flood(noisy: &Client, quiet: &Client) -> anyhow::Result<()> {
    let mut watches = Vec::new();
    for number in 0..FLOOD {
        let action = noisy.action(&format!("sleep 0.1; : {number} > out"), noisy.tree(0, 0, 0).await?).await?;
        watches.push(noisy.start(action).await?);
    }
    let mut waits = Vec::new();
    for round in 0..FLOOD_ROUNDS {
        // So that it does not always come just after a slot has changed hands.
        tokio::time::sleep(Duration::from_millis(100 + 7 * round as u64)).await;
        let action = quiet.action(&format!("echo {round} > out"), quiet.tree(0, 0, 0).await?).await?;
        let metadata = quiet.run(action).await?.1;
        waits.push(moment(metadata.queued_timestamp)?..moment(metadata.worker_start_timestamp)?);
    }
    let (end, mut starts) = (waits.last().context("no round")?.end, Vec::new());
    for watch in watches {
        starts.push(moment(client::finish(watch).await?.worker_start_timestamp)?);
        if starts.iter().filter(|start| **start > end).count() > 2 {
            break;
        }
    }
    ensure!(starts.len() < FLOOD, "the flood was over too soon to measure anything");
    let overtaken = waits.iter().map(|wait| starts.iter().filter(|start| wait.contains(start)).count()).max();
    let waits: Vec<_> = waits.iter().map(|wait| wait.end - wait.start).collect();
    println!(
        "beside {} or more queued actions of 100 ms, another tenant's waits {:.1} ms (median), {:.1} ms (most); \
         the most that started ahead of it: {}",
        FLOOD - starts.len(),
        percentile(&waits, 50),
        percentile(&waits, 100),
        overtaken.unwrap_or(0),
    );
    Ok(())
}
