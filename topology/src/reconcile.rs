//! Every decision of topology, as a function of a draft, the heartbeats and the time.
//!
//! Nothing here does I/O, reads a clock or draws a random number. So a decision can be made again when another replica
//! has committed first, and `cellgate plan` can make it without committing.

pub mod config;
pub mod downtime;
mod grants;
pub mod health;
pub mod history;
pub mod holdings;
pub mod placement;
pub mod plan;
mod ranges;
pub mod registration;
pub mod removals;
mod scheduler;
pub mod secrets;
#[cfg(test)]
mod tests;

use cellgate_config::Config;
use cellgate_model::Timestamp;

use self::config::Faults;
use crate::{heartbeats::Heartbeats, state::Draft};

/// Does what follows from the records and the cells' reports, whatever changed them.
pub fn reconcile(draft: &mut Draft, heartbeats: &Heartbeats, now: Timestamp) {
    ranges::record_used_ids(draft, heartbeats);
    ranges::allot(draft);
    holdings::adopt(draft, heartbeats, now);
    placement::advance_all(draft, heartbeats, now);
    if !heartbeats.is_time_in_doubt {
        secrets::forget_expired(draft, now);
        removals::forget_expired(draft, now);
    }
}

/// Makes the records what a file asks for. Fails for what is wrong with it only in the light of the cluster's history.
pub fn apply_config(draft: &mut Draft, config: &Config, heartbeats: &Heartbeats, now: Timestamp) -> Result<(), Faults> {
    // A cell that the file removes takes its latest used ids with it.
    ranges::record_used_ids(draft, heartbeats);
    config::apply(draft, config, now);
    config::check_ranges(draft, config)?;
    reconcile(draft, heartbeats, now);
    config::check_shared_stores(draft, now)
}
