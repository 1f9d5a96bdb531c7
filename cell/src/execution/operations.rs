//! The operations that this cell has begun, and the streams that watch them.

use std::{
    collections::VecDeque,
    sync::{Arc, OnceLock},
    time::{Duration, Instant},
};

use bytes::Bytes;
use cellgate_exec::{Place, Turn};
use cellgate_model::TenantName;
use cellgate_net::{grpc, shutdown::Shutdown};
use cellgate_proto::{
    Digest, MIB, Refusal,
    google::longrunning::{self, operation},
    reapi::{ExecuteOperationMetadata, ExecuteResponse, execution_stage::Value as Stage},
};
use foldhash::HashMap;
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::wire;
use crate::{call::Pieces, session::Session};

/// An interrupted build cancels nothing: it only hangs up. This leaves a client that lost its stream time to return.
const UNWATCHED_FOR: Duration = Duration::from_secs(120);
/// Finished operations can be asked for until any of these is exceeded.
const KEPT_FOR: Duration = Duration::from_secs(600);
const KEPT_COUNT: usize = 50_000;
const KEPT_BYTES: usize = 64 * MIB as usize;

#[derive(Clone)]
struct Progress {
    stage: Stage,
    /// The Operation message, as a gRPC frame.
    frame: Bytes,
}

pub struct Operation {
    pub name: String,
    pub action: Digest,
    tenant: TenantName,
    progress: watch::Sender<Progress>,
    cancelled: CancellationToken,
    why_cancelled: OnceLock<Refusal>,
    place: Mutex<Option<Place>>,
    wanted_at: Mutex<Instant>,
}

impl Operation {
    pub fn new(session: &Session, action: Digest) -> Result<Arc<Self>, Refusal> {
        let (cell, tenant) = (&session.cell, session.tenant());
        let id = cell.ids.next().ok_or_else(|| Refusal::unavailable("the cell has no id left for an operation"))?;
        let prefix = session.snapshot.cells.get(&cell.id).map_or("", |record| &record.session_prefix);
        let operation = Self {
            name: format!("{tenant}/operations/{prefix}{id}"),
            action,
            tenant: tenant.clone(),
            progress: watch::Sender::new(Progress { stage: Stage::Unknown, frame: Bytes::new() }),
            cancelled: CancellationToken::new(),
            why_cancelled: OnceLock::new(),
            place: None.into(),
            wanted_at: Instant::now().into(),
        };
        operation.enter(Stage::Queued);
        Ok(Arc::new(operation))
    }

    pub fn enter(&self, stage: Stage) {
        if self.progress.borrow().stage != stage {
            self.publish(stage, None);
        }
    }

    fn publish(&self, stage: Stage, response: Option<&ExecuteResponse>) {
        let metadata = ExecuteOperationMetadata {
            stage: stage.into(),
            action_digest: Some(self.action.to_reapi()),
            digest_function: self.action.hash.function.to_wire(),
            ..Default::default()
        };
        let message = longrunning::Operation {
            name: self.name.clone(),
            metadata: Some(wire::pack_metadata(&metadata)),
            done: response.is_some(),
            result: response.map(wire::pack_response).map(operation::Result::Response),
        };
        self.progress.send_replace(Progress { stage, frame: grpc::frame(&message) });
    }

    pub fn frame(&self) -> Bytes {
        self.progress.borrow().frame.clone()
    }

    /// Its present state and each later one. If the cell stops first, UNAVAILABLE makes the client come back.
    pub fn watch(&self, stopping: Shutdown) -> Pieces {
        let mut progress = self.progress.subscribe();
        progress.mark_changed();
        let next = async |state: Option<(watch::Receiver<Progress>, Shutdown)>| {
            let (mut progress, stopping) = state?;
            tokio::select! {
                biased;
                Ok(()) = progress.changed() => {}
                () = stopping.cancelled() => {
                    return Some((Err(Refusal::unavailable("the cell is restarting: execute the action again")), None));
                }
            }
            let Progress { stage, frame } = progress.borrow_and_update().clone();
            Some((Ok(frame), (stage != Stage::Completed).then_some((progress, stopping))))
        };
        stream::unfold(Some((progress, stopping)), next).boxed_local()
    }

    pub fn cancel(&self, why: Refusal) {
        self.why_cancelled.get_or_init(|| why);
        self.cancelled.cancel();
    }

    pub async fn cancelled(&self) -> Refusal {
        self.cancelled.cancelled().await;
        self.why_cancelled.get().cloned().unwrap_or_else(|| Refusal::cancelled(""))
    }
}

#[derive(Default)]
pub struct Operations(Mutex<Tables>);

#[derive(Default)]
struct Tables {
    running: HashMap<String, Arc<Operation>>,
    /// The running ones that another request may join.
    joinable: HashMap<(TenantName, Digest), Arc<Operation>>,
    finished: HashMap<String, Arc<Operation>>,
    /// When each finished, and its size.
    finished_order: VecDeque<(Instant, String, usize)>,
    finished_bytes: usize,
}

impl Operations {
    pub fn find(&self, name: &str) -> Option<Arc<Operation>> {
        let tables = self.0.lock();
        let operation = tables.running.get(name).or_else(|| tables.finished.get(name))?;
        *operation.wanted_at.lock() = Instant::now();
        Some(operation.clone())
    }

    /// Gives the operation that is running the same action already, or else queues `new` and gives its turn too.
    pub fn begin(
        &self,
        new: Arc<Operation>,
        may_merge: bool,
        priority: i32,
        join_queue: impl FnOnce() -> Result<(Place, Turn), Refusal>,
    ) -> Result<(Arc<Operation>, Option<Turn>), Refusal> {
        let (mut tables, key) = (self.0.lock(), (new.tenant.clone(), new.action));
        if let Some(running) = tables.joinable.get(&key).filter(|running| !running.cancelled.is_cancelled()) {
            running.place.lock().iter_mut().for_each(|place| place.hasten(priority));
            *running.wanted_at.lock() = Instant::now();
            return Ok((running.clone(), None));
        }
        let (place, turn) = join_queue()?;
        *new.place.lock() = Some(place);
        tables.running.insert(new.name.clone(), new.clone());
        if may_merge {
            tables.joinable.insert(key, new.clone());
        }
        Ok((new, Some(turn)))
    }

    pub fn finish(&self, operation: &Arc<Operation>, response: &ExecuteResponse) {
        drop(operation.place.lock().take());
        // Published under the lock, so that nobody joins an operation whose result has been seen.
        let (mut tables, key) = (self.0.lock(), (operation.tenant.clone(), operation.action));
        operation.publish(Stage::Completed, Some(response));
        if tables.joinable.get(&key).is_some_and(|running| Arc::ptr_eq(running, operation)) {
            tables.joinable.remove(&key);
        }
        let (name, bytes) = (&operation.name, operation.frame().len());
        tables.running.remove(name);
        tables.finished.insert(name.clone(), operation.clone());
        tables.finished_order.push_back((Instant::now(), name.clone(), bytes));
        tables.finished_bytes += bytes;
        tables.forget_oldest();
    }

    /// Cancels the operations that nobody watches, and those of tenants that may no longer execute.
    pub fn tidy(&self, may_execute: impl Fn(&TenantName) -> Result<(), Refusal>) {
        let (mut tables, now) = (self.0.lock(), Instant::now());
        tables.forget_oldest();
        for operation in tables.running.values() {
            let mut wanted_at = operation.wanted_at.lock();
            if operation.progress.receiver_count() > 0 {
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

impl Tables {
    fn forget_oldest(&mut self) {
        while let Some((_, name, bytes)) = self.finished_order.pop_front_if(|(at, ..)| {
            at.elapsed() > KEPT_FOR || self.finished.len() > KEPT_COUNT || self.finished_bytes > KEPT_BYTES
        }) {
            self.finished.remove(&name);
            self.finished_bytes -= bytes;
        }
    }
}
