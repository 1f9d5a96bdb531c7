//! What a process tells its operator. Each call ends in one [`CallRecord`], from which the audit log, the metrics and
//! the traces all take what they show.

pub mod audit;
mod explain;
pub mod latencies;
pub mod metrics;
mod record;
mod recorder;
pub mod trace;

pub use self::{
    explain::explain,
    record::{CallName, CallRecord, Instance},
    recorder::Recorder,
};

/// The version of this build.
pub const SOFTWARE: &str = env!("CARGO_PKG_VERSION");
