//! Runs an action on an existing REAPI service, as one of its clients.
//!
//! That service has one cache for all tenants. So each action is sent with a salt of its tenant's and marked as not to
//! be cached, and only after the tenant's own CAS was seen to hold every input.

mod remote;
mod transfer;

use std::{fmt::Display, time::Duration};

use bytes::Bytes;
use cellgate_cache::Writer;
use cellgate_client::{Client, Connection, Credential};
use cellgate_exec::precondition;
use cellgate_model::{Pool, TenantName};
use cellgate_net::{Dialer, backoff::Backoff};
use cellgate_proto::{
    Digest, Refusal,
    google::protobuf,
    reapi::{Action, ExecuteRequest, ExecuteResponse},
};
use cellgate_store::Pinned;
use prost::Message;
use tokio::sync::OnceCell;
use tonic::Code;

use self::remote::Remote;
use super::operation::Operation;

/// How often an action is begun, and how often in a row its stream is opened.
const ATTEMPTS: u32 = 5;
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const MAX_PAUSE: Duration = Duration::from_secs(2);
/// Such a server may not be pinged, so silence is the only sign that it froze.
const SILENCE: Duration = Duration::from_secs(60);

/// A pool's remote execution service.
pub struct Executor {
    pool: String,
    client: Client,
    instance: String,
    /// How long an action may wait in the executor's own queue.
    queue_timeout: Duration,
    batch_bytes: OnceCell<u64>,
}

impl Executor {
    pub fn new(pool: &Pool, settings: &cellgate_model::Executor) -> anyhow::Result<Self> {
        let channel = Dialer::to_outsider(&settings.address, &settings.credentials)?.channel();
        let credential = settings.credentials.authorization.as_deref().map(Credential::from_header).transpose()?;
        Ok(Self {
            pool: pool.name.clone(),
            client: Client::new(Connection::new(channel, credential), &settings.instance_name, SILENCE),
            instance: settings.instance_name.clone(),
            queue_timeout: pool.timeout,
            batch_bytes: OnceCell::new(),
        })
    }

    pub async fn run(
        &self,
        writer: &Writer,
        action: &Action,
        root: Digest,
        timeout: Duration,
        operation: &Operation,
        pins: &mut Vec<Pinned>,
    ) -> Result<ExecuteResponse, Refusal> {
        let function = root.hash.function;
        let salted = salted(action, writer.session().tenant(), timeout);
        let request = ExecuteRequest {
            instance_name: self.instance.clone(),
            skip_cache_lookup: true,
            action_digest: Some(function.digest(&salted).to_reapi()),
            digest_function: function.to_wire(),
            ..Default::default()
        };
        let command = Digest::from_reapi(function, action.command_digest.as_ref())?;

        let mut backoff = Backoff::new(FIRST_PAUSE, MAX_PAUSE);
        let mut attempts = 0;
        let response = loop {
            attempts += 1;
            let attempt = async {
                self.send(writer, root, command, salted.clone()).await?;
                Remote::new(self, timeout).follow(&request, operation).await
            };
            match attempt.await {
                Err(refusal) if refusal.code == Code::Unavailable && attempts < ATTEMPTS => backoff.pause().await,
                outcome => break outcome?,
            }
        };
        if let Some(result) = &response.result {
            self.bring_outputs(writer, function, result, pins).await?;
        }
        let failed = response.status.filter(|status| status.code != Code::Ok as i32);
        let status = failed.map(|status| self.fault(status.code.into(), status.message).into());
        if status.is_none() && response.result.is_none() {
            return Err(self.fault(Code::Internal, "it gave neither a result nor an error"));
        }
        Ok(ExecuteResponse { result: response.result, status, message: response.message, ..Default::default() })
    }

    /// The executor's verdict on the cell must not pass for one on the client, or on the client's blobs.
    fn fault(&self, code: Code, why: impl Display) -> Refusal {
        let message = format!("the executor of the pool {:?} failed: {why}", self.pool);
        match code {
            Code::Unauthenticated | Code::PermissionDenied | Code::Unimplemented => precondition(message),
            Code::InvalidArgument | Code::FailedPrecondition | Code::ResourceExhausted | Code::DeadlineExceeded => {
                Refusal::new(code, message)
            }
            _ => Refusal::unavailable(message),
        }
    }
}

/// The action as the executor gets it, encoded.
fn salted(action: &Action, tenant: &TenantName, timeout: Duration) -> Bytes {
    let salt = [b"cellgate/", tenant.as_str().as_bytes(), b"/", &action.salt].concat();
    let timeout = protobuf::Duration { seconds: timeout.as_secs() as i64, nanos: timeout.subsec_nanos() as i32 };
    Action { salt, do_not_cache: true, timeout: Some(timeout), ..action.clone() }.encode_to_vec().into()
}
