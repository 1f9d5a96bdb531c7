//! Hands out permits and takes them back: without a lock while nobody waits, else through the queue.

use std::{
    fmt,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
};

use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::{
    ledger::{Account, Ledger},
    queue::{Grant, Queue, Ticket},
    rules::Rules,
};

type Reply = oneshot::Sender<Permit>;

/// What all shares and permits of one pool point to.
pub struct Core {
    pub ledger: Ledger,
    /// Set before the queue looks at the ledger, and read after each change of the ledger, so no wake-up is lost.
    has_waiters: AtomicBool,
    queue: Mutex<Queue<Reply>>,
}

impl Core {
    pub fn new(rules: Rules) -> Self {
        Self { ledger: Ledger::new(rules), has_waiters: AtomicBool::new(false), queue: Mutex::new(Queue::new()) }
    }

    pub fn try_acquire(self: &Arc<Self>, account: &Arc<Account>, units: u64) -> Option<Permit> {
        let is_taken = if units == 0 {
            true
        } else if self.has_waiters.load(SeqCst) {
            let queue = self.queue.lock();
            queue.lets_pass(&self.ledger, account, units) && self.ledger.take(account, units)
        } else {
            let is_taken = self.ledger.take(account, units);
            if !is_taken {
                // For a moment the units counted as held, which may have turned a new waiter away.
                self.serve_waiters();
            }
            is_taken
        };
        is_taken.then(|| Permit { core: self.clone(), account: account.clone(), units })
    }

    pub async fn wait_for(self: &Arc<Self>, account: &Arc<Account>, units: u64) -> Permit {
        loop {
            let (reply, granted) = oneshot::channel();
            let ticket = self.with_queue(|queue| queue.push(account, units, reply));
            let mut waiting = Waiting { core: self, account, ticket: Some(ticket) };
            // The queue drops a reply only when `waiting` asks it to, so the first round ends the loop.
            if let Ok(permit) = granted.await {
                waiting.ticket = None;
                return permit;
            }
        }
    }

    /// Changes the queue, and then grants all that can be granted.
    pub fn with_queue<T>(self: &Arc<Self>, change: impl FnOnce(&mut Queue<Reply>) -> T) -> T {
        let mut queue = self.queue.lock();
        let outcome = change(&mut queue);
        self.has_waiters.store(true, SeqCst);
        let grants = queue.grant(&self.ledger);
        self.has_waiters.store(!queue.is_empty(), SeqCst);
        // A permit that nobody wants any more is dropped here, and that takes the lock.
        drop(queue);
        for Grant { account, units, reply } in grants {
            let _ = reply.send(Permit { core: self.clone(), account, units });
        }
        outcome
    }

    fn serve_waiters(self: &Arc<Self>) {
        if self.has_waiters.load(SeqCst) {
            self.with_queue(|_| ());
        }
    }
}

/// Takes a request out of the queue if its future is dropped.
struct Waiting<'a> {
    core: &'a Arc<Core>,
    account: &'a Account,
    ticket: Option<Ticket>,
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        if let Some(ticket) = self.ticket {
            self.core.with_queue(|queue| queue.remove(self.account, ticket));
        }
    }
}

/// Units that a tenant holds until this is dropped.
#[must_use]
pub struct Permit {
    core: Arc<Core>,
    account: Arc<Account>,
    units: u64,
}

impl Permit {
    /// Fewer than were asked for if the request was clamped.
    pub fn units(&self) -> u64 {
        self.units
    }

    /// Frees all but `units`. It never grows.
    pub fn shrink_to(&mut self, units: u64) {
        if units < self.units {
            self.core.ledger.give_back(&self.account, self.units - units);
            self.units = units;
            self.core.serve_waiters();
        }
    }

    /// Adds exactly `units` if they can be had at once, and says whether it did.
    pub fn try_grow(&mut self, units: u64) -> bool {
        let is_possible = units <= self.core.ledger.rules.max_held();
        let Some(mut more) = is_possible.then(|| self.core.try_acquire(&self.account, units)).flatten() else {
            return false;
        };
        self.units += std::mem::take(&mut more.units);
        true
    }

    /// Moves up to `units` into a permit of their own.
    pub fn split(&mut self, units: u64) -> Self {
        let units = units.min(self.units);
        self.units -= units;
        Self { core: self.core.clone(), account: self.account.clone(), units }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.shrink_to(0);
    }
}

impl fmt::Debug for Permit {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} units of {}", self.units, self.account.tenant)
    }
}
