//! A cell with 1 million entries beside one with 10 million, each shared by 100 tenants.

use std::{
    fs,
    ops::Range,
    path::Path,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use bytes::Bytes;
use cellgate_load::{Client, for_each};
use cellgate_proto::{DigestFunction, GIB, wire};

use crate::{
    Bench,
    cluster::{Link, Whole, tenants, until_served},
    compare::Figure,
    process::settled_cpu,
    report::{Section, at_most, number},
};

const TENANTS: usize = 100;
const SIZES: [u64; 2] = [10_000, 100_000];
/// The least that a tenant is charged for an entry.
const ENTRY_BYTES: u64 = 128;
const PER_CALL: u64 = 100;
/// Of each tenant, over all rounds.
const LOOKED_UP: u64 = 6000;
const WRITTEN: u64 = 3072;
/// In a filled store's folder: the cell's peak memory while it was filled.
const FILLED: &str = "filled";

/// The same in every run, so that a filled store can be used again.
fn entry(tenant: usize, number: u64) -> (wire::Digest, Bytes) {
    let data = format!("{tenant:031} {number:032}");
    ((&DigestFunction::Sha256.digest(data.as_bytes())).into(), data.into())
}

/// For each tenant in turn, runs of `length` numbers.
fn runs(numbers: Range<u64>, length: u64) -> impl Iterator<Item = (usize, Range<u64>)> {
    let end = numbers.end;
    let each = move |start: u64| (0..TENANTS).map(move |tenant| (tenant, start..end.min(start + length)));
    numbers.step_by(length as usize).flat_map(each)
}

async fn write(clients: &[Client], numbers: Range<u64>, per_call: u64) -> anyhow::Result<()> {
    let write = async |(tenant, run): (usize, Range<u64>)| {
        clients[tenant].write_batch(run.map(|number| entry(tenant, number))).await
    };
    for_each(runs(numbers, per_call), 8, write).await
}

/// Says how many were missing.
async fn look_up(clients: &[Client], numbers: Range<u64>) -> anyhow::Result<usize> {
    let missing = std::cell::Cell::new(0);
    let find = async |(tenant, run): (usize, Range<u64>)| {
        let absent = clients[tenant].find_missing(run.map(|number| entry(tenant, number).0).collect()).await?;
        missing.update(|count| count + absent.len());
        Ok(())
    };
    for_each(runs(numbers, PER_CALL), 4, find).await.map(|()| missing.get())
}

/// Budgets that hold `entries` exactly, so that each further one evicts another.
fn settings(entries: u64) -> String {
    tenants(TENANTS, |_| format!("cache_gib = {}", (entries * ENTRY_BYTES + ENTRY_BYTES / 2) as f64 / GIB as f64))
}

async fn fill(bench: &Bench, entries: u64, to: &Path) -> anyhow::Result<()> {
    eprintln!("filling {} once, which takes some minutes", to.display());
    let whole = Whole::start(bench, "filling", Link::MutualTls, TENANTS, &settings(entries)).await?;
    write(&whole.client_each(TENANTS).await?, 0..entries, 1000).await?;
    settled_cpu(&[whole.cell.meter()]).await?;
    let Whole { cell, cluster, router, .. } = whole;
    let (folder, peak) = (cluster.folder.0.clone(), cell.meter().peak_mib()?);
    drop(router);
    cell.stop().await?;
    for file in fs::read_dir(cluster.folder.cell_data("1".parse()?))?.flatten() {
        if file.file_name().to_string_lossy().starts_with(cellgate_telemetry::audit::FILE_NAME) {
            fs::remove_file(file.path())?;
        }
    }
    cluster.topology.stop().await?;
    fs::write(folder.join(FILLED), peak.to_string())?;
    Ok(fs::rename(folder, to)?)
}

/// The index's tables and blob files never change once written, so a link is as good as a copy.
fn copy(from: &Path, to: &Path) -> std::io::Result<()> {
    fs::create_dir_all(to)?;
    for file in fs::read_dir(from)? {
        let file = file?;
        match (file.path(), to.join(file.file_name())) {
            (old, new) if old.is_dir() => copy(&old, &new)?,
            (old, new) if from.ends_with("tables") || from.ends_with("blobs") => fs::hard_link(old, new)?,
            (old, new) => drop(fs::copy(old, new)?),
        }
    }
    Ok(())
}

struct Filled {
    whole: Whole,
    clients: Vec<Client>,
    entries: u64,
    peak_while_filling: f64,
}

impl Filled {
    async fn open(bench: &Bench, entries: u64) -> anyhow::Result<Self> {
        let name = format!("store-{}", entries * TENANTS as u64);
        let kept = bench.args.work_dir.join(&name);
        if !kept.exists() {
            fill(bench, entries, &kept).await?;
        }
        copy(&kept, &bench.folder(&name)?)?;
        let whole = Whole::start(bench, &name, Link::MutualTls, TENANTS, &settings(entries)).await;
        let whole = whole.with_context(|| format!("if {} is out of date, remove it", kept.display()))?;
        settled_cpu(&[whole.cell.meter()]).await?;
        let peak_while_filling = fs::read_to_string(kept.join(FILLED))?.parse()?;
        Ok(Self { clients: whole.client_each(TENANTS).await?, whole, entries, peak_while_filling })
    }

    /// The cell's CPU microseconds for each of `count` entries of every tenant.
    async fn cost(&self, count: u64, work: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<f64> {
        let cell = self.whole.cell.meter();
        let before = cell.cpu()?;
        work.await?;
        Ok(settled_cpu(&[cell]).await?.saturating_sub(before).as_secs_f64() * 1e6 / (count * TENANTS as u64) as f64)
    }

    async fn find(&self, numbers: Range<u64>, missing: u64) -> anyhow::Result<()> {
        let count = look_up(&self.clients, numbers).await?;
        ensure!(count == missing as usize * TENANTS, "{count} entries are missing, and not {missing} of each tenant");
        Ok(())
    }

    async fn step(&self, step: usize, round: u64, rounds: u64) -> anyhow::Result<f64> {
        let count = if step == 3 { WRITTEN } else { LOOKED_UP } / rounds;
        let old = round * count..(round + 1) * count;
        let new = self.entries + old.start..self.entries + old.end;
        match step {
            0 | 1 => self.cost(count, self.find(old, 0)).await,
            2 => self.cost(count, self.find(new, count)).await,
            _ => self.cost(count, write(&self.clients, new, PER_CALL)).await,
        }
    }

    /// From the start of the process to the first answer through the router.
    async fn restart(self, gently: bool) -> anyhow::Result<(Self, Duration)> {
        let Whole { cell, cluster, router, key } = self.whole;
        if gently {
            cell.stop().await?
        } else {
            drop(cell)
        }
        let (began, cell) = (Instant::now(), cluster.cell().await?);
        until_served(&self.clients[0]).await?;
        Ok((Self { whole: Whole { cell, cluster, router, key }, ..self }, began.elapsed()))
    }
}

const STEPS: [&str; 4] =
    ["look-up, first since the start", "look-up, repeated", "look-up of an absent entry", "write that evicts one"];

pub async fn run(bench: &Bench) -> anyhow::Result<Section> {
    let (small, large) = (Filled::open(bench, SIZES[0]).await?, Filled::open(bench, SIZES[1]).await?);
    let (rounds, mut rows) = (u64::from(bench.args.rounds), Vec::new());
    for (step, label) in STEPS.into_iter().enumerate() {
        let mut costs = [Vec::new(), Vec::new()];
        for round in 0..rounds {
            costs[0].push(small.step(step, round, rounds).await?);
            costs[1].push(large.step(step, round, rounds).await?);
        }
        let [few, many] = costs.map(Figure::of);
        rows.push(vec![label.into(), few.to_string(), many.to_string(), at_most(many.median / few.median, 1.2)]);
    }
    drop(small);
    // More entries than the cell keeps in memory. That some are missing shows that the writes did evict.
    let evicted = look_up(&large.clients, LOOKED_UP..LOOKED_UP + 12_000).await?;
    ensure!(evicted > 0, "nothing was evicted");
    let (peak, peak_while_filling) = (large.whole.cell.meter().peak_mib()?, large.peak_while_filling);
    let (large, after_kill) = large.restart(false).await?;
    let (_, after_stop) = large.restart(true).await?;

    let mut section = Section::default();
    section.table(&["cell CPU µs an entry", "1 million", "10 million", "ratio"], rows);
    let limited = [
        ("peak memory while it was filled, MiB", peak_while_filling, 1024.0),
        ("peak memory over the calls above and 1.2 million more look-ups, MiB", peak, 1024.0),
        ("seconds from start to first answer, after `kill -9`", after_kill.as_secs_f64(), 5.0),
        ("the same after a clean stop", after_stop.as_secs_f64(), 5.0),
    ];
    let rows = limited.map(|(label, value, limit)| vec![label.into(), at_most(value, limit), number(limit)]);
    section.table(&["10 million entries", "measured", "target"], rows);
    Ok(section)
}
