//! One module for each section of docs/performance.md.

mod baseline;
mod blobs;
mod cache;
mod execution;
mod fairness;
mod growth;
mod learning;
mod neighbours;
mod router;
mod store;
mod topology;

use crate::{Bench, report::Section};

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Scenario {
    /// The router beside Envoy, HAProxy and nginx
    Router,
    /// Router and cell beside other caches
    Cache,
    /// More tenants, connections and cells
    Growth,
    /// A store of 1 and of 10 million entries, which the first run fills and keeps
    Store,
    /// The hits of a full tenant and of a full cell, beside an exact LRU's
    Learning,
    /// A huge blob, a stalled reader, and a small edit of a large file
    Blobs,
    /// 1,000 cells and 100,000 tenants
    Topology,
    /// A quiet tenant beside a flood
    Fairness,
    /// A quiet tenant beside one that stalls its calls or makes costly ones
    Neighbours,
    /// The built-in pool beside buildbox-casd
    Execution,
    /// CPU and rate beside those of another build, which --baseline names
    Baseline,
}

impl Scenario {
    pub async fn run(self, bench: &Bench) -> anyhow::Result<Section> {
        match self {
            Self::Router => router::run(bench).await,
            Self::Cache => cache::run(bench).await,
            Self::Growth => growth::run(bench).await,
            Self::Store => store::run(bench).await,
            Self::Learning => learning::run(bench).await,
            Self::Blobs => blobs::run(bench).await,
            Self::Topology => topology::run(bench).await,
            Self::Fairness => fairness::run(bench).await,
            Self::Neighbours => neighbours::run(bench).await,
            Self::Baseline => baseline::run(bench).await,
            Self::Execution => execution::run(bench).await,
        }
    }
}
