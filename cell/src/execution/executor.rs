//! Runs an action on an existing REAPI service, as one of its clients.
//!
//! That service has one cache for all tenants. So each action is sent with a salt of its tenant's and marked as not to
//! be cached, and only after the tenant's own CAS was seen to hold every input.

mod transfer;

use std::{sync::Arc, time::Duration};

use cellgate_exec::precondition;
use cellgate_net::Dialer;
use cellgate_proto::{
    Digest, Refusal,
    google::longrunning::{self, CancelOperationRequest, operation, operations_client::OperationsClient},
    google::protobuf,
    reapi::{
        Action, ExecuteOperationMetadata, ExecuteRequest, ExecuteResponse, WaitExecutionRequest,
        execution_client::ExecutionClient, execution_stage::Value as Stage,
    },
    v1,
};
use prost::Message;
use tokio::{sync::OnceCell, time::Instant};
use tonic::{Code, Status, transport::Channel};

use super::{inputs, operations::Operation};
use crate::{cache::Cache, outsider::Authorization};

const MESSAGE_BYTES: usize = 64 << 20;
const ATTEMPTS: u32 = 5;
const FIRST_PAUSE: Duration = Duration::from_millis(100);
/// The executor keeps an action's timeout. The cell steps in this much later, which allows for inputs and outputs.
const GRACE: Duration = Duration::from_secs(60);

pub struct Executor {
    pool: String,
    channel: Channel,
    authorization: Authorization,
    instance: String,
    /// How long an action may wait in the executor's own queue.
    patience: Duration,
    batch_bytes: OnceCell<u64>,
}

/// An operation at the executor. Dropped before its end, it is cancelled there.
struct Remote {
    executor: Arc<Executor>,
    name: Option<String>,
    timeout: Duration,
    deadline: Instant,
    is_executing: bool,
}

impl Executor {
    pub fn new(pool: &v1::Pool, settings: &v1::Executor) -> anyhow::Result<Self> {
        let credentials = settings.credentials.as_ref();
        Ok(Self {
            pool: pool.name.clone(),
            channel: Dialer::to_outsider(&settings.address.clone().unwrap_or_default(), credentials)?.channel(),
            authorization: Authorization::of(credentials)?,
            instance: settings.instance_name.clone(),
            patience: Duration::from_millis(pool.timeout_millis),
            batch_bytes: OnceCell::new(),
        })
    }

    /// The executor's verdict on the cell must not pass for one on the client, or on the client's blobs.
    fn fault(&self, code: Code, words: &str) -> Refusal {
        let message = format!("the executor of the pool {:?} failed: {words}", self.pool);
        match code {
            Code::Unauthenticated | Code::PermissionDenied | Code::Unimplemented => precondition(message),
            Code::InvalidArgument | Code::FailedPrecondition | Code::ResourceExhausted | Code::DeadlineExceeded => {
                Refusal::new(code, message)
            }
            _ => Refusal::unavailable(message),
        }
    }

    pub async fn run(
        self: &Arc<Self>,
        cache: &Cache,
        action: &Action,
        root: Digest,
        timeout: Duration,
        operation: &Operation,
    ) -> Result<ExecuteResponse, Refusal> {
        let function = root.hash.function;
        let salt = [b"cellgate/", cache.session.tenant().as_str().as_bytes(), b"/", &action.salt].concat();
        let limit = protobuf::Duration { seconds: timeout.as_secs() as i64, nanos: timeout.subsec_nanos() as i32 };
        let salted = Action { salt, do_not_cache: true, timeout: Some(limit), ..action.clone() }.encode_to_vec();
        let request = ExecuteRequest {
            instance_name: self.instance.clone(),
            skip_cache_lookup: true,
            action_digest: Some(function.digest(&salted).to_reapi()),
            digest_function: function.to_wire(),
            ..Default::default()
        };
        let tree = inputs::load(cache, root).await?;
        let mut blobs = tree.file_digests();
        blobs.extend(tree.directory_digests());
        blobs.push(Digest::from_reapi(function, action.command_digest.as_ref())?);
        drop(tree);

        let mut attempt = 0;
        let mut response = loop {
            let tried = async {
                self.send(cache, function, &blobs, &salted).await?;
                Remote::new(self, timeout).follow(&request, operation).await
            };
            attempt += 1;
            match tried.await {
                Err(refusal) if refusal.code == Code::Unavailable && attempt < ATTEMPTS => pause(attempt).await,
                outcome => break outcome?,
            }
        };
        if let Some(result) = &response.result {
            self.bring_outputs(cache, function, result).await?;
        }
        let failed = response.status.take().filter(|status| status.code != Code::Ok as i32);
        let status = failed.map(|status| self.fault(status.code.into(), &status.message).into());
        if status.is_none() && response.result.is_none() {
            return Err(self.fault(Code::Internal, "it gave neither a result nor an error"));
        }
        Ok(ExecuteResponse { result: response.result, status, message: response.message, ..Default::default() })
    }
}

async fn pause(attempt: u32) {
    tokio::time::sleep(FIRST_PAUSE * (1 << attempt)).await;
}

impl Remote {
    fn new(executor: &Arc<Executor>, timeout: Duration) -> Self {
        let deadline = Instant::now() + executor.patience + timeout + GRACE;
        Self { executor: executor.clone(), name: None, timeout, deadline, is_executing: false }
    }

    /// Follows an execution across broken streams. UNAVAILABLE means that it should be begun again.
    async fn follow(mut self, request: &ExecuteRequest, operation: &Operation) -> Result<ExecuteResponse, Refusal> {
        let mut breaks = 0;
        let (code, words, has_details) = loop {
            match self.read_stream(request, operation, &mut breaks).await {
                Ok(response) => match response.status {
                    Some(status) if status.code == Code::FailedPrecondition as i32 && !status.details.is_empty() => {
                        break (Code::FailedPrecondition, status.message, true);
                    }
                    _ => return Ok(response),
                },
                Err(status) => {
                    let is_break = matches!(status.code(), Code::Unavailable | Code::Unknown | Code::Internal);
                    breaks += 1;
                    if !is_break || self.name.is_none() || breaks >= ATTEMPTS {
                        break (status.code(), status.message().into(), !status.details().is_empty());
                    }
                    pause(breaks).await;
                }
            }
        };
        // It has lost an input since it was sent.
        let is_missing = code == Code::FailedPrecondition && has_details;
        Err(self.executor.fault(if is_missing { Code::Unavailable } else { code }, &words))
    }

    async fn read_stream(
        &mut self,
        request: &ExecuteRequest,
        operation: &Operation,
        breaks: &mut u32,
    ) -> Result<ExecuteResponse, Status> {
        let executor = self.executor.clone();
        let mut client = ExecutionClient::new(executor.channel.clone()).max_decoding_message_size(MESSAGE_BYTES);
        let late = |_| Status::deadline_exceeded("it did not end the action within its timeout");
        let opened = async {
            match self.name.clone() {
                None => client.execute(executor.authorization.request(request.clone())).await,
                Some(name) => {
                    client.wait_execution(executor.authorization.request(WaitExecutionRequest { name })).await
                }
            }
        };
        let mut updates = tokio::time::timeout_at(self.deadline, opened).await.map_err(late)??.into_inner();
        while let Some(update) = tokio::time::timeout_at(self.deadline, updates.message()).await.map_err(late)?? {
            let longrunning::Operation { name, metadata, done, result } = update;
            (self.name, *breaks) = ((!done).then_some(name), 0);
            match result {
                Some(operation::Result::Response(packed)) if done => {
                    return ExecuteResponse::decode(&packed.value[..])
                        .map_err(|error| Status::internal(error.to_string()));
                }
                Some(operation::Result::Error(status)) if done => {
                    return Err(Status::new(status.code.into(), status.message));
                }
                _ => {}
            }
            let metadata = metadata.and_then(|packed| ExecuteOperationMetadata::decode(&packed.value[..]).ok());
            if !self.is_executing && metadata.is_some_and(|metadata| metadata.stage() == Stage::Executing) {
                (self.is_executing, self.deadline) = (true, Instant::now() + self.timeout + GRACE);
                operation.enter(Stage::Executing);
            }
        }
        Err(Status::unavailable("its stream ended before the action did"))
    }
}

impl Drop for Remote {
    fn drop(&mut self) {
        let (Some(name), Ok(runtime)) = (self.name.take(), tokio::runtime::Handle::try_current()) else { return };
        let mut client = OperationsClient::new(self.executor.channel.clone());
        let request = self.executor.authorization.request(CancelOperationRequest { name });
        // Not every executor offers this call. Most also end an action whose stream has closed.
        runtime.spawn(async move { drop(tokio::time::timeout(GRACE, client.cancel_operation(request)).await) });
    }
}
