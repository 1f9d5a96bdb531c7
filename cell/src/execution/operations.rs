//! The operations that this cell has begun: those that run, and those that finished lately.

use std::{
    collections::VecDeque,
    sync::Arc,
    time::{Duration, Instant},
};

use cellgate_exec::{Place, Turn};
use cellgate_model::TenantName;
use cellgate_proto::{Digest, MIB, Refusal, reapi::ExecuteResponse};
use foldhash::HashMap;
use parking_lot::Mutex;

use super::operation::Operation;

/// An interrupted build cancels nothing: it only hangs up. This leaves a client that lost its stream time to return.
const UNWATCHED_FOR: Duration = Duration::from_secs(120);
/// Finished operations can be asked for until any of these is exceeded.
const KEPT_FOR: Duration = Duration::from_secs(600);
const KEPT_COUNT: usize = 50_000;
const KEPT_BYTES: usize = 64 * MIB as usize;

/// The cell's operations, by name.
#[derive(Default)]
pub struct Operations(Mutex<Tables>);

/// What became of a request to run an action.
pub enum Begun {
    /// Its operation is in the queue.
    Queued(Turn),
    /// This operation is running the same action already.
    Joined(Arc<Operation>),
}

struct Running {
    operation: Arc<Operation>,
    place: Place,
    /// When a client last watched it or asked for it.
    wanted_at: Instant,
}

#[derive(Default)]
struct Tables {
    running: HashMap<String, Running>,
    /// The names of the running ones that another request may join.
    joinable: HashMap<(TenantName, Digest), String>,
    finished: Finished,
}

impl Operations {
    pub fn find(&self, name: &str) -> Option<Arc<Operation>> {
        let mut tables = self.0.lock();
        if let Some(running) = tables.running.get_mut(name) {
            running.wanted_at = Instant::now();
            return Some(running.operation.clone());
        }
        tables.finished.get(name)
    }

    /// Queues `new`, unless an operation that may be joined is running the same action.
    pub fn begin(
        &self,
        new: Arc<Operation>,
        is_joinable: bool,
        priority: i32,
        join_queue: impl FnOnce() -> Result<(Place, Turn), Refusal>,
    ) -> Result<Begun, Refusal> {
        let tables = &mut *self.0.lock();
        let key = (new.tenant.clone(), new.action);
        if let Some(running) = tables.joinable.get(&key).and_then(|name| tables.running.get_mut(name))
            && !running.operation.is_cancelled()
        {
            running.place.hasten(priority);
            running.wanted_at = Instant::now();
            return Ok(Begun::Joined(running.operation.clone()));
        }
        let (place, turn) = join_queue()?;
        if is_joinable {
            tables.joinable.insert(key, new.name.clone());
        }
        tables.running.insert(new.name.clone(), Running { operation: new, place, wanted_at: Instant::now() });
        Ok(Begun::Queued(turn))
    }

    pub fn finish(&self, operation: &Arc<Operation>, response: &ExecuteResponse) {
        // Taken out first, so that nobody joins an operation whose result has been seen.
        let mut tables = self.0.lock();
        let key = (operation.tenant.clone(), operation.action);
        if tables.joinable.get(&key) == Some(&operation.name) {
            tables.joinable.remove(&key);
        }
        tables.running.remove(&operation.name);
        operation.complete(response);
        tables.finished.add(operation.clone());
    }

    /// Cancels the operations that nobody watches, and those of tenants that may no longer execute.
    pub fn tidy(&self, may_execute: impl Fn(&TenantName) -> Result<(), Refusal>) {
        let mut tables = self.0.lock();
        let now = Instant::now();
        tables.finished.forget_oldest();
        for Running { operation, wanted_at, .. } in tables.running.values_mut() {
            if operation.is_watched() {
                *wanted_at = now;
            }
            if let Err(refusal) = may_execute(&operation.tenant) {
                operation.cancel(refusal);
            } else if now - *wanted_at > UNWATCHED_FOR {
                operation.cancel(Refusal::cancelled(format!("no client has watched it for {UNWATCHED_FOR:?}")));
            }
        }
    }
}

#[derive(Default)]
struct Finished {
    by_name: HashMap<String, Arc<Operation>>,
    /// With the time at which each finished, oldest first.
    in_order: VecDeque<(Instant, Arc<Operation>)>,
    bytes: usize,
}

impl Finished {
    fn get(&self, name: &str) -> Option<Arc<Operation>> {
        self.by_name.get(name).cloned()
    }

    fn add(&mut self, operation: Arc<Operation>) {
        self.bytes += operation.frame().len();
        self.by_name.insert(operation.name.clone(), operation.clone());
        self.in_order.push_back((Instant::now(), operation));
        self.forget_oldest();
    }

    fn forget_oldest(&mut self) {
        while let Some((_, oldest)) = self.in_order.pop_front_if(|(at, _)| {
            at.elapsed() > KEPT_FOR || self.by_name.len() > KEPT_COUNT || self.bytes > KEPT_BYTES
        }) {
            self.by_name.remove(&oldest.name);
            self.bytes -= oldest.frame().len();
        }
    }
}
