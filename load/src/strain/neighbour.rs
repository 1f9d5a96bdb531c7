//! The quiet tenant. It has a thread and a connection of its own, so that it never waits inside the generator.

use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, ensure};
use cellgate_proto::{MIB, reapi};
use tokio::sync::watch;

use crate::{Account, Client, Content, client::published, on_own_thread};

const SMALL_BYTES: u64 = 4096;
const LARGE_BYTES: u64 = 2 * MIB;
/// One build in this many has a large output.
const LARGE_EVERY: u64 = 5;
/// Between two builds, which keeps the tenant quiet.
const PAUSE: Duration = Duration::from_millis(20);

/// What the neighbour saw of a strain. Every one of its calls succeeded.
#[derive(Clone, Copy, Debug, Default)]
pub struct Observed {
    pub calls: u64,
    pub worst_call: Duration,
}

#[derive(Default)]
struct Progress {
    builds: u64,
    observed: Observed,
    failure: Option<String>,
}

/// It builds until its first failure, or until this is dropped.
pub struct Neighbour {
    progress: watch::Receiver<Progress>,
}

impl Neighbour {
    /// Returns after its first build.
    pub async fn start(account: Account, timeout: Duration) -> anyhow::Result<Self> {
        let (sender, progress) = watch::channel(Progress::default());
        tokio::task::spawn_local(on_own_thread(async move || {
            if let Err(error) = keep_building(&account, timeout, &sender).await {
                sender.send_modify(|progress| progress.failure = Some(format!("{error:#}")));
            }
            Ok(())
        }));
        let neighbour = Self { progress };
        neighbour.builds(1).await?;
        Ok(neighbour)
    }

    /// Waits until it has made `count` more builds.
    pub async fn builds(&self, count: u64) -> anyhow::Result<Observed> {
        let mut receiver = self.progress.clone();
        let goal = receiver.borrow().builds.saturating_add(count);
        let progress = receiver.wait_for(|progress| progress.builds >= goal || progress.failure.is_some()).await?;
        match &progress.failure {
            Some(failure) => Err(anyhow!("the neighbour's {failure}")),
            None => Ok(progress.observed),
        }
    }

    /// Ends only if a call fails.
    pub async fn failure(&self) -> anyhow::Error {
        loop {
            if let Err(error) = self.builds(u64::MAX).await {
                return error;
            }
        }
    }

    /// Ends after one more call of every kind.
    pub async fn finish(self) -> anyhow::Result<Observed> {
        self.builds(LARGE_EVERY).await
    }
}

async fn keep_building(account: &Account, timeout: Duration, progress: &watch::Sender<Progress>) -> anyhow::Result<()> {
    let client = account.connect().await.context("connection failed")?;
    let builder = Builder { client, content: Content::incompressible(), timeout, progress };
    for number in 0.. {
        if progress.is_closed() {
            break;
        }
        builder.build(if number % LARGE_EVERY == 0 { LARGE_BYTES } else { SMALL_BYTES }).await?;
        progress.send_modify(|progress| progress.builds += 1);
        tokio::time::sleep(PAUSE).await;
    }
    Ok(())
}

struct Builder<'a> {
    client: Client,
    content: Content,
    timeout: Duration,
    progress: &'a watch::Sender<Progress>,
}

impl Builder<'_> {
    /// Uploads a new output and its result, and then uses them as a second machine would.
    async fn build(&self, output_bytes: u64) -> anyhow::Result<()> {
        let Self { client, content, .. } = self;
        let action = content.absent_digest();
        let output = content.new_blob(output_bytes);
        let file =
            reapi::OutputFile { path: "out".into(), digest: Some(published(&output.digest)), ..Default::default() };
        let result = reapi::ActionResult { output_files: vec![file], ..Default::default() };

        let missing = self.timed("FindMissingBlobs", client.find_missing(vec![output.digest.clone()])).await?;
        ensure!(missing.len() == 1, "new output was reported present");
        self.timed("Write", client.write(content, &output)).await?;
        self.timed("UpdateActionResult", client.put_result(&action, &result)).await?;
        let found = self.timed("GetActionResult", client.result(&action)).await?;
        ensure!(found.is_some(), "result was gone right after its upload");
        self.timed("Read", client.read(content, &output)).await
    }

    async fn timed<T>(&self, name: &str, call: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
        let began = Instant::now();
        let answer = tokio::time::timeout(self.timeout, call).await;
        let took = began.elapsed();
        self.progress.send_modify(|Progress { observed, .. }| {
            observed.calls += 1;
            observed.worst_call = observed.worst_call.max(took);
        });
        let answer = answer.map_err(|_| anyhow!("{name} got no answer within {:?}", self.timeout))?;
        answer.with_context(|| format!("{name} failed"))
    }
}
