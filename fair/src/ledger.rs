//! Who holds how much, kept in atomics so that an uncontended pool needs no lock.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::SeqCst},
};

use crate::rules::Rules;

/// What one tenant holds of one pool.
pub struct Account {
    pub tenant: Arc<str>,
    held: AtomicU64,
}

impl Account {
    pub fn new(tenant: Arc<str>) -> Self {
        Self { tenant, held: AtomicU64::new(0) }
    }

    pub fn held(&self) -> u64 {
        self.held.load(SeqCst)
    }
}

/// The free units of one pool.
pub struct Ledger {
    pub rules: Rules,
    free: AtomicU64,
}

impl Ledger {
    pub fn new(rules: Rules) -> Self {
        Self { rules, free: AtomicU64::new(rules.capacity) }
    }

    pub fn free(&self) -> u64 {
        self.free.load(SeqCst)
    }

    pub fn available(&self, account: &Account) -> u64 {
        self.rules.available(account.held(), self.free())
    }

    /// Takes the units if the rules allow it, and says whether it did.
    pub fn take(&self, account: &Account, units: u64) -> bool {
        // Counted as held first, so that two threads of one tenant cannot both take its last units.
        let held = account.held.fetch_add(units, SeqCst);
        let take = |free| (units <= self.rules.available(held, free)).then(|| free - units);
        let is_taken = self.free.fetch_update(SeqCst, SeqCst, take).is_ok();
        if !is_taken {
            account.held.fetch_sub(units, SeqCst);
        }
        is_taken
    }

    pub fn give_back(&self, account: &Account, units: u64) {
        account.held.fetch_sub(units, SeqCst);
        self.free.fetch_add(units, SeqCst);
    }
}
