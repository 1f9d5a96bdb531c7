//! Remote execution.
//!
//! Execute checks an action and puts it in a pool's queue. From there a `job` runs it, apart from any call; calls only
//! watch its `operation`. Operations live in memory: after a restart they are NOT_FOUND, and clients execute again.

mod built_in;
mod executor;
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

use bytes::Bytes;
use cellgate_cache::{Session, Writer};
use cellgate_exec::{Task, platform};
use cellgate_model::{Outcome, Rpc, TenantName, Timestamp, access};
use cellgate_net::grpc::Messages;
use cellgate_proto::{
    Digest, DigestFunction, Refusal,
    google::{
        longrunning::{CancelOperationRequest, GetOperationRequest},
        protobuf::Empty,
    },
    reapi::{Action, ActionResult, Command, ExecuteRequest, ExecuteResponse, WaitExecutionRequest},
    resource,
};
use foldhash::HashMap;
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::Semaphore;

use self::{
    job::{Job, Work},
    operation::Operation,
    operations::{Begun, Operations},
    pools::{Pools, Runner},
    wire::Failure,
};
use crate::{
    call::{Call, Reply},
    ids::Ids,
    node::Node,
};

const TIDY_EVERY: Duration = Duration::from_secs(1);
/// Actions of one tenant that are checked at once. Each has its whole input tree in memory meanwhile.
const CHECKS_PER_TENANT: usize = 8;
/// Of a worker's name in an audit record.
const MAX_WORKER_CHARS: usize = 200;

/// The Execution and Operations services.
pub struct Execution {
    node: Node,
    ids: Arc<Ids>,
    operations: Arc<Operations>,
    pools: Pools,
    checks: Mutex<HashMap<TenantName, Arc<Semaphore>>>,
}

impl Execution {
    /// No action may see `data_dir` or `identity`.
    pub fn new(node: Node, ids: Arc<Ids>, data_dir: &Path, identity: PathBuf) -> Self {
        let pools = Pools::new(node.clone(), data_dir, identity);
        Self { node, ids, operations: Arc::default(), pools, checks: Mutex::default() }
    }

    pub async fn serve(&self, call: &mut Call, mut messages: Messages) -> Result<Reply, Refusal> {
        match call.rpc {
            Rpc::Execute => match self.execute(call, messages.only().await?).await {
                Ok(operation) => Ok(self.watch(&operation)),
                Err(failure) if failure.missing.is_empty() => Err(failure.refusal),
                Err(failure) => {
                    call.entries_outcome = Outcome::Error;
                    call.extra.push(("reason", failure.refusal.message.to_string()));
                    Ok(Reply::Http(failure.into_answer()))
                }
            },
            Rpc::WaitExecution => {
                let request: WaitExecutionRequest = messages.only().await?;
                Ok(self.watch(&*self.find(call, &request.name)?))
            }
            Rpc::GetOperation => {
                let request: GetOperationRequest = messages.only().await?;
                Ok(Reply::Whole(self.find(call, &request.name)?.frame()))
            }
            Rpc::CancelOperation => {
                let request: CancelOperationRequest = messages.only().await?;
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
        Reply::Streamed(operation.watch(self.node.stopping.clone()))
    }

    async fn execute(&self, call: &mut Call, request: ExecuteRequest) -> Result<Arc<Operation>, Failure> {
        let writer = call.writer(&request.instance_name)?;
        let function = DigestFunction::from_wire(request.digest_function)?;
        let action = Digest::from_reapi(function, request.action_digest.as_ref())?;
        call.digests.push(action.hash);
        call.extra.push(("action_digest", action.to_string()));
        let cached = if request.skip_cache_lookup { None } else { writer.action_result(&action).await? };
        let operation = match cached {
            Some(result) => self.answer_from_cache(call, action, result)?,
            None => self.submit(call, writer, action, request.execution_policy.unwrap_or_default().priority).await?,
        };
        call.extra.push(("operation", operation.name.clone()));
        Ok(operation)
    }

    fn answer_from_cache(&self, call: &mut Call, action: Digest, result: Bytes) -> Result<Arc<Operation>, Refusal> {
        let result = ActionResult::decode(result)?;
        let worker = result.execution_metadata.as_ref().map(|metadata| metadata.worker.as_str()).unwrap_or_default();
        call.extra.push(("worker", worker.chars().take(MAX_WORKER_CHARS).collect()));
        call.extra.push(("cached", "true".into()));
        let operation = self.new_operation(call.session(), action)?;
        let response = ExecuteResponse { result: Some(result), cached_result: true, ..Default::default() };
        self.operations.finish(&operation, &response);
        Ok(operation)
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
        let checks = self.checks_of(session.tenant());
        let _checking = checks.acquire().await;
        let action: Action = writer.read_message(&digest).await?;
        let command_digest = Digest::from_reapi(digest.hash.function, action.command_digest.as_ref())?;
        let root = Digest::from_reapi(digest.hash.function, action.input_root_digest.as_ref())?;
        let command: Command = match writer.read_message(&command_digest).await {
            Ok(command) => command,
            Err(refusal) => return Err(inputs::explain(&writer, refusal, root).await),
        };

        let properties = platform::properties(&action, &command);
        call.extra.push(("platform", platform::describe(properties)));
        let settings = platform::choose(&session.snapshot.settings.pools, session.tenant(), properties)?;
        let pool = self.pools.open(settings);
        call.extra.push(("worker", pool.worker.clone()));
        let timeout = Task::timeout(&action, settings)?;
        let runner = self.pools.runner(&pool).await?;
        let is_staged = match &runner {
            Runner::BuiltIn(built_in) => {
                Task::new(command, timeout)?;
                built_in.has_staged(&writer, root)
            }
            Runner::Executor(_) => false,
        };
        if !is_staged {
            inputs::check(&writer, root).await?;
        }

        let is_cacheable = !action.do_not_cache;
        let operation = self.new_operation(&session, digest)?;
        let join_queue = || pool.queue.join(session.tenant(), session.record.weight, priority);
        match self.operations.begin(operation.clone(), is_cacheable, priority, join_queue)? {
            Begun::Joined(running) => Ok(running),
            Begun::Queued(turn) => {
                let work = Work { runner, command: command_digest, root, timeout, is_cacheable, target: call.target() };
                let job = Job::new(writer, pool, work, operation.clone());
                self.node.runtime.spawn(job.run(turn, self.operations.clone(), self.node.stopping.clone()));
                Ok(operation)
            }
        }
    }

    fn checks_of(&self, tenant: &TenantName) -> Arc<Semaphore> {
        let new = || Arc::new(Semaphore::new(CHECKS_PER_TENANT));
        self.checks.lock().entry(tenant.clone()).or_insert_with(new).clone()
    }

    fn new_operation(&self, session: &Session, action: Digest) -> Result<Arc<Operation>, Refusal> {
        let id = self.ids.next().ok_or_else(|| Refusal::unavailable("the cell has no id left for an operation"))?;
        let cell = session.snapshot.cells.get(&self.node.id);
        let prefix = cell.and_then(|cell| cell.session_prefix.as_deref()).unwrap_or_default();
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
