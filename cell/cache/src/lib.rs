//! The one way to a tenant's data on a cell. Nothing here knows of protocols, or of other cells.
//!
//! `Caches` turns a verified token into a `Session`. A session reads through a `Cache`, and writes only through a
//! `Writer`, which holds up a move, checks for a revocation and waits for the standby. Replication plugs in through
//! `Hooks`, and copies through a `LocalCopy`.

mod cache;
mod caches;
mod fence;
mod hooks;
mod known_outputs;
mod local;
mod outputs;
mod results;
mod session;
mod walk;
mod writer;

pub use self::{
    cache::Cache,
    caches::{CATCH_UP, Caches},
    hooks::{Commit, CommitBarrier, FillSource, Hooks, Lookup, Want},
    local::{CopiedEntry, LocalCopy, SpaceId},
    outputs::References,
    session::Session,
    walk::{Visit, Walk},
    writer::Writer,
};
