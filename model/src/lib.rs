//! The cluster's ids, records and access rules. Nothing here does I/O.
//!
//! Protobuf messages become these types once, in [`wire`]. From there on absence is an `Option`, and a choice an enum.

pub mod access;
pub mod capabilities;
pub mod catalog;
pub mod http_route;
mod ids;
pub mod key;
mod limits;
mod names;
pub mod pattern;
mod records;
mod rights;
mod rpc;
pub mod sequence;
mod snapshot;
pub mod status;
pub mod time;
pub mod token;
mod warnings;
pub mod wire;

pub use self::{
    ids::{CellId, Generation, PurgeMark, Term},
    limits::{Limit, Limits, has_scratch_room},
    names::{AccountName, InstanceName, InvalidName, Role, TenantName, is_loopback},
    records::*,
    rights::Rights,
    rpc::{NameField, Outcome, Rpc},
    snapshot::{Snapshot, Update, Version},
    time::Timestamp,
};
