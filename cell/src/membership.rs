//! The cell's dealings with topology: it registers, sends heartbeats, and reports what its tenants use.

mod heartbeats;
mod registration;
mod usage;

pub use self::{heartbeats::Heartbeats, registration::Registration, usage::UsageReporter};
