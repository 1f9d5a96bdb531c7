//! How much a tenant may take, as pure arithmetic.

/// The size of a pool, and how much of it stays free for tenants that hold little.
#[derive(Clone, Copy, Debug)]
pub struct Rules {
    pub capacity: u64,
    pub max_reserve: u64,
}

impl Rules {
    /// The most that one tenant can ever hold.
    pub fn max_held(self) -> u64 {
        self.capacity - self.max_reserve
    }

    /// How many more units a tenant that holds `held` may take out of `free`.
    ///
    /// It must leave the whole reserve, or else as many as it then holds. That is counted less one, so that the pool's
    /// last unit can be used.
    pub fn available(self, held: u64, free: u64) -> u64 {
        let above_reserve = free.saturating_sub(self.max_reserve);
        let within_reserve = free.saturating_sub(held).div_ceil(2);
        above_reserve.max(within_reserve)
    }

    /// The fewest units that a waiting request is granted.
    ///
    /// A large request would otherwise need a nearly idle pool, and one stalled tenant could keep it out. Half the
    /// reserve is what such a tenant always leaves to the next.
    pub fn least_grant(self, held: u64, wanted: u64) -> u64 {
        if held == 0 && self.max_reserve > 0 { wanted.min(self.max_reserve.div_ceil(2)) } else { wanted }
    }

    /// Whether only the tenant's own permits can make room for its request. Nobody has to wait behind it then.
    pub fn waits_for_itself(self, held: u64, wanted: u64) -> bool {
        held.saturating_add(wanted) > self.max_held()
    }

    /// Whether a request may go ahead of a larger one that does not fit yet.
    ///
    /// If none could, a large request behind a stalled tenant would stop everyone. If all could, it would starve.
    pub fn may_overtake(self, held: u64, wanted: u64) -> bool {
        held == 0 || held.saturating_add(wanted) <= self.capacity / 64
    }
}
