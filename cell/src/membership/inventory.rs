//! What topology must hear of the store: what it held when it opened, and each time that damage takes from it.

use std::{
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use cellgate_cache::Harm;
use cellgate_net::random;
use cellgate_proto::v1::{EntryCounts, Inventory};
use cellgate_store::Holding;

use super::seal;

/// Each inventory of a loss has the cell's tenants listed anew, so damage that goes on is told no more often than this.
const LOSSES_TOLD_EVERY: Duration = Duration::from_secs(10);

/// The latest inventory of one process.
pub struct Inventories {
    data_dir: PathBuf,
    latest: Inventory,
    is_taken: bool,
    /// What the latest inventory stands for.
    known_harm: Harm,
    told_loss_at: Option<Instant>,
}

impl Inventories {
    /// For a store that has just opened.
    pub fn begin(data_dir: &Path, process: &str, holdings: &[Holding], harm: Harm) -> Self {
        let entries = holdings.iter().map(|holding| (holding.tenant.to_string(), holding.entries)).collect();
        let latest = Inventory {
            id: process.into(),
            continues: seal::take(data_dir, holdings, harm).unwrap_or_default(),
            counts: Some(EntryCounts { entries }),
        };
        Self { data_dir: data_dir.into(), latest, is_taken: false, known_harm: harm, told_loss_at: None }
    }

    pub fn latest(&self) -> &Inventory {
        &self.latest
    }

    pub fn note_taken(&mut self, taken: &Inventory) {
        if taken.id == self.latest.id {
            self.is_taken = true;
            self.latest.counts = None;
        }
    }

    /// Looks at the store's harm, and says whether topology is owed an inventory.
    pub fn is_due(&mut self, harm: Harm, now: Instant) -> bool {
        if !harm.is_worse_than(self.known_harm) {
            self.known_harm = harm;
        } else if self.told_loss_at.is_none_or(|at| now >= at + LOSSES_TOLD_EVERY) {
            self.latest = Inventory { id: random::id(), ..Inventory::default() };
            self.is_taken = false;
            self.known_harm = harm;
            self.told_loss_at = Some(now);
        }
        !self.is_taken
    }

    /// Leaves word for the next process of what the closed store holds. Blocks.
    pub fn seal(&self, holdings: &[Holding], harm: Harm) {
        if !harm.is_worse_than(self.known_harm)
            && let Err(error) = seal::write(&self.data_dir, &self.latest.id, holdings, harm)
        {
            tracing::warn!("the next start will take this stop for a crash: {error:#}");
        }
    }
}
