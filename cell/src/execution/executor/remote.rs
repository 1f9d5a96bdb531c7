//! Follows one operation at an executor, across broken streams.

use std::time::Duration;

use cellgate_client::MAX_MESSAGE_BYTES;
use cellgate_net::backoff::Backoff;
use cellgate_proto::{
    Refusal,
    google::{
        longrunning::{self, CancelOperationRequest, operation, operations_client::OperationsClient},
        protobuf::Any,
    },
    reapi::{
        ExecuteOperationMetadata, ExecuteRequest, ExecuteResponse, WaitExecutionRequest,
        execution_client::ExecutionClient, execution_stage::Value as Stage,
    },
};
use prost::Message;
use tokio::time::{Instant, timeout_at};
use tonic::{Code, Status};

use super::{ATTEMPTS, Executor, FIRST_PAUSE, MAX_PAUSE};
use crate::execution::operation::Operation;

/// The executor keeps an action's timeout. The cell steps in this much later, which allows for inputs and outputs.
const GRACE: Duration = Duration::from_secs(60);

/// An operation at the executor. Dropped before its end, it is cancelled there.
pub struct Remote<'a> {
    executor: &'a Executor,
    /// Known from the first update until the last.
    name: Option<String>,
    timeout: Duration,
    deadline: Instant,
    is_executing: bool,
    /// Streams that have broken since the last update.
    breaks: u32,
    backoff: Backoff,
}

impl<'a> Remote<'a> {
    pub fn new(executor: &'a Executor, timeout: Duration) -> Self {
        Self {
            executor,
            name: None,
            timeout,
            deadline: Instant::now() + executor.queue_timeout + timeout + GRACE,
            is_executing: false,
            breaks: 0,
            backoff: Backoff::new(FIRST_PAUSE, MAX_PAUSE),
        }
    }

    /// UNAVAILABLE means that the action should be begun again.
    pub async fn follow(mut self, request: &ExecuteRequest, operation: &Operation) -> Result<ExecuteResponse, Refusal> {
        loop {
            let status = match self.read_stream(request, operation).await {
                Ok(response) => return self.check_inputs(response),
                Err(status) => status,
            };
            self.breaks += 1;
            let is_break = matches!(status.code(), Code::Unavailable | Code::Unknown | Code::Internal);
            if is_break && self.name.is_some() && self.breaks < ATTEMPTS {
                self.backoff.pause().await;
                continue;
            }
            let lost_an_input = status.code() == Code::FailedPrecondition && !status.details().is_empty();
            let code = if lost_an_input { Code::Unavailable } else { status.code() };
            return Err(self.executor.fault(code, status.message()));
        }
    }

    /// An executor that has lost an input since it was sent names it in the details of FAILED_PRECONDITION.
    fn check_inputs(&self, response: ExecuteResponse) -> Result<ExecuteResponse, Refusal> {
        match &response.status {
            Some(status) if status.code == Code::FailedPrecondition as i32 && !status.details.is_empty() => {
                Err(self.executor.fault(Code::Unavailable, &status.message))
            }
            _ => Ok(response),
        }
    }

    async fn read_stream(
        &mut self,
        request: &ExecuteRequest,
        operation: &Operation,
    ) -> Result<ExecuteResponse, Status> {
        let mut client =
            ExecutionClient::new(self.executor.client.connection()).max_decoding_message_size(MAX_MESSAGE_BYTES);
        let late = |_| Status::deadline_exceeded("it did not end the action within its timeout");
        let opened = match self.name.clone() {
            None => timeout_at(self.deadline, client.execute(request.clone())).await,
            Some(name) => timeout_at(self.deadline, client.wait_execution(WaitExecutionRequest { name })).await,
        };
        let mut updates = opened.map_err(late)??.into_inner();
        while let Some(update) = timeout_at(self.deadline, updates.message()).await.map_err(late)?? {
            let longrunning::Operation { name, metadata, done, result } = update;
            self.name = (!done).then_some(name);
            self.breaks = 0;
            self.backoff.reset();
            match result.filter(|_| done) {
                Some(operation::Result::Response(packed)) => {
                    let response = ExecuteResponse::decode(&packed.value[..]);
                    return response.map_err(|error| Status::internal(error.to_string()));
                }
                Some(operation::Result::Error(status)) => return Err(Status::new(status.code.into(), status.message)),
                None => {}
            }
            if !self.is_executing && stage_of(metadata) == Some(Stage::Executing) {
                self.is_executing = true;
                self.deadline = Instant::now() + self.timeout + GRACE;
                operation.enter(Stage::Executing);
            }
        }
        Err(Status::unavailable("its stream ended before the action did"))
    }
}

fn stage_of(metadata: Option<Any>) -> Option<Stage> {
    Some(ExecuteOperationMetadata::decode(&metadata?.value[..]).ok()?.stage())
}

impl Drop for Remote<'_> {
    fn drop(&mut self) {
        let Some(name) = self.name.take() else { return };
        let Ok(runtime) = tokio::runtime::Handle::try_current() else { return };
        let mut client = OperationsClient::new(self.executor.client.connection());
        runtime.spawn(async move {
            // Not every executor offers this call. Most also end an action whose stream has closed.
            let _ = tokio::time::timeout(GRACE, client.cancel_operation(CancelOperationRequest { name })).await;
        });
    }
}
