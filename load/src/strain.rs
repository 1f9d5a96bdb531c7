//! Ways in which one tenant can use up what a router and a cell share, and what a neighbour sees meanwhile.
//!
//! The tests and the benchmarks run the same strains, each against a cluster that it has started itself.

mod heavy;
mod neighbour;
mod stalls;

use std::{rc::Rc, time::Duration};

use anyhow::{Context, ensure};
use cellgate_proto::{GIB, MIB};

pub use self::neighbour::Observed;
use self::{neighbour::Neighbour, stalls::Stalls};
use crate::{Account, Content};

/// The capacity of the cell that unfinished uploads fill.
const SMALL_CAPACITY: u64 = 64 * MIB;
/// The budget of the tenant that evicts, and the size of the blob that makes it.
const EVICTING_BYTES: u64 = 200 * MIB;

/// What a heavy tenant does beside a quiet neighbour.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Strain {
    UnreadBatches,
    StalledDownloads,
    StalledHttpDownloads,
    StalledConnections,
    StalledTenants,
    StalledUploads,
    StalledBatchWrites,
    Eviction,
    HugeTrees,
    BrokenUploads,
    OpenUploads,
}

impl Strain {
    pub const ALL: [Self; 11] = [
        Self::UnreadBatches,
        Self::StalledDownloads,
        Self::StalledHttpDownloads,
        Self::StalledConnections,
        Self::StalledTenants,
        Self::StalledUploads,
        Self::StalledBatchWrites,
        Self::Eviction,
        Self::HugeTrees,
        Self::BrokenUploads,
        Self::OpenUploads,
    ];

    pub const fn name(self) -> &'static str {
        match self {
            Self::UnreadBatches => "unread-batches",
            Self::StalledDownloads => "stalled-downloads",
            Self::StalledHttpDownloads => "stalled-http",
            Self::StalledConnections => "stalled-connections",
            Self::StalledTenants => "stalled-tenants",
            Self::StalledUploads => "stalled-uploads",
            Self::StalledBatchWrites => "stalled-batch-writes",
            Self::Eviction => "eviction",
            Self::HugeTrees => "huge-trees",
            Self::BrokenUploads => "broken-uploads",
            Self::OpenUploads => "open-uploads",
        }
    }

    pub const fn description(self) -> &'static str {
        match self {
            Self::UnreadBatches => "sends 60 BatchReadBlobs of 32 MiB, and reads no answer",
            Self::StalledDownloads => "stalls 2,100 downloads on one connection",
            Self::StalledHttpDownloads => "stalls 1,000 downloads over HTTP/2 and 64 over HTTP/1.1",
            Self::StalledConnections => "stalls a download on each of 1,500 connections",
            Self::StalledTenants => "stalls 300 downloads and 8 batches, as each of eight tenants",
            Self::StalledUploads => "stalls 700 uploads after 960 KiB",
            Self::StalledBatchWrites => "stalls 30 BatchUpdateBlobs of 30 MiB just before their end",
            Self::Eviction => "writes 200 MiB, which evicts 50,000 of its entries",
            Self::HugeTrees => "looks up eight results with trees of a million files",
            Self::BrokenUploads => "breaks off three uploads that near the cell's capacity",
            Self::OpenUploads => "keeps three uploads open that near the cell's capacity",
        }
    }

    /// How many heavy tenants it takes.
    pub const fn tenants(self) -> usize {
        match self {
            Self::StalledTenants => 8,
            _ => 1,
        }
    }

    /// The lines that the cell needs in config.toml.
    pub fn cell_keys(self) -> String {
        match self {
            Self::BrokenUploads | Self::OpenUploads => format!("capacity_gib = {}", in_gib(SMALL_CAPACITY)),
            _ => String::new(),
        }
    }

    /// The lines that each heavy tenant needs in config.toml.
    pub fn tenant_keys(self) -> String {
        match self {
            Self::Eviction => format!("cache_gib = {}", in_gib(EVICTING_BYTES + MIB)),
            _ => String::new(),
        }
    }

    /// Applies the strain until it has had its full effect, while `quiet` builds on a thread of its own. Fails if a call
    /// of the neighbour's fails or takes longer than `timeout`, or if a heavy tenant is not served afterwards.
    pub async fn run(self, heavy: &[Account], quiet: Account, timeout: Duration) -> anyhow::Result<Observed> {
        ensure!(heavy.len() == self.tenants(), "{} takes {} heavy tenants", self.name(), self.tenants());
        let content = Rc::new(Content::incompressible());
        let mut stalls = Stalls::new(&content);
        let work = self.prepare(heavy, &content, &mut stalls).await.context("cannot store what the strain reads")?;

        let neighbour = Neighbour::start(quiet, timeout).await?;
        let strained = async {
            work.await.context("a call of the heavy tenant failed")?;
            stalls.hold(&neighbour).await
        };
        tokio::select! {
            biased;
            error = neighbour.failure() => return Err(error),
            outcome = strained => outcome?,
        }
        // Letting go of it all at once is work too.
        drop(stalls);
        for account in heavy {
            let served = tokio::time::timeout(timeout, write_and_read(account, &content)).await;
            served.map_err(Into::into).flatten().context("a heavy tenant is not served after it has let go")?;
        }
        neighbour.finish().await
    }

    /// Stores what the strain needs, and sets up its stalls. Gives the calls that it makes to their end.
    async fn prepare(
        self,
        heavy: &[Account],
        content: &Rc<Content>,
        stalls: &mut Stalls,
    ) -> anyhow::Result<heavy::Work> {
        let first = &heavy[0];
        match self {
            Self::UnreadBatches => stalls.batch_reads(first, 60).await?,
            Self::StalledDownloads => stalls.downloads(first, 1, 2100).await?,
            Self::StalledHttpDownloads => stalls.http_downloads(first, 1000, 64).await?,
            Self::StalledConnections => stalls.downloads(first, 1500, 1).await?,
            Self::StalledTenants => {
                for account in heavy {
                    stalls.downloads(account, 1, 300).await?;
                    stalls.batch_reads(account, 8).await?;
                }
            }
            Self::StalledUploads => stalls.uploads(first, 700, 960 * 1024).await?,
            Self::StalledBatchWrites => stalls.batch_writes(first, 30, 30 * MIB).await?,
            Self::OpenUploads => stalls.uploads(first, 3, unfinished_bytes()).await?,
            Self::BrokenUploads => return heavy::broken_uploads(first, content, 3, unfinished_bytes()).await,
            Self::Eviction => return heavy::eviction(first, content, 50_000, EVICTING_BYTES).await,
            Self::HugeTrees => return heavy::tree_lookups(first, content, 8, 1_000_000).await,
        }
        Ok(Box::pin(std::future::ready(Ok(()))))
    }
}

fn in_gib(bytes: u64) -> f64 {
    bytes as f64 / GIB as f64
}

/// Three of these leave less than the neighbour's large write needs.
fn unfinished_bytes() -> u64 {
    (SMALL_CAPACITY - MIB) / 3
}

async fn write_and_read(account: &Account, content: &Content) -> anyhow::Result<()> {
    let client = account.connect().await?;
    let blob = content.new_blob(4096);
    client.write(content, &blob).await?;
    client.read(content, &blob).await
}
