//! One operation, and the streams that watch it.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use bytes::Bytes;
use cellgate_model::TenantName;
use cellgate_net::{grpc, shutdown::Shutdown};
use cellgate_proto::{
    Digest, Refusal,
    google::longrunning::{self, operation},
    reapi::{ExecuteOperationMetadata, execution_stage::Value as Stage},
};
use futures_util::{StreamExt, stream};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::wire;
use crate::call::Pieces;

/// Proxies and load balancers end a stream that is silent for a minute.
const REPEAT_EVERY: Duration = Duration::from_secs(15);

#[derive(Clone)]
struct State {
    stage: Stage,
    /// The Operation message, as a gRPC frame.
    frame: Bytes,
}

/// One execution of an action, as its clients see it.
pub struct Operation {
    pub name: String,
    pub tenant: TenantName,
    pub action: Digest,
    state: watch::Sender<State>,
    cancelled: CancellationToken,
    why_cancelled: OnceLock<Refusal>,
}

impl Operation {
    pub fn new(name: String, tenant: TenantName, action: Digest) -> Arc<Self> {
        let operation = Self {
            name,
            tenant,
            action,
            state: watch::Sender::new(State { stage: Stage::Unknown, frame: Bytes::new() }),
            cancelled: CancellationToken::new(),
            why_cancelled: OnceLock::new(),
        };
        operation.enter(Stage::Queued);
        Arc::new(operation)
    }

    pub fn enter(&self, stage: Stage) {
        if self.state.borrow().stage != stage {
            self.state.send_replace(State { stage, frame: self.frame_for(stage, None) });
        }
    }

    /// The message that ends it, given an encoded ExecuteResponse.
    pub fn last_frame(&self, response: Vec<u8>) -> Bytes {
        self.frame_for(Stage::Completed, Some(response))
    }

    pub fn complete(&self, last_frame: Bytes) {
        self.state.send_replace(State { stage: Stage::Completed, frame: last_frame });
    }

    pub fn is_complete(&self) -> bool {
        self.state.borrow().stage == Stage::Completed
    }

    fn frame_for(&self, stage: Stage, response: Option<Vec<u8>>) -> Bytes {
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
        grpc::frame(&message)
    }

    /// Its present state, as a gRPC frame.
    pub fn frame(&self) -> Bytes {
        self.state.borrow().frame.clone()
    }

    /// Its present state and each later one. If it is cut off first, UNAVAILABLE makes the client come back.
    pub fn watch(&self, cut_off: Shutdown) -> Pieces {
        let mut states = self.state.subscribe();
        states.mark_changed();
        let next = async |watching: Option<(watch::Receiver<State>, Shutdown)>| {
            let (mut states, cut_off) = watching?;
            tokio::select! {
                biased;
                Ok(()) = states.changed() => {}
                () = cut_off.cancelled() => {
                    return Some((Err(Refusal::unavailable("the cell is restarting: execute the action again")), None));
                }
                () = tokio::time::sleep(REPEAT_EVERY) => {}
            }
            let State { stage, frame } = states.borrow_and_update().clone();
            let goes_on = stage != Stage::Completed;
            Some((Ok(frame), goes_on.then_some((states, cut_off))))
        };
        stream::unfold(Some((states, cut_off)), next).boxed_local()
    }

    pub fn is_watched(&self) -> bool {
        self.state.receiver_count() > 0
    }

    pub fn cancel(&self, why: Refusal) {
        self.why_cancelled.get_or_init(|| why);
        self.cancelled.cancel();
    }

    pub fn is_cancelled(&self) -> bool {
        self.cancelled.is_cancelled()
    }

    /// Resolves once it is cancelled, and says why.
    pub async fn cancelled(&self) -> Refusal {
        self.cancelled.cancelled().await;
        self.why_cancelled.get().cloned().unwrap_or_else(|| Refusal::cancelled(""))
    }
}
