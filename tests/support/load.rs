//! Builds that go on in the background, without retries, and fail on any error or lost hit.

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
};

use tokio::task::JoinSet;

use super::{Client, noise, sha256, until};

const WORKERS: u64 = 3;
/// Bounds the run, whatever the test does.
const MAX_ROUNDS: u64 = 20_000;

pub struct Load {
    workers: JoinSet<u64>,
    rounds: Arc<AtomicU64>,
    stop: Arc<AtomicBool>,
}

fn output(worker: u64, round: u64) -> bytes::Bytes {
    noise(worker << 32 | round, if round % 16 == 3 { 1_500_000 } else { 3000 })
}

async fn check(client: &Client, worker: u64, round: u64) {
    let (action, digest) = (format!("load {worker} {round}"), sha256(&output(worker, round)));
    assert_eq!(client.get_result(&action).await.expect(&action), Client::result_of(&[digest]));
    assert_eq!(client.missing(&[digest]).await.expect(&action), 0, "{action}");
    client.read(&digest).await.expect(&action);
}

impl Load {
    pub async fn start(client: &Client) -> Self {
        let mut load = Self { workers: JoinSet::new(), rounds: Arc::default(), stop: Arc::default() };
        for worker in 0..WORKERS {
            let (client, rounds, stop) = (client.clone(), load.rounds.clone(), load.stop.clone());
            load.workers.spawn(async move {
                let mut round = 0;
                while !stop.load(SeqCst) && round < MAX_ROUNDS {
                    client.build(&format!("load {worker} {round}"), &output(worker, round)).await.expect("a write");
                    check(&client, worker, round).await;
                    check(&client, worker, round * 7919 % 104_729 % (round + 1)).await;
                    round += 1;
                    rounds.fetch_add(1, SeqCst);
                    // Leaves the machine to the cluster.
                    tokio::time::sleep(std::time::Duration::from_millis(15)).await;
                }
                round
            });
        }
        load.goes_on().await;
        load
    }

    /// Waits for some more builds.
    pub async fn goes_on(&mut self) {
        let goal = self.rounds.load(SeqCst) + 4 * WORKERS;
        until("builds go on", async || {
            assert!(self.workers.try_join_next().is_none(), "a build failed");
            self.rounds.load(SeqCst) >= goal
        })
        .await;
    }

    /// Stops, and checks that what every worker built is still a hit.
    pub async fn finish(mut self, client: &Client) {
        self.goes_on().await;
        self.stop.store(true, SeqCst);
        let rounds = self.workers.join_all().await.into_iter().min().unwrap();
        for (worker, round) in (0..WORKERS).flat_map(|worker| (0..rounds).map(move |round| (worker, round))) {
            check(client, worker, round).await;
        }
    }
}
