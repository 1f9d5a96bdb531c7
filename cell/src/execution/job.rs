//! One action, from its place in the queue to its result.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use cellgate_exec::{Task, Turn};
use cellgate_proto::{
    Digest, DigestFunction, Refusal,
    google::protobuf::Timestamp,
    reapi::{ActionResult, ExecuteResponse},
};
use cellgate_store::{Key, Kind, Origin};
use metrics::Label;
use prost::Message;
use tonic::Code;

use super::{
    inputs,
    operations::Operation,
    pools::{Pool, Runner},
    wire::{self, Failure},
};
use crate::{cache::Cache, tenants::OpenWrite};

/// Only digests, so that a queued action takes little memory however long its command.
pub struct Work {
    pub runner: Runner,
    pub command: Digest,
    pub root: Digest,
    pub timeout: Duration,
    pub is_cacheable: bool,
}

pub struct Job {
    /// That of the client which asked first. The cell writes the result, whatever that client's rights.
    cache: Cache,
    pool: Arc<Pool>,
    work: Work,
    target: String,
    queued: (Instant, Option<Timestamp>),
    /// Keeps a move from ending while this may still write.
    _open_write: OpenWrite,
}

fn code_of(response: &ExecuteResponse) -> Code {
    response.status.as_ref().map_or(Code::Ok, |status| status.code.into())
}

impl Job {
    pub fn new(cache: Cache, pool: Arc<Pool>, work: Work, target: String) -> Self {
        let (queued, _open_write) = ((Instant::now(), wire::now()), cache.session.state.open_write());
        Self { cache, pool, work, target, queued, _open_write }
    }

    pub async fn run(self, operation: Arc<Operation>, turn: Turn) {
        let (session, mut labels) = (&self.cache.session, self.pool.labels_for(self.cache.session.tenant()));
        let outcome = tokio::select! {
            biased;
            () = session.cell.stopping.cancelled() => return,
            why = operation.cancelled() => Err(why.into()),
            outcome = self.perform(&operation, turn) => outcome,
        };
        // Those who joined with a key of their own should ask again.
        let revoked = || Failure::from(Refusal::unavailable("the credential that began this action was revoked"));
        let outcome = outcome.map_err(|failure| if session.recheck().is_err() { revoked() } else { failure });
        let response = outcome.unwrap_or_else(Failure::into_response);
        let result = match (code_of(&response), response.result.as_ref().map(|result| result.exit_code)) {
            (Code::Ok, Some(0)) => "ok",
            (Code::Ok, _) => "failed",
            (Code::DeadlineExceeded, _) => "timed_out",
            (Code::Cancelled, _) => "cancelled",
            _ => "error",
        };
        labels.push(Label::new("result", result));
        metrics::counter!("cellgate_execution_actions_total", labels).increment(1);
        session.cell.execution.operations.finish(&operation, &response);
    }

    async fn perform(&self, operation: &Operation, turn: Turn) -> Result<ExecuteResponse, Failure> {
        let (cache, slot) = (&self.cache, turn.wait().await?);
        metrics::histogram!("cellgate_execution_wait_seconds", self.pool.labels_for(cache.session.tenant()))
            .record(self.queued.0.elapsed());
        cache.session.recheck()?;
        let started = wire::now();
        let mut response = match self.start(operation).await {
            Ok(response) => response,
            Err(refusal) => return Err(inputs::explain(cache, refusal, self.work.root).await),
        };
        let is_ok = code_of(&response) == Code::Ok;
        if let Some(result) = &mut response.result {
            let metadata = result.execution_metadata.get_or_insert_default();
            metadata.worker = match &metadata.worker[..] {
                "" => self.pool.worker.clone(),
                theirs => format!("{}/{theirs}", self.pool.worker),
            };
            metadata.queued_timestamp = self.queued.1;
            metadata.worker_start_timestamp = metadata.worker_start_timestamp.or(started);
            metadata.worker_completed_timestamp = metadata.worker_completed_timestamp.or_else(wire::now);
            drop(slot);
            if is_ok && result.exit_code == 0 && self.work.is_cacheable {
                self.remember(operation.action, result).await?;
            }
        }
        Ok(response)
    }

    async fn start(&self, operation: &Operation) -> Result<ExecuteResponse, Refusal> {
        let (cache, Work { runner, command, root, timeout, .. }) = (&self.cache, &self.work);
        match runner {
            Runner::BuiltIn(built_in) => {
                let task = Task::new(cache.read_message(command).await?, *timeout)?;
                built_in.run(cache, &task, *root, operation).await
            }
            Runner::Executor(executor) => {
                executor.run(cache, &cache.read_message(&operation.action).await?, *root, *timeout, operation).await
            }
        }
    }

    async fn remember(&self, action: Digest, result: &ActionResult) -> Result<(), Refusal> {
        let staged = self.cache.stage(DigestFunction::Sha256, result.encode_to_vec().into()).await?;
        let origin = Origin { target: self.target.clone(), opaque: false };
        self.cache.put_value(Key { kind: Kind::Result, hash: action.hash }, staged, origin).await
    }
}
