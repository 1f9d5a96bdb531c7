//! One action, from its place in the queue to its result.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use cellgate_cache::Writer;
use cellgate_exec::{StagedTree, Task, Turn};
use cellgate_net::shutdown::Shutdown;
use cellgate_proto::{
    Digest, Refusal,
    google::protobuf::Timestamp,
    reapi::{ActionResult, ExecuteResponse},
};
use cellgate_store::{Key, Kind, Origin, Pinned};
use metrics::Label;
use prost::Message;
use tonic::Code;

use super::{
    inputs,
    operation::Operation,
    operations::Operations,
    pools::{Pool, Runner},
    wire::{self, Failure},
};

/// What to run. It holds only digests, so that a queued action takes little memory however long its command.
pub struct Work {
    pub runner: Runner,
    pub command: Digest,
    pub root: Digest,
    pub timeout: Duration,
    pub is_cacheable: bool,
    /// The build target that it belongs to.
    pub target: String,
}

/// Keeps what an action needs in the cell until it ends, however full its tenant is.
pub struct Holdings {
    /// Its Action, its Command and its input tree, and later its outputs.
    pub pins: Vec<Pinned>,
    /// Stands in for the input tree if that was staged already.
    pub staged_tree: Option<Arc<StagedTree>>,
}

/// An action that was accepted.
pub struct Job {
    /// That of the client which asked first. The cell writes the result, whatever that client's rights.
    writer: Writer,
    pool: Arc<Pool>,
    work: Work,
    operation: Arc<Operation>,
    holdings: Holdings,
    queued: Instant,
    queued_timestamp: Option<Timestamp>,
}

fn code_of(response: &ExecuteResponse) -> Code {
    response.status.as_ref().map_or(Code::Ok, |status| status.code.into())
}

/// How an action ended, as its metric puts it.
fn result_label(response: &ExecuteResponse) -> &'static str {
    match code_of(response) {
        Code::Ok if response.result.as_ref().is_some_and(|result| result.exit_code == 0) => "ok",
        Code::Ok => "failed",
        Code::DeadlineExceeded => "timed_out",
        Code::Cancelled => "cancelled",
        _ => "error",
    }
}

impl Job {
    pub fn new(writer: Writer, pool: Arc<Pool>, work: Work, operation: Arc<Operation>, holdings: Holdings) -> Self {
        Self { writer, pool, work, operation, holdings, queued: Instant::now(), queued_timestamp: wire::now() }
    }

    pub async fn run(mut self, turn: Turn, operations: Arc<Operations>, cut_off: Shutdown) {
        let operation = self.operation.clone();
        let outcome = tokio::select! {
            biased;
            () = cut_off.cancelled() => return,
            why = operation.cancelled() => Err(why.into()),
            outcome = self.perform(turn) => outcome,
        };
        let response = match outcome {
            Ok(response) => response,
            // Those who joined with a key of their own should ask again.
            Err(_) if self.writer.session().recheck().is_err() => {
                Failure::from(Refusal::unavailable("the credential that began this action was revoked")).into_response()
            }
            Err(failure) => failure.into_response(),
        };
        let mut labels = self.labels();
        labels.push(Label::new("result", result_label(&response)));
        metrics::counter!("cellgate_execution_actions_total", labels).increment(1);
        operations.finish(&operation, operation.last_frame(response.encode_to_vec()));
    }

    fn labels(&self) -> Vec<Label> {
        self.pool.labels_for(&self.operation.tenant)
    }

    async fn perform(&mut self, turn: Turn) -> Result<ExecuteResponse, Failure> {
        let slot = turn.wait().await?;
        metrics::histogram!("cellgate_execution_wait_seconds", self.labels()).record(self.queued.elapsed());
        self.writer.session().recheck()?;
        let started = wire::now();
        // The later steps are boxed, so that an action takes little memory while it is queued.
        let mut response = match Box::pin(self.start()).await {
            Ok(response) => response,
            Err(refusal) => {
                return Err(
                    Box::pin(inputs::explain(&self.writer, refusal, self.work.root, &mut self.writer.meter())).await
                );
            }
        };
        drop(slot);
        let is_ok = code_of(&response) == Code::Ok;
        if let Some(result) = &mut response.result {
            self.complete_metadata(result, started);
            if is_ok && result.exit_code == 0 && self.work.is_cacheable {
                Box::pin(self.remember(result)).await?;
            }
        }
        Ok(response)
    }

    async fn start(&mut self) -> Result<ExecuteResponse, Refusal> {
        let Self { writer, work, operation, holdings, .. } = self;
        match &work.runner {
            Runner::BuiltIn(built_in) => {
                let command = writer.read_message(&work.command, &mut writer.meter()).await?;
                let task = Task::new(command, work.timeout)?;
                built_in.run(writer, &task, work.root, operation, &mut holdings.pins).await
            }
            Runner::Executor(executor) => {
                let action = writer.read_message(&operation.action, &mut writer.meter()).await?;
                executor.run(writer, &action, work.root, work.timeout, operation, &mut holdings.pins).await
            }
        }
    }

    fn complete_metadata(&self, result: &mut ActionResult, started: Option<Timestamp>) {
        let metadata = result.execution_metadata.get_or_insert_default();
        metadata.worker = match metadata.worker.as_str() {
            "" => self.pool.worker.clone(),
            theirs => format!("{}/{theirs}", self.pool.worker),
        };
        metadata.queued_timestamp = self.queued_timestamp;
        metadata.worker_start_timestamp = metadata.worker_start_timestamp.or(started);
        metadata.worker_completed_timestamp = metadata.worker_completed_timestamp.or_else(wire::now);
    }

    async fn remember(&self, result: &ActionResult) -> Result<(), Refusal> {
        let key = Key { kind: Kind::Result, hash: self.operation.action.hash };
        let origin = Origin { target: self.work.target.clone(), opaque: false };
        self.writer.put_value(key, result.encode_to_vec().into(), origin).await
    }
}
