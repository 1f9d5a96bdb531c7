//! Kills, freezes, cut links and edits in a seeded order, with every answer held against the record of earlier ones.
//!
//! `CELLGATE_FAULT_SEED` and `CELLGATE_FAULT_STEPS` choose another run, or a longer one.

use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, Mutex},
    time::Duration,
};

use cellgate_proto::reapi::ActionResult;
use rustix::process::Signal;
use tonic::Code;

use super::{A, B};
use crate::support::*;

struct Dice(u64);

impl Dice {
    fn roll(&mut self, sides: u64) -> u64 {
        self.0 += 1;
        u64::from_le_bytes(noise(self.0, 8)[..].try_into().unwrap()) % sides
    }
}

/// What one tenant has been told.
#[derive(Default)]
struct Record {
    written: u64,
    /// Seeds of blobs that were acknowledged or reported present.
    promised: HashSet<u64>,
    built: HashSet<u64>,
    /// For each worker, the exit codes that its own action may have: the last one acknowledged, and any that failed.
    rewritten: HashMap<usize, (Option<i32>, Vec<i32>)>,
}

fn content(tenant: usize, seed: u64) -> bytes::Bytes {
    noise((tenant as u64 + 1) << 40 | seed, if seed.is_multiple_of(9) { 200_000 } else { 500 })
}

/// Replaces the worker's own result, which no copy or former owner may undo.
async fn rewrite(client: &Client, worker: usize, exit_code: i32, record: &Mutex<Record>) {
    record.lock().unwrap().rewritten.entry(worker).or_default().1.push(exit_code);
    let result = ActionResult { exit_code, ..Client::result_of(&[]) };
    if client.put_result(&format!("worker {worker}"), &result).await.is_ok() {
        let mut record = record.lock().unwrap();
        let (acknowledged, uncertain) = record.rewritten.entry(worker).or_default();
        *acknowledged = uncertain.pop();
    }
}

async fn settled<T>(call: impl AsyncFn() -> Result<T, tonic::Status>) -> Result<T, Code> {
    let answer = async || {
        Some(call().await.map_err(|status| status.code())).filter(|answer| !matches!(answer, Err(Code::Unavailable)))
    };
    eventually("a cell answers", answer).await
}

/// One call. It may fail as unavailable, and must not lie.
async fn step(client: &Client, tenant: usize, record: &Mutex<Record>, dice: &mut Dice) {
    let (seed, was_promised) = {
        let mut record = record.lock().unwrap();
        let seed = if dice.roll(4) == 0 { record.written } else { dice.roll(record.written + 1) };
        record.written = record.written.max(seed + 1);
        (seed, record.promised.contains(&seed))
    };
    let (action, digest, foreign) =
        (format!("{tenant} {seed}"), sha256(&content(tenant, seed)), sha256(&content(1 - tenant, seed)));
    let is_present = match dice.roll(8) {
        0 | 1 => client
            .build(&action, &content(tenant, seed))
            .await
            .map(|_| record.lock().unwrap().built.insert(seed))
            .map(|_| true),
        // While a move's old cell is down, existence checks and results do without it. The last sweep holds them.
        2 => client.missing(&[digest]).await.map(|missing| missing == 0),
        3 => client
            .get_result(&action)
            .await
            .map(|result| result == Client::result_of(&[digest]) || panic!("a wrong result for {action}")),
        4 => client.read(&digest).await.map(|_| false).inspect_err(|status| {
            assert!(status.code() != Code::NotFound || !was_promised, "rule 5: {action} was promised")
        }),
        5 => client.missing(&[foreign]).await.map(|missing| {
            assert_eq!(missing, 1, "rule 1: a foreign blob is present");
            false
        }),
        6 => client.get_result(&format!("{} {seed}", 1 - tenant)).await.map(|_| panic!("rule 1: a foreign result")),
        _ => client.read(&foreign).await.map(|_| panic!("rule 1: {} read the other tenant's blob", client.instance)),
    };
    match is_present {
        Ok(true) => drop(record.lock().unwrap().promised.insert(seed)),
        Ok(false) => {}
        Err(status) => assert!([Code::NotFound, Code::Unavailable].contains(&status.code()), "{action}: {status}"),
    }
}

#[tokio::test]
async fn no_order_of_faults_breaches_the_wall_or_breaks_a_promise() {
    let setting = |name, default| std::env::var(name).map_or(default, |value| value.parse().unwrap());
    let (mut dice, steps) = (Dice(setting("CELLGATE_FAULT_SEED", 1) << 32), setting("CELLGATE_FAULT_STEPS", 8));
    let config = |first: u64, second: u64| {
        let mut parts: Vec<_> =
            (1..=3).map(|id| format!("[[cells]]\nid = {id}\naddress = \"127.0.0.1:@to-cell-{id}@\"\n")).collect();
        parts.extend([
            tenant(A, &format!("cell = {first}\nstandby = 3\nstandby_mode = \"sync\"")),
            tenant(B, &format!("cell = {second}")),
        ]);
        parts
    };
    let (mut cluster, mut links) = (Cluster::new().await, Vec::new());
    for name in ["cell-1", "cell-2", "cell-3"] {
        for (link, to) in [(format!("to-{name}"), name), (format!("from-{name}"), "topology")] {
            let (from, to) = (cluster.port(&link), cluster.port(to));
            links.push(Link::new(from, to).await);
        }
        cluster.set_arguments(
            name,
            &["--listen", &cluster.address(name), "--topology", &cluster.address(&format!("from-{name}"))],
        );
    }
    cluster.start_with(&config(1, 1)).await;
    let clients = [cluster.client(A).await, cluster.client(B).await];
    let (records, mut workers) = ([(); 2].map(|()| Arc::<Mutex<Record>>::default()), tokio::task::JoinSet::new());
    for worker in 0..6 {
        let (client, record, mut dice) =
            (clients[worker % 2].clone(), records[worker % 2].clone(), Dice(dice.roll(1 << 60)));
        workers.spawn(async move {
            for turn in 0..steps as i32 * 2000 {
                if turn % 8 == 0 {
                    rewrite(&client, worker, turn, &record).await;
                }
                step(&client, worker % 2, &record, &mut dice).await;
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
        });
    }

    for _ in 0..steps {
        let victim = ["cell-1", "cell-2", "cell-3", "topology"][dice.roll(4) as usize];
        let (fault, link, lasts) =
            (dice.roll(4), &links[dice.roll(6) as usize], Duration::from_millis(200 + dice.roll(4000)));
        if fault == 3 || dice.roll(2) == 0 {
            cluster.write_config(&config(1 + dice.roll(2), 1 + dice.roll(3)));
        }
        eprintln!(
            "{} for {lasts:?}",
            [format!("kill {victim}"), format!("freeze {victim}"), "cut a link".into(), "edit".into()][fault as usize]
        );
        match fault {
            0 => cluster.kill(victim),
            1 => cluster.process(victim).signal(Signal::STOP),
            2 => link.set_cut(true),
            _ => {}
        }
        // How long a fault lasts is part of the fault. Nothing is waited for here.
        tokio::time::sleep(lasts).await;
        match fault {
            0 => cluster.up(victim).await,
            1 => cluster.process(victim).signal(Signal::CONT),
            _ => link.set_cut(false),
        }
        workers.try_join_next().transpose().unwrap();
    }
    cluster.until_applied().await;
    cluster
        .until("all is at rest", |status| {
            status.cells.iter().all(|cell| cell.healthy) && status.tenants.iter().all(|tenant| !tenant.moving)
        })
        .await;
    workers.try_join_next().transpose().unwrap();
    workers.shutdown().await;
    for (tenant, client) in clients.iter().enumerate() {
        let Record { promised, built, rewritten, .. } = std::mem::take(&mut *records[tenant].lock().unwrap());
        assert!(promised.len() > 10, "too few calls succeeded to show anything");
        for seed in promised {
            let digest = sha256(&content(tenant, seed));
            assert_eq!(settled(async || client.missing(&[digest]).await).await, Ok(0), "rule 5: {tenant} {seed}");
            assert!(settled(async || client.read(&digest).await).await.is_ok(), "rule 5: {tenant} {seed}");
        }
        for action in built.iter().map(|seed| format!("{tenant} {seed}")) {
            assert!(settled(async || client.get_result(&action).await).await.is_ok(), "{action} was acknowledged");
        }
        for (worker, (acknowledged, uncertain)) in rewritten {
            let held = settled(async || client.get_result(&format!("worker {worker}")).await).await;
            let held = held.ok().map(|result| result.exit_code);
            let is_latest = held == acknowledged || held.is_some_and(|held| uncertain.contains(&held));
            assert!(is_latest, "worker {worker} has {held:?}, after {acknowledged:?} was acknowledged");
        }
    }
}
