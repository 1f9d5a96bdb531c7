//! Taking part in a cluster: reaching topology, and holding the snapshot that it sends.

mod audit;
mod client;
pub mod clock;
mod revocations;
mod saved;
mod watch;

pub use self::{audit::answer_audit_queries, client::TopologyClient, saved::read as read_saved_snapshot, watch::Watch};
pub use crate::snapshots::Snapshots;

/// How often routers and cells report to topology.
pub const REPORT_EVERY: std::time::Duration = std::time::Duration::from_millis(500);
