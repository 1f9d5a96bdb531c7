//! One tenant's calls, and the record of what it has been told.

use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, Mutex, MutexGuard},
    time::Duration,
};

use cellgate_proto::reapi::ActionResult;
use tonic::Code;

use super::Dice;
use crate::support::*;

/// Far more than a run needs. It only keeps the loop bounded.
const MAX_TURNS: i32 = 1_000_000;

#[derive(Default)]
struct Record {
    written: u64,
    /// Seeds of blobs that were acknowledged or reported present.
    promised: HashSet<u64>,
    built: HashSet<u64>,
    /// For each worker, the exit codes that its own action may have: the last one acknowledged, and any that failed.
    rewritten: HashMap<usize, (Option<i32>, Vec<i32>)>,
    /// Actions whose results were invalidated.
    invalidated: Vec<String>,
    /// A copy is out of reach or lost, so a promised blob may be absent.
    is_excused: bool,
    /// Counts the excuses. A call that overlaps one is not held to a promise.
    excuses: u64,
    /// Counts the losses. A call that overlaps one gives no promise.
    losses: u64,
    /// Of all time, to show that calls succeeded.
    promises: u64,
}

/// A tenant's client, with its record. Clones share that.
#[derive(Clone)]
pub struct Builds {
    client: Client,
    /// Of the account whose results get invalidated.
    rogue: Client,
    tenant: usize,
    record: Arc<Mutex<Record>>,
}

fn content(tenant: usize, seed: u64) -> bytes::Bytes {
    noise((tenant as u64 + 1) << 40 | seed, if seed.is_multiple_of(9) { 200_000 } else { 500 })
}

async fn settled<T>(call: impl AsyncFn() -> Result<T, tonic::Status>) -> Result<T, Code> {
    let answer = async || {
        Some(call().await.map_err(|status| status.code())).filter(|answer| !matches!(answer, Err(Code::Unavailable)))
    };
    eventually("a cell answers", answer).await
}

impl Builds {
    pub async fn new(cluster: &Cluster, name: &str, tenant: usize) -> Self {
        let rogue = cluster.client_with(name, Some(&cluster.key_with(name, "rogue", &[]).await));
        Self { client: cluster.client(name).await, rogue, tenant, record: Arc::default() }
    }

    fn record(&self) -> MutexGuard<'_, Record> {
        self.record.lock().unwrap_or_else(|poisoned| poisoned.into_inner())
    }

    pub async fn work(self, worker: usize, mut dice: Dice) {
        for turn in 0..MAX_TURNS {
            if turn % 8 == 0 {
                self.rewrite(worker, turn).await;
            }
            self.call(&mut dice).await;
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }

    /// Replaces the worker's own result, which no copy or former owner may undo.
    async fn rewrite(&self, worker: usize, exit_code: i32) {
        self.record().rewritten.entry(worker).or_default().1.push(exit_code);
        let losses = self.record().losses;
        let result = ActionResult { exit_code, ..Client::result_of(&[]) };
        if self.client.put_result(&format!("worker {worker}"), &result).await.is_ok() && self.record().losses == losses
        {
            let mut record = self.record();
            let (acknowledged, uncertain) = record.rewritten.entry(worker).or_default();
            *acknowledged = uncertain.pop();
        }
    }

    /// One call. It may fail as unavailable, and must not lie.
    async fn call(&self, dice: &mut Dice) {
        let Self { client, tenant, .. } = self;
        let (seed, was_promised, excuses, losses) = {
            let mut record = self.record();
            let seed = if dice.roll(4) == 0 { record.written } else { dice.roll(record.written + 1) };
            record.written = record.written.max(seed + 1);
            (seed, record.promised.contains(&seed) && !record.is_excused, record.excuses, record.losses)
        };
        let action = format!("{tenant} {seed}");
        let digest = sha256(&content(*tenant, seed));
        let foreign = sha256(&content(1 - tenant, seed));
        let kind = dice.roll(8);
        let is_build = kind < 2;
        let is_present = match kind {
            _ if is_build => client.build(&action, &content(*tenant, seed)).await.map(|_| true),
            // While a move's old cell is down, existence checks and results do without it. `verify` holds them.
            2 => client.missing(&[digest]).await.map(|missing| missing == 0),
            3 => client
                .get_result(&action)
                .await
                .map(|result| result == Client::result_of(&[digest]) || panic!("a wrong result for {action}")),
            4 => client.read(&digest).await.map(|_| false).inspect_err(|status| {
                let is_promised = was_promised && self.record().excuses == excuses;
                assert!(status.code() != Code::NotFound || !is_promised, "rule 5: {action} was promised")
            }),
            5 => client.missing(&[foreign]).await.map(|missing| {
                assert_eq!(missing, 1, "rule 1: a foreign blob is present");
                false
            }),
            6 => client.get_result(&format!("{} {seed}", 1 - tenant)).await.map(|_| panic!("rule 1: a foreign result")),
            _ => {
                client.read(&foreign).await.map(|_| panic!("rule 1: {} read the other tenant's blob", client.instance))
            }
        };
        let mut record = self.record();
        match is_present {
            Ok(true) if record.losses == losses => {
                record.promises += 1;
                record.promised.insert(seed);
                record.built.extend(is_build.then_some(seed));
            }
            Ok(_) => {}
            Err(status) => assert!([Code::NotFound, Code::Unavailable].contains(&status.code()), "{action}: {status}"),
        }
    }

    /// Until the next `verify`, promised blobs may be absent.
    pub fn excuse(&self) {
        let mut record = self.record();
        record.is_excused = true;
        record.excuses += 1;
    }

    /// The only copy was harmed, so nothing that was promised so far has to be there. What was removed must stay so.
    pub fn forget(&self) {
        let mut record = self.record();
        record.losses += 1;
        record.promised.clear();
        record.built.clear();
        record.rewritten.clear();
    }

    /// Writes a result that the next invalidation of the account `rogue` has to remove for good.
    pub async fn poison(&self) {
        let action = format!("poison {}", self.record().invalidated.len());
        settled(async || self.rogue.put_result(&action, &Client::result_of(&[])).await).await.unwrap();
        self.record().invalidated.push(action);
    }

    /// Waits until a copy that topology has yet to hear of is read through to.
    pub async fn until_found(&self) {
        let digests: Vec<_> = self.record().promised.iter().map(|seed| sha256(&content(self.tenant, *seed))).collect();
        until("all that was promised is found", async || self.client.missing(&digests).await.is_ok_and(|it| it == 0))
            .await;
    }

    /// With the cluster at rest, all that was acknowledged must be there, and nothing that was removed.
    pub async fn verify(&self) {
        let Self { client, tenant, .. } = self;
        let (promised, built, invalidated) = {
            let mut record = self.record();
            record.is_excused = false;
            (record.promised.clone(), record.built.clone(), record.invalidated.clone())
        };
        let digests: Vec<_> = promised.iter().map(|seed| sha256(&content(*tenant, *seed))).collect();
        assert_eq!(settled(async || client.missing(&digests).await).await, Ok(0), "rule 5: tenant {tenant}");
        for action in built.iter().map(|seed| format!("{tenant} {seed}")) {
            assert!(settled(async || client.get_result(&action).await).await.is_ok(), "{action} was acknowledged");
        }
        for action in invalidated {
            let answer = settled(async || client.get_result(&action).await).await;
            assert_eq!(answer, Err(Code::NotFound), "{action} of tenant {tenant} was invalidated");
        }
    }

    /// Once the workers have stopped.
    pub async fn verify_finally(&self) {
        self.verify().await;
        let Self { client, tenant, .. } = self;
        let Record { promised, rewritten, promises, .. } = std::mem::take(&mut *self.record());
        assert!(promises > 10, "too few calls succeeded to show anything");
        for seed in promised {
            let digest = sha256(&content(*tenant, seed));
            assert!(settled(async || client.read(&digest).await).await.is_ok(), "rule 5: {tenant} {seed}");
        }
        for (worker, (acknowledged, uncertain)) in rewritten.into_iter().filter(|(_, (last, _))| last.is_some()) {
            let held = settled(async || client.get_result(&format!("worker {worker}")).await).await;
            let held = held.ok().map(|result| result.exit_code);
            let is_latest = held == acknowledged || held.is_some_and(|held| uncertain.contains(&held));
            assert!(is_latest, "worker {worker} has {held:?}, after {acknowledged:?} was acknowledged");
        }
    }
}
