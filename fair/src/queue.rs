//! The requests that wait, in a line for each tenant, and whose turn it is.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use foldhash::HashMap;

use crate::ledger::{Account, Ledger};

/// Tenants whose waits are kept until they are taken. Further ones are not recorded.
const MAX_RECORDED_TENANTS: usize = 16_384;

/// How long one tenant waited. A request counts from when it is first in its tenant's line.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Wait {
    /// The time in which the tenant had a request waiting.
    pub total: Duration,
    /// The longest wait of one request, be it over or not.
    pub longest: Duration,
}

/// Names a waiting request. Later requests have higher ones.
pub type Ticket = u64;

struct Request<R> {
    wanted: u64,
    reply: R,
}

/// One tenant's requests. It is never empty.
struct Line<R> {
    account: Arc<Account>,
    requests: BTreeMap<Ticket, Request<R>>,
    /// Drawn when a request becomes the first, so that tenants that hold as much take turns.
    turn: Ticket,
    first_since: Instant,
    recorded_until: Instant,
}

impl<R> Line<R> {
    fn wanted(&self) -> u64 {
        self.requests.first_key_value().map_or(0, |(_, request)| request.wanted)
    }

    /// The lowest goes first.
    fn rank(&self) -> (u64, Ticket) {
        (self.account.held(), self.turn)
    }

    /// How many units its first request can have now, if that is enough.
    fn grantable(&self, ledger: &Ledger) -> Option<u64> {
        let units = self.wanted().min(ledger.available(&self.account));
        (units >= ledger.rules.least_grant(self.account.held(), self.wanted())).then_some(units)
    }

    fn record_wait(&mut self, waits: &mut HashMap<Arc<str>, Wait>, now: Instant) {
        if waits.len() < MAX_RECORDED_TENANTS || waits.contains_key(&self.account.tenant) {
            let wait = waits.entry(self.account.tenant.clone()).or_default();
            wait.total += now - self.recorded_until;
            wait.longest = wait.longest.max(now - self.first_since);
        }
        self.recorded_until = now;
    }
}

/// Units that were taken for a request that waited.
pub struct Grant<R> {
    pub account: Arc<Account>,
    pub units: u64,
    pub reply: R,
}

/// All that waits for one pool. `R` is how a request is answered.
pub struct Queue<R> {
    lines: HashMap<Arc<str>, Line<R>>,
    last_ticket: Ticket,
    waits: HashMap<Arc<str>, Wait>,
}

impl<R> Queue<R> {
    pub fn new() -> Self {
        Self { lines: HashMap::default(), last_ticket: 0, waits: HashMap::default() }
    }

    pub fn is_empty(&self) -> bool {
        self.lines.is_empty()
    }

    pub fn push(&mut self, account: &Arc<Account>, wanted: u64, reply: R) -> Ticket {
        self.last_ticket += 1;
        let ticket = self.last_ticket;
        let line = self.lines.entry(account.tenant.clone()).or_insert_with(|| {
            let now = Instant::now();
            Line {
                account: account.clone(),
                requests: BTreeMap::new(),
                turn: ticket,
                first_since: now,
                recorded_until: now,
            }
        });
        line.requests.insert(ticket, Request { wanted, reply });
        ticket
    }

    /// `None` if the request no longer waits.
    pub fn remove(&mut self, account: &Account, ticket: Ticket) -> Option<R> {
        let line = self.lines.get_mut(&account.tenant)?;
        let was_first = line.requests.keys().next() == Some(&ticket);
        let request = line.requests.remove(&ticket)?;
        if was_first {
            let now = Instant::now();
            line.record_wait(&mut self.waits, now);
            self.last_ticket += 1;
            line.turn = self.last_ticket;
            line.first_since = now;
        }
        if line.requests.is_empty() {
            self.lines.remove(&account.tenant);
        }
        Some(request.reply)
    }

    /// The lines that units from other tenants could help.
    fn contenders(&self, ledger: &Ledger) -> impl Iterator<Item = &Line<R>> {
        self.lines.values().filter(|line| !ledger.rules.waits_for_itself(line.account.held(), line.wanted()))
    }

    /// Whether a new request need not wait behind those that are here.
    pub fn lets_pass(&self, ledger: &Ledger, account: &Account, wanted: u64) -> bool {
        if self.lines.contains_key(&account.tenant) {
            return false;
        }
        let held = account.held();
        ledger.rules.may_overtake(held, wanted) || self.contenders(ledger).all(|line| line.account.held() > held)
    }

    /// The line whose first request can be granted now.
    fn next_line(&self, ledger: &Ledger) -> Option<&Line<R>> {
        let first = self.contenders(ledger).min_by_key(|line| line.rank())?;
        if first.grantable(ledger).is_some() {
            return Some(first);
        }
        self.contenders(ledger)
            .filter(|line| ledger.rules.may_overtake(line.account.held(), line.wanted()))
            .filter(|line| line.grantable(ledger).is_some())
            .min_by_key(|line| line.rank())
    }

    /// Takes units for every request whose turn has come.
    pub fn grant(&mut self, ledger: &Ledger) -> Vec<Grant<R>> {
        let mut grants = Vec::new();
        while let Some(line) = self.next_line(ledger) {
            let account = line.account.clone();
            let Some(&ticket) = line.requests.keys().next() else { break };
            // A thread that has not yet seen the queue may take the units first.
            let Some(units) = line.grantable(ledger).filter(|units| ledger.take(&account, *units)) else { continue };
            grants.extend(self.remove(&account, ticket).map(|reply| Grant { account, units, reply }));
        }
        grants
    }

    pub fn take_waits(&mut self) -> Vec<(Arc<str>, Wait)> {
        let now = Instant::now();
        for line in self.lines.values_mut() {
            line.record_wait(&mut self.waits, now);
        }
        self.waits.drain().collect()
    }
}
