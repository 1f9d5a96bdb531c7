//! Remote execution.
//!
//! Execute checks an action and puts it in a pool's queue. From there a `job` runs it, apart from any call; calls only
//! watch its `Operation`. Operations live in memory: after a restart they are NOT_FOUND, and clients execute again.

mod built_in;
mod executor;
mod inputs;
mod job;
mod operations;
mod pools;
mod wire;

use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use cellgate_exec::{Task, platform};
use cellgate_model::{Outcome, Rpc, TenantName, time};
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
    operations::{Operation, Operations},
    pools::{Pools, Runner},
    wire::Failure,
};
use crate::{
    Cell,
    cache::Cache,
    call::{Call, Reply},
    protocols::action_cache,
};

const TIDY_EVERY: Duration = Duration::from_secs(1);
/// Actions of one tenant that are checked at once. Each has its whole input tree in memory meanwhile.
const CHECKS: usize = 8;

/// What the cell keeps for it between calls.
pub struct State {
    operations: Operations,
    pools: Pools,
    checks: Mutex<HashMap<TenantName, Arc<Semaphore>>>,
}

impl State {
    pub fn new(data_dir: &Path, identity: PathBuf) -> Self {
        Self { operations: Operations::default(), pools: Pools::new(data_dir, identity), checks: Mutex::default() }
    }
}

/// Follows the configuration, and lets go of what nobody wants any more.
pub async fn keep_tidy(cell: Arc<Cell>) {
    loop {
        let snapshot = cell.snapshots.load();
        cell.execution.operations.tidy(|tenant| {
            let record = snapshot.tenants.get(tenant).ok_or_else(|| Refusal::denied("the instance is gone"))?;
            record.permits(Rpc::Execute, Rpc::Execute.needs(), time::now())
        });
        cell.execution.pools.tidy(&cell, &snapshot).await;
        tokio::time::sleep(TIDY_EVERY).await;
    }
}

pub async fn serve(call: &mut Call, mut messages: Messages) -> Result<Reply, Refusal> {
    match call.rpc {
        Rpc::Execute => match execute(call, messages.only().await?).await {
            Ok(operation) => Ok(watch(call, &operation)),
            Err(failure) if failure.missing.is_empty() => Err(failure.refusal),
            Err(failure) => {
                call.entries_outcome = Outcome::Error;
                call.extra.push(("reason", failure.refusal.message.to_string()));
                Ok(Reply::Http(failure.into_answer()))
            }
        },
        Rpc::WaitExecution => {
            let operation = find(call, &messages.only::<WaitExecutionRequest>().await?.name)?;
            Ok(watch(call, &operation))
        }
        Rpc::GetOperation => Ok(Reply::Whole(find(call, &messages.only::<GetOperationRequest>().await?.name)?.frame())),
        _ => {
            let operation = find(call, &messages.only::<CancelOperationRequest>().await?.name)?;
            operation.cancel(Refusal::cancelled("the operation was cancelled"));
            Ok(Reply::message(&Empty {}))
        }
    }
}

fn find(call: &mut Call, name: &str) -> Result<Arc<Operation>, Refusal> {
    let (instance, rest) = resource::split_instance(name)?;
    call.session.check_instance(instance)?;
    let operation = call.session.cell.execution.operations.find(&format!("{}/{rest}", call.session.tenant()));
    let operation = operation.ok_or_else(cellgate_model::access::no_such_operation)?;
    call.digests.push(operation.action.hash);
    call.extra.push(("operation", operation.name.clone()));
    Ok(operation)
}

fn watch(call: &Call, operation: &Operation) -> Reply {
    Reply::Streamed(operation.watch(call.session.cell.stopping.clone()))
}

async fn execute(call: &mut Call, request: ExecuteRequest) -> Result<Arc<Operation>, Failure> {
    let cache = call.cache(&request.instance_name)?;
    let digest =
        Digest::from_reapi(DigestFunction::from_wire(request.digest_function)?, request.action_digest.as_ref())?;
    call.digests.push(digest.hash);
    call.extra.push(("action_digest", digest.to_string()));
    let cached = if request.skip_cache_lookup { None } else { action_cache::lookup(&cache, &digest).await? };
    let operation = match cached {
        Some(result) => {
            let result = ActionResult::decode(result).map_err(Refusal::from)?;
            let worker = result.execution_metadata.as_ref().map(|metadata| &metadata.worker[..]).unwrap_or_default();
            call.extra.extend([("worker", worker.chars().take(200).collect()), ("cached", "true".into())]);
            let operation = Operation::new(&call.session, digest)?;
            let response = ExecuteResponse { result: Some(result), cached_result: true, ..Default::default() };
            call.session.cell.execution.operations.finish(&operation, &response);
            operation
        }
        None => submit(call, cache, digest, request.execution_policy.unwrap_or_default().priority).await?,
    };
    call.extra.push(("operation", operation.name.clone()));
    Ok(operation)
}

async fn submit(call: &mut Call, cache: Cache, digest: Digest, priority: i32) -> Result<Arc<Operation>, Failure> {
    let (session, function) = (cache.session.clone(), digest.hash.function);
    let (cell, state) = (&session.cell, &session.cell.execution);
    let turns =
        state.checks.lock().entry(session.tenant().clone()).or_insert_with(|| Semaphore::new(CHECKS).into()).clone();
    let _checking = turns.acquire().await;
    let action: Action = cache.read_message(&digest).await?;
    let command_digest = Digest::from_reapi(function, action.command_digest.as_ref())?;
    let root = Digest::from_reapi(function, action.input_root_digest.as_ref())?;
    let command: Command = match cache.read_message(&command_digest).await {
        Err(refusal) => return Err(inputs::explain(&cache, refusal, root).await),
        Ok(command) => command,
    };
    let properties = platform::properties(&action, &command);
    call.extra.push(("platform", platform::describe(properties)));
    let settings = platform::choose(&session.snapshot.settings.pools, session.tenant(), properties)?;
    let pool = state.pools.open(cell, settings);
    call.extra.push(("worker", pool.worker.clone()));

    let (timeout, is_cacheable) = (Task::timeout(&action, settings)?, !action.do_not_cache);
    // What is wrong or missing is told now, so that a client can mend it without a turn in the queue.
    let runner = pool.runner(cell).await?;
    let is_staged = match &runner {
        Runner::BuiltIn(built_in) => Task::new(command, timeout).map(|_| built_in.has_staged(&cache, root))?,
        Runner::Executor(_) => false,
    };
    if !is_staged {
        inputs::check(&cache, root).await?;
    }
    let operation = Operation::new(&session, digest)?;
    let job = Job::new(
        cache,
        pool.clone(),
        Work { runner, command: command_digest, root, timeout, is_cacheable },
        call.target(),
    );
    let join = || pool.queue.join(session.tenant(), session.record.weight, priority);
    let (operation, turn) = state.operations.begin(operation, is_cacheable, priority, join)?;
    if let Some(turn) = turn {
        cell.runtime.spawn(job.run(operation.clone(), turn));
    }
    Ok(operation)
}
