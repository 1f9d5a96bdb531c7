//! Reads a gRPC call as far as its instance name.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::BytesMut;
use cellgate_model::{Limits, Rpc, Snapshot};
use cellgate_net::grpc;
use cellgate_proto::{
    Refusal,
    resource::{self, MAX_NAME_BYTES},
    scan::Scanner,
};
use http::request::Parts;

use super::Target;
use crate::{auth::Caller, request_body::RequestBody};

/// For all callers with a valid credential together, in messages of the largest size.
const MESSAGES_OF_KNOWN_CALLERS: u64 = 16;
/// A message about an operation holds a name and nothing else.
const OPERATION_MESSAGE_BYTES: usize = 2 * MAX_NAME_BYTES;

/// Bounds the bytes of first messages whose name has not come yet. Unauthenticated callers have an allowance of their
/// own, so they cannot use up that of real clients.
#[derive(Default)]
pub struct Extractor {
    held_by_known: AtomicU64,
    held_by_unauthenticated: AtomicU64,
}

/// One call's part of an allowance.
struct Hold<'a> {
    total: &'a AtomicU64,
    allowance: u64,
    own: u64,
}

impl Hold<'_> {
    fn grow_to(&mut self, bytes: u64) -> Result<(), Refusal> {
        let growth = bytes - self.own;
        self.own = bytes;
        if self.total.fetch_add(growth, Relaxed) + growth <= self.allowance {
            return Ok(());
        }
        Err(Refusal::exhausted("too many first messages are under way that have not named their instance yet"))
    }
}

impl Drop for Hold<'_> {
    fn drop(&mut self) {
        if self.own > 0 {
            self.total.fetch_sub(self.own, Relaxed);
        }
    }
}

impl Extractor {
    /// What it reads is left in `body`, to be sent on.
    pub async fn of_grpc(
        &self,
        rpc: Rpc,
        head: &Parts,
        body: &mut RequestBody,
        caller: Option<&Caller>,
        snapshot: &Snapshot,
    ) -> Result<Target, Refusal> {
        let is_gzip = grpc::uses_gzip(&head.headers)?;
        let hold = self.hold_for(caller, snapshot.limits());
        let max_bytes =
            if rpc.names_operation() { OPERATION_MESSAGE_BYTES } else { snapshot.limits().max_message_len() };
        let interpret = |name: &str| match rpc.names_operation() {
            true => of_operation(rpc, name, snapshot),
            false => Ok(Target::new(rpc, rpc.instance_in(name)?.into())),
        };
        match first_name(Scanner::new(is_gzip, max_bytes), body, hold, interpret).await {
            Err(refusal) if rpc.names_operation() && refusal.is_too_large() => {
                Err(Refusal::invalid("this is too long for the name of an operation"))
            }
            outcome => outcome,
        }
    }

    fn hold_for(&self, caller: Option<&Caller>, limits: &Limits) -> Hold<'_> {
        if caller.is_some_and(Caller::covers_any_tenant) {
            Hold { total: &self.held_by_known, allowance: MESSAGES_OF_KNOWN_CALLERS * limits.message_bytes, own: 0 }
        } else {
            Hold { total: &self.held_by_unauthenticated, allowance: limits.unauthenticated_bytes, own: 0 }
        }
    }
}

async fn first_name(
    mut scanner: Scanner,
    body: &mut RequestBody,
    mut hold: Hold<'_>,
    interpret: impl Fn(&str) -> Result<Target, Refusal>,
) -> Result<Target, Refusal> {
    // Copied, since a frame of one byte would pin the whole buffer that it came in.
    let mut earlier = BytesMut::new();
    while let Some(data) = body.read_ahead().await? {
        if let Some(target) = scanner.first_name(&data, &interpret)? {
            body.put_back([earlier.freeze(), data]);
            return target;
        }
        earlier.extend_from_slice(&data);
        hold.grow_to(earlier.capacity() as u64)?;
    }
    Err(Refusal::invalid("the call holds no whole request message"))
}

/// An operation's name says both its tenant and the cell that began it.
fn of_operation(rpc: Rpc, name: &str, snapshot: &Snapshot) -> Result<Target, Refusal> {
    let malformed = |_| Refusal::invalid("an operation's name has the form INSTANCE/operations/ID");
    let (instance, rest) = resource::split_instance(name).map_err(malformed)?;
    let cell = rest.strip_prefix("operations/").and_then(|id| snapshot.cell_of_id(id));
    Ok(Target { operation_cell: cell.map(|cell| cell.id), ..Target::new(rpc, instance.into()) })
}
