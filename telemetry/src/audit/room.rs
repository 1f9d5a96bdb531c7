//! Divides the audit queue between tenants, so that a flood loses its own records and not its neighbours'.

use std::collections::HashMap;

use cellgate_model::TenantName;

use crate::record::Instance;

/// What the queued records take.
#[derive(Default)]
pub struct Room {
    used: usize,
    /// What each has added since the queue became half full. Calls without a tenant count together.
    late: HashMap<Option<TenantName>, usize>,
}

impl Room {
    /// The first half goes to whoever comes. Of the second, a tenant must leave as much as it has taken.
    pub fn take(&mut self, instance: Instance, bytes: usize, capacity: usize) -> bool {
        if self.used + bytes > capacity / 2 && self.used > 0 {
            let tenant = match instance {
                Instance::Tenant(name) => Some(name.clone()),
                Instance::Unresolved(_) | Instance::Unnamed => None,
            };
            let late = self.late.entry(tenant).or_default();
            if self.used + *late + 2 * bytes > capacity {
                return false;
            }
            *late += bytes;
        }
        self.used += bytes;
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_fills_three_quarters_and_its_neighbour_still_has_room() {
        let [noisy, quiet]: [TenantName; 2] = ["spoke-noisy", "spoke-quiet"].map(|name| name.parse().unwrap());
        let mut room = Room::default();
        let mut fill = |tenant| (0..2000).take_while(|_| room.take(Instance::Tenant(tenant), 1, 1000)).count();
        assert_eq!(fill(&noisy), 750);
        assert_eq!(fill(&quiet), 125);
    }
}
