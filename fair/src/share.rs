//! A pool, and each tenant's handle on it.

use std::sync::{Arc, Weak};

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::{
    ledger::Account,
    pool::{Core, Permit},
    queue::{Queue, Wait},
    rules::Rules,
};

/// Far more than any machine has of anything, and small enough that sums of requests cannot overflow.
const MAX_CAPACITY: u64 = 1 << 48;

/// A bounded number of units that tenants share. Clones are the same pool.
#[derive(Clone)]
pub struct Pool {
    core: Arc<Core>,
    accounts: Arc<Mutex<HashMap<Arc<str>, Weak<Account>>>>,
}

impl Pool {
    /// A pool that keeps a reserve for tenants that hold little. It has at least one unit.
    pub fn new(capacity: u64) -> Self {
        let capacity = capacity.clamp(1, MAX_CAPACITY);
        Self::with_rules(Rules { capacity, max_reserve: capacity / 4 })
    }

    /// A pool that one tenant can fill. It suits permits that always come back soon, such as turns on a core.
    pub fn without_reserve(capacity: u64) -> Self {
        Self::with_rules(Rules { capacity: capacity.clamp(1, MAX_CAPACITY), max_reserve: 0 })
    }

    fn with_rules(rules: Rules) -> Self {
        Self { core: Arc::new(Core::new(rules)), accounts: Arc::default() }
    }

    /// The tenant's handle. All handles of one name count together. This takes a lock, so keep the handle.
    pub fn share(&self, tenant: &str) -> Share {
        let mut accounts = self.accounts.lock();
        if let Some(account) = accounts.get(tenant).and_then(Weak::upgrade) {
            return Share { core: self.core.clone(), account };
        }
        // Tenants that have left are forgotten whenever the table would have to grow.
        if accounts.len() == accounts.capacity() {
            accounts.retain(|_, account| account.strong_count() > 0);
            let live = accounts.len();
            accounts.reserve(live);
        }
        let account = Arc::new(Account::new(tenant.into()));
        accounts.insert(account.tenant.clone(), Arc::downgrade(&account));
        Share { core: self.core.clone(), account }
    }

    pub fn capacity(&self) -> u64 {
        self.core.ledger.rules.capacity
    }

    /// The units that all tenants hold together.
    pub fn used(&self) -> u64 {
        self.capacity() - self.core.ledger.free()
    }

    /// How long each tenant has waited since the last call. Those that did not wait are left out.
    pub fn take_waits(&self) -> Vec<(Arc<str>, Wait)> {
        self.core.with_queue(Queue::take_waits)
    }
}

/// One tenant's handle on a pool.
#[derive(Clone)]
pub struct Share {
    core: Arc<Core>,
    account: Arc<Account>,
}

impl Share {
    /// The units that the tenant holds.
    pub fn held(&self) -> u64 {
        self.account.held()
    }

    /// The most that one tenant can hold. Larger requests are clamped to it.
    pub fn max_held(&self) -> u64 {
        self.core.ledger.rules.max_held()
    }

    /// `None` if the request would have to wait. A request for nothing always succeeds.
    pub fn try_acquire(&self, units: u64) -> Option<Permit> {
        self.core.try_acquire(&self.account, units.min(self.max_held()))
    }

    /// Waits for the tenant's turn. Dropping the future gives up its place and leaks nothing.
    ///
    /// If the tenant holds nothing and wants more than an eighth of a pool with a reserve, the request is clamped to
    /// what can be had once that is an eighth. So a large call gets through beside a stalled tenant, one at a time.
    pub async fn acquire(&self, units: u64) -> Permit {
        match self.try_acquire(units) {
            Some(permit) => permit,
            // Boxed, so that the usual case keeps its caller's future small.
            None => Box::pin(self.core.wait_for(&self.account, units.min(self.max_held()))).await,
        }
    }
}
