//! Ordinary calls, but so many at once that everything on their way queues.

use std::rc::Rc;

use crate::{Content, Prepared, Workload};

/// A workload, and how many of its calls one tenant keeps in flight.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flood {
    pub name: &'static str,
    pub description: &'static str,
    pub in_flight: usize,
    workload: Workload,
}

const fn flood(name: &'static str, description: &'static str, in_flight: usize, workload: Workload) -> Flood {
    Flood { name, description, in_flight, workload }
}

impl Flood {
    pub const ALL: [Self; 7] = [
        flood("hits", "1,000 hits", 1000, Workload::ActionHit),
        flood("small-writes", "1,000 writes of 4 KiB", 1000, Workload::WriteSmall),
        flood("find-missing", "500 FindMissingBlobs", 500, Workload::FindMissing),
        flood("reads-16", "16 reads of 16 MiB", 16, Workload::ReadLarge),
        flood("reads-32", "32 reads of 16 MiB", 32, Workload::ReadLarge),
        flood("writes-16", "16 writes of 16 MiB", 16, Workload::WriteLarge),
        flood("writes-32", "32 writes of 16 MiB", 32, Workload::WriteLarge),
    ];

    pub fn prepare(&self, content: &Rc<Content>) -> Prepared {
        match self.workload {
            Workload::WriteLarge => Prepared::large_variants(content),
            workload => Prepared::new(workload, content, 0),
        }
    }
}
