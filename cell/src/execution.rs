//! Remote execution.
//!
//! Execute checks an action and puts it in a pool's queue. From there a `job` runs it, apart from any call; calls only
//! watch its `operation`. Operations live in memory: after a restart they are NOT_FOUND, and clients execute again.

mod built_in;
mod executor;
mod finished;
mod inputs;
mod job;
mod operation;
mod operations;
mod pools;
mod staged_inputs;
mod wire;

use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use cellgate_cache::{Cache, Parts, Session, Value, Writer};
use cellgate_exec::{Task, platform};
use cellgate_model::{Outcome, Rpc, Timestamp, access};
use cellgate_net::shutdown::Shutdown;
use cellgate_proto::{
    Digest, DigestFunction, Refusal,
    google::{
        longrunning::{CancelOperationRequest, GetOperationRequest},
        protobuf::Empty,
    },
    reapi::{Action, ActionResult, Command, ExecuteRequest, WaitExecutionRequest},
    resource,
};

use self::{
    job::{Holdings, Job, Work},
    operation::Operation,
    operations::{Begun, Operations},
    pools::{Pools, Runner},
    wire::Failure,
};
use crate::{
    call::{Call, Reply},
    ids::Ids,
    node::Node,
    protocols,
    requests::Requests,
};

const TIDY_EVERY: Duration = Duration::from_secs(1);
/// How long a stopping cell lets its actions go on. It is within the time that the server gives to open calls.
const FINISH_WITHIN: Duration = Duration::from_secs(15);
/// Of a worker's name in an audit record.
const MAX_WORKER_CHARS: usize = 200;

/// The Execution and Operations services.
pub struct Execution {
    node: Node,
    ids: Arc<Ids>,
    operations: Arc<Operations>,
    pools: Pools,
    /// Cancelled when a stopping cell waits no longer for its actions.
    cut_off: Shutdown,
}

impl Execution {
    /// No action may see `data_dir` or `identity`.
    pub fn new(node: Node, ids: Arc<Ids>, data_dir: &Path, identity: PathBuf, finished_bytes: u64) -> Self {
        let pools = Pools::new(node.clone(), data_dir, identity);
        let cut_off = Shutdown::new();
        node.runtime.spawn(cut_off_after_stop(node.clone(), cut_off.clone()));
        Self { node, ids, operations: Arc::new(Operations::new(finished_bytes)), pools, cut_off }
    }

    pub async fn serve(&self, call: &mut Call, mut requests: Requests) -> Result<Reply, Refusal> {
        match call.rpc {
            Rpc::Execute => match self.execute(call, requests.only().await?).await {
                Ok(reply) => Ok(reply),
                Err(failure) if failure.missing.is_empty() => Err(failure.refusal),
                Err(failure) => {
                    call.entries_outcome = Outcome::Error;
                    call.extra.push(("reason", failure.refusal.message.to_string()));
                    Ok(Reply::Http(failure.into_answer()))
                }
            },
            Rpc::WaitExecution => {
                let request: WaitExecutionRequest = requests.only().await?;
                let operation = self.find(call, &request.name)?;
                if !operation.is_complete() {
                    return Ok(self.watch(&operation));
                }
                self.report(call.session(), operation).await
            }
            Rpc::GetOperation => {
                let request: GetOperationRequest = requests.only().await?;
                let operation = self.find(call, &request.name)?;
                self.report(call.session(), operation).await
            }
            Rpc::CancelOperation => {
                let request: CancelOperationRequest = requests.only().await?;
                self.find(call, &request.name)?.cancel(Refusal::cancelled("the operation was cancelled"));
                Ok(Reply::message(&Empty {}))
            }
            other => Err(Refusal::unimplemented(format!("{} is no call of remote execution", other.name()))),
        }
    }

    fn find(&self, call: &mut Call, name: &str) -> Result<Arc<Operation>, Refusal> {
        let (instance, rest) = resource::split_instance(name)?;
        call.session().check_instance(instance)?;
        let operation = self.operations.find(&format!("{}/{rest}", call.session().tenant()));
        let operation = operation.ok_or_else(access::no_such_operation)?;
        call.digests.push(operation.action.hash);
        call.extra.push(("operation", operation.name.clone()));
        Ok(operation)
    }

    fn watch(&self, operation: &Operation) -> Reply {
        Reply::Streamed(operation.watch(self.cut_off.clone()))
    }

    /// Answers with an operation's present state. A stalled answer must not keep a large one alive uncounted.
    async fn report(&self, session: &Session, operation: Arc<Operation>) -> Result<Reply, Refusal> {
        let name = operation.name.clone();
        let bytes = operation.frame().len() as u64;
        drop(operation);
        let memory = session.memory().answers.reserve(bytes).await;
        let operation = self.operations.find(&name).ok_or_else(access::no_such_operation)?;
        Ok(Reply::Whole(memory.attach(operation.frame())))
    }

    async fn execute(&self, call: &mut Call, request: ExecuteRequest) -> Result<Reply, Failure> {
        let writer = call.writer(&request.instance_name)?;
        let function = DigestFunction::from_wire(request.digest_function)?;
        let action = Digest::from_reapi(function, request.action_digest.as_ref())?;
        call.digests.push(action.hash);
        call.extra.push(("action_digest", action.to_string()));
        if !request.skip_cache_lookup
            && let Some(result) = protocols::bare_result(&writer, &action).await?
        {
            return Ok(self.answer_from_cache(call, &writer, action, result).await?);
        }
        let operation =
            self.submit(call, writer, action, request.execution_policy.unwrap_or_default().priority).await?;
        call.extra.push(("operation", operation.name.clone()));
        Ok(self.watch(&operation))
    }

    async fn answer_from_cache(
        &self,
        call: &mut Call,
        cache: &Cache,
        action: Digest,
        result: Value,
    ) -> Result<Reply, Refusal> {
        let Value { bytes: result, memory } = result;
        let operation = self.new_operation(call.session(), action)?;
        call.extra.push(("worker", worker_of(cache, Parts::new(result.clone())).await?));
        call.extra.push(("cached", "true".into()));
        call.extra.push(("operation", operation.name.clone()));
        let finishing = operation.clone();
        let frame =
            cache.compute(result.len(), move || Ok(finishing.last_frame(wire::cached_response(result)))).await?;
        self.operations.finish(&operation, frame.clone());
        Ok(Reply::Whole(memory.attach(frame)))
    }

    /// What is wrong or missing is told now, so that a client can mend it without a turn in the queue.
    async fn submit(
        &self,
        call: &mut Call,
        writer: Writer,
        digest: Digest,
        priority: i32,
    ) -> Result<Arc<Operation>, Failure> {
        let session = writer.session().clone();
        let mut meter = writer.meter();
        // Each blob is pinned before it is looked for, so that it cannot leave once it was seen.
        let mut holdings = Holdings { pins: vec![writer.pin(&[digest]).await], staged_tree: None };
        let action: Action = writer.read_message(&digest, &mut meter).await?;
        let command_digest = Digest::from_reapi(digest.hash.function, action.command_digest.as_ref())?;
        let root = Digest::from_reapi(digest.hash.function, action.input_root_digest.as_ref())?;
        holdings.pins.push(writer.pin(&[command_digest]).await);
        let command: Command = match writer.read_message(&command_digest, &mut meter).await {
            Ok(command) => command,
            Err(refusal) => return Err(inputs::explain(&writer, refusal, root, &mut meter).await),
        };

        let properties = platform::properties(&action, &command);
        call.extra.push(("platform", platform::describe(properties)));
        let settings = platform::choose(&session.snapshot.settings.pools, session.tenant(), properties)?;
        let pool = self.pools.open(settings);
        call.extra.push(("worker", pool.worker.clone()));
        let timeout = Task::timeout(&action, settings)?;
        let runner = self.pools.runner(&pool).await?;
        if let Runner::BuiltIn(built_in) = &runner {
            writer.compute(command_digest.size as usize, move || Task::new(command, timeout).map(drop)).await?;
            holdings.staged_tree = built_in.staged(&writer, root);
        }
        if holdings.staged_tree.is_none() {
            holdings.pins.push(inputs::check_and_pin(&writer, root, &mut meter).await?);
        }

        let is_cacheable = !action.do_not_cache;
        let operation = self.new_operation(&session, digest)?;
        let join_queue = || pool.queue.join(session.tenant(), session.record.weight, priority);
        match self.operations.begin(operation.clone(), is_cacheable, priority, join_queue)? {
            Begun::Joined(running) => Ok(running),
            Begun::Queued(turn) => {
                let work = Work { runner, command: command_digest, root, timeout, is_cacheable, target: call.target() };
                let job = Job::new(writer, pool, work, operation.clone(), holdings);
                self.node.runtime.spawn(job.run(turn, self.operations.clone(), self.cut_off.clone()));
                Ok(operation)
            }
        }
    }

    fn new_operation(&self, session: &Session, action: Digest) -> Result<Arc<Operation>, Refusal> {
        let id =
            self.ids.for_operation().ok_or_else(|| Refusal::unavailable("the cell has no id left for an operation"))?;
        let cell = session.snapshot.cells.get(&self.node.id);
        let prefix = cell.and_then(|cell| cell.id_prefix()).unwrap_or_default();
        let tenant = session.tenant();
        Ok(Operation::new(format!("{tenant}/operations/{prefix}{id}"), tenant.clone(), action))
    }

    /// Follows the configuration, and lets go of what nobody wants any more.
    pub async fn keep_tidy(self: Arc<Self>) {
        loop {
            let snapshot = self.node.snapshots.load();
            self.operations.tidy(|tenant| {
                let record = snapshot.tenants.get(tenant).ok_or_else(|| Refusal::denied("the instance is gone"))?;
                record.permits(Rpc::Execute, Rpc::Execute.needs(), Timestamp::now())
            });
            self.pools.tidy(&snapshot).await;
            tokio::time::sleep(TIDY_EVERY).await;
        }
    }
}

/// Buck2 never executes an action again, so those that end soon are let finish.
async fn cut_off_after_stop(node: Node, cut_off: Shutdown) {
    node.stopping.cancelled().await;
    // Routers hold new calls meanwhile, and half of their hold is left for starting again.
    tokio::time::sleep(FINISH_WITHIN.min(node.snapshots.load().limits().restart_hold / 2)).await;
    cut_off.cancel();
}

/// The name of the worker that made a result, as far as an audit record holds it.
async fn worker_of(cache: &Cache, mut result: Parts<ActionResult>) -> Result<String, Refusal> {
    while let Some(part) = result.next(cache).await? {
        if let Some(metadata) = part.execution_metadata {
            return Ok(metadata.worker.chars().take(MAX_WORKER_CHARS).collect());
        }
    }
    Ok(String::new())
}
