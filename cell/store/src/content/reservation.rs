//! The room that unfinished uploads take, and how it is divided.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use crate::{Error, Result, Shared, space::Space, writer::Op};

/// A tenant's unfinished uploads must leave this fraction of their size free on the disk, for the others' writes.
const DISK_RESERVE_DIVISOR: u64 = 4;

/// Counts an unfinished upload against budget and capacity.
pub struct Reservation {
    pub(super) shared: Arc<Shared>,
    pub(super) space: Arc<Space>,
    plain: u64,
    stored: u64,
}

impl Reservation {
    pub(super) fn new(shared: &Arc<Shared>, space: &Arc<Space>) -> Self {
        Self { shared: shared.clone(), space: space.clone(), plain: 0, stored: 0 }
    }

    /// Adds bytes as the tenant is charged them, and as the disk holds them.
    pub(super) fn grow(&mut self, plain: u64, stored: u64) -> Result<()> {
        let (shared, space) = (&self.shared, &self.space);
        self.plain += plain;
        self.stored += stored;
        let charged = space.staged_bytes.fetch_add(plain, Relaxed) + plain;
        let of_cell = shared.staged_bytes.fetch_add(stored, Relaxed) + stored;
        let of_tenant = space.staged_on_disk.fetch_add(stored, Relaxed) + stored;
        if stored > 0 && of_tenant == stored {
            shared.uploading_tenants.fetch_add(1, Relaxed);
        }

        shared.check_size(space, self.plain)?;
        if charged > space.budget_bytes() {
            return Err(Error::Crowded("the tenant's budget"));
        }
        // Others' uploads may never finish, so they cannot take a tenant's equal share away.
        let capacity = shared.capacity_bytes.load(Relaxed);
        let equal_share = capacity / shared.uploading_tenants.load(Relaxed).max(1).unsigned_abs();
        if of_cell > capacity && of_tenant > equal_share {
            return Err(Error::Crowded("the cell's capacity"));
        }
        if charged + space.used_bytes.load(Relaxed) > space.budget_bytes()
            || of_cell + shared.stored_bytes.load(Relaxed) > capacity
        {
            shared.send(Op::MakeRoom(space.number));
        }
        if shared.folder.writable_bytes()? < of_tenant / DISK_RESERVE_DIVISOR {
            return Err(Error::Crowded("the tenant's share of the cell's disk"));
        }
        Ok(())
    }

    /// Gives back bytes on disk.
    pub(super) fn shrink(&mut self, stored: u64) {
        if stored == 0 {
            return;
        }
        self.stored -= stored;
        self.shared.staged_bytes.fetch_sub(stored, Relaxed);
        if self.space.staged_on_disk.fetch_sub(stored, Relaxed) == stored {
            self.shared.uploading_tenants.fetch_sub(1, Relaxed);
        }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.space.staged_bytes.fetch_sub(self.plain, Relaxed);
        self.shrink(self.stored);
    }
}

impl Shared {
    pub(crate) fn check_size(&self, space: &Space, size: u64) -> Result<()> {
        let limits = [
            ("the tenant's budget (cache_gib)", space.budget_bytes()),
            ("the cell's capacity (capacity_gib)", self.capacity_bytes.load(Relaxed)),
        ];
        match limits.into_iter().find(|(_, allowed)| size > *allowed) {
            Some((limit, allowed)) => Err(Error::TooLarge { size, limit, allowed }),
            None => Ok(()),
        }
    }
}
