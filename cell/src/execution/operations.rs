//! The operations that this cell has begun: those that run, and those that finished lately.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use cellgate_exec::{Place, Turn};
use cellgate_model::TenantName;
use cellgate_proto::{Digest, Refusal};
use foldhash::HashMap;
use parking_lot::Mutex;

use super::{finished::Finished, operation::Operation};

/// An interrupted build cancels nothing: it only hangs up. This leaves a client that lost its stream time to return.
const UNWATCHED_FOR: Duration = Duration::from_secs(120);

/// The cell's operations, by name.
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

struct Tables {
    running: HashMap<String, Running>,
    /// The names of the running ones that another request may join.
    joinable: HashMap<(TenantName, Digest), String>,
    finished: Finished,
}

impl Operations {
    pub fn new(finished_bytes: u64) -> Self {
        let finished = Finished::new(finished_bytes);
        Self(Mutex::new(Tables { running: HashMap::default(), joinable: HashMap::default(), finished }))
    }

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

    /// `last_frame` is what `Operation::last_frame` made. That is slow for a large result, so it is not done here.
    pub fn finish(&self, operation: &Arc<Operation>, last_frame: Bytes) {
        // Taken out first, so that nobody joins an operation whose result has been seen.
        let mut tables = self.0.lock();
        let key = (operation.tenant.clone(), operation.action);
        if tables.joinable.get(&key) == Some(&operation.name) {
            tables.joinable.remove(&key);
        }
        tables.running.remove(&operation.name);
        operation.complete(last_frame);
        tables.finished.add(operation.clone(), Instant::now());
    }

    /// Cancels the operations that nobody watches, and those of tenants that may no longer execute.
    pub fn tidy(&self, may_execute: impl Fn(&TenantName) -> Result<(), Refusal>) {
        let mut tables = self.0.lock();
        let now = Instant::now();
        tables.finished.expire(now);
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
