//! Taking part in a cluster: reaching topology, and holding the snapshot that it sends.

mod client;
mod saved;
mod snapshot;
mod watch;

pub use self::{
    client::TopologyClient,
    snapshot::Snapshot,
    watch::{Snapshots, Watch},
};

/// How often routers and cells report to topology.
pub const REPORT_EVERY: std::time::Duration = std::time::Duration::from_millis(500);
