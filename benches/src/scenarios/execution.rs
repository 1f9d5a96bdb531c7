//! The built-in pool beside buildbox-casd. Each has two slots, and runs actions under bubblewrap with the same tools.

mod actions;

use std::{collections::HashSet, fs, os::unix::fs::DirEntryExt, path::Path, time::Duration};

use anyhow::{Context, ensure};
use cellgate_load::Client;
use cellgate_proto::google::protobuf::Timestamp;

use self::actions::{action, finish, start, timed, tree, without_inputs};
use crate::{
    Bench,
    cluster::{Link, Whole, connect, endpoint, tenant, tenants},
    compare::Figure,
    peers::Named,
    process::until,
    report::{Section, at_most, number},
};

const TRIVIAL_IN_A_ROUND: usize = 60;
const FLOOD: usize = 1000;
const BESIDE_THE_FLOOD: u64 = 20;

fn millis(time: Duration) -> f64 {
    time.as_secs_f64() * 1000.0
}

pub async fn run(bench: &Bench) -> anyhow::Result<Section> {
    let settings = tenants(2, |_| "execute = true".into()) + "[[pools]]\nname = \"local\"\nslots = 2\n";
    let whole = Whole::start(bench, "cluster", Link::MutualTls, 2, &settings).await?;
    let (_casd, port) = Named::casd_as_executor().start(bench).await?;
    let (ours, other) = (whole.clients(0, 1).await?.remove(0), whole.clients(1, 1).await?.remove(0));
    let pair = [ours, connect(&endpoint(port, None)?, 1, &tenant(0), "none").await?.remove(0)];
    for client in &pair {
        until("actions run", async || timed(client, without_inputs(client, ": > out").await?).await).await?;
    }

    let (rounds, staged) =
        (bench.args.rounds.into(), whole.cluster.folder.cell_data("1".parse()?).join("staged-inputs"));
    let [few, many] = trivial(&pair, rounds).await?;
    let ratio = at_most(few.median / many.median, 1.0);
    let mut rows = vec![vec!["no inputs".into(), few.to_string(), many.to_string(), ratio, "0".into()]];
    rows.extend(large_tree(&pair, rounds, &staged).await?);

    let mut section = Section::default();
    section.table(&["ms from Execute to the result", "cellgate", "buildbox-casd", "ratio", "files copied"], rows);
    section
        .table(&["one tenant's action, while another has queued 1,000 of 100 ms", ""], flood(&pair[0], &other).await?);
    Ok(section)
}

async fn trivial(pair: &[Client; 2], rounds: usize) -> anyhow::Result<[Figure; 2]> {
    let mut medians = [Vec::new(), Vec::new()];
    for round in 0..rounds {
        let mut times = [Vec::new(), Vec::new()];
        for turn in 0..TRIVIAL_IN_A_ROUND {
            for (client, times) in pair.iter().zip(&mut times) {
                let action = without_inputs(client, &format!("echo {round} {turn} > out")).await?;
                times.push(millis(timed(client, action).await?));
            }
        }
        medians.iter_mut().zip(times).for_each(|(medians, times)| medians.push(Figure::of(times).median));
    }
    Ok(medians.map(Figure::of))
}

/// A copy makes a new inode, and a link does not.
fn inodes(top: &Path) -> std::io::Result<HashSet<u64>> {
    let (mut folders, mut inodes) = (vec![top.to_owned()], HashSet::new());
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(folder)? {
            let entry = entry?;
            if entry.file_type()?.is_dir() {
                folders.push(entry.path());
            } else {
                inodes.insert(entry.ino());
            }
        }
    }
    Ok(inodes)
}

async fn large_tree(pair: &[Client; 2], rounds: usize, staged: &Path) -> anyhow::Result<Vec<Vec<String>>> {
    let labels = ["10,000 new files", "the same again", "the same, one changed"];
    let (mut times, mut copied) = (<[[Vec<f64>; 2]; 3]>::default(), [0; 3]);
    for round in 0..rounds {
        for (side, client) in pair.iter().enumerate() {
            let (first, changed) = (tree(client, 100, round, 0).await?, tree(client, 100, round, 1).await?);
            for (step, root) in [first, first, changed].into_iter().enumerate() {
                let action = action(client, &format!("cat d99/f99 > out; : {step}"), root).await?;
                let before = inodes(staged)?;
                times[step][side].push(millis(timed(client, action).await?));
                copied[step] = copied[step].max(inodes(staged)?.difference(&before).count());
            }
        }
    }
    let row = |((label, times), copied): ((&str, [Vec<f64>; 2]), usize)| {
        let [ours, theirs] = times.map(Figure::of);
        let ratio = number(ours.median / theirs.median);
        vec![label.into(), ours.to_string(), theirs.to_string(), ratio, copied.to_string()]
    };
    Ok(labels.into_iter().zip(times).zip(copied).map(row).collect())
}

fn moment(time: Option<Timestamp>) -> anyhow::Result<Duration> {
    time.map(|time| Duration::new(time.seconds as u64, time.nanos as u32)).context("a result lacks a timestamp")
}

async fn flood(noisy: &Client, quiet: &Client) -> anyhow::Result<Vec<Vec<String>>> {
    let (mut watches, mut waits) = (Vec::new(), Vec::new());
    for number in 0..FLOOD {
        watches.push(start(noisy, without_inputs(noisy, &format!("sleep 0.1; : {number} > out")).await?).await?);
    }
    for turn in 0..BESIDE_THE_FLOOD {
        // So that it does not always come just after a slot has changed hands.
        tokio::time::sleep(Duration::from_millis(100 + 7 * turn)).await;
        let action = without_inputs(quiet, &format!("echo {turn} > out")).await?;
        let metadata = finish(start(quiet, action).await?).await?;
        waits.push(moment(metadata.queued_timestamp)?..moment(metadata.worker_start_timestamp)?);
    }
    let (end, mut starts) = (waits.last().context("no action ran")?.end, Vec::new());
    for watch in watches {
        starts.push(moment(finish(watch).await?.worker_start_timestamp)?);
        if starts.iter().filter(|start| **start > end).count() > 2 {
            break;
        }
    }
    ensure!(starts.len() < FLOOD, "the flood was over too soon to measure anything");
    let ahead = waits.iter().map(|wait| starts.iter().filter(|start| wait.contains(*start)).count()).max();
    let longest = waits.iter().map(|wait| wait.end - wait.start).max().unwrap_or_default();
    Ok(vec![
        vec![format!("the longest of {BESIDE_THE_FLOOD} waits for a slot, ms"), number(millis(longest))],
        vec!["the most of the flood's that began while it waited".into(), ahead.unwrap_or(0).to_string()],
    ])
}
