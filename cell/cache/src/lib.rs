//! The one way to a tenant's data on a cell. Nothing here knows of protocols, or of other cells.
//!
//! `Caches` turns a verified token into a `Session`. A session reads through a `Cache`, and writes only through a
//! `Writer`, which holds up a move, checks for a revocation and waits for the standby. Replication plugs in through
//! `Hooks`, and copies through a `LocalCopy`. What a call holds comes out of its tenant's share of the cell's `memory`.

mod cache;
mod caches;
mod fence;
mod harm;
mod hooks;
mod known_outputs;
mod local;
mod memory;
mod outputs;
mod parts;
mod removals;
mod results;
mod session;
mod slices;
mod walk;
mod writer;

pub use self::{
    cache::{Cache, Value},
    caches::{CATCH_UP, CacheBudget, Caches},
    harm::Harm,
    hooks::{Commit, CommitBarrier, FillSource, Hooks, Lookup, Want},
    local::{CopiedEntry, LocalCopy, SpaceId},
    memory::{Allowance, FREE_BYTES, Meter, Reservation, Stages},
    outputs::{Dependencies, References},
    parts::Parts,
    removals::is_removed,
    session::Session,
    slices::{SLICE_BYTES, SLICE_DIGESTS, spend_turn},
    walk::{Visit, Walk},
    writer::Writer,
};
