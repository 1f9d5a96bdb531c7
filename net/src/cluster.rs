//! Taking part in a cluster: reaching topology, and holding the snapshot that it sends.

mod client;
pub mod clock;
mod saved;
mod watch;

pub use self::{client::TopologyClient, watch::Watch};
pub use crate::snapshots::Snapshots;

/// How often routers and cells report to topology.
pub const REPORT_EVERY: std::time::Duration = std::time::Duration::from_millis(500);
