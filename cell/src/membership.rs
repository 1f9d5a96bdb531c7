//! The cell's dealings with topology: it registers, says what it holds, sends heartbeats, and reports usage.

mod folder_id;
mod heartbeats;
mod inventory;
mod registration;
mod seal;
mod usage;

pub use self::{heartbeats::Heartbeats, registration::Registration, usage::UsageReporter};
