//! Reads a gRPC call as far as its instance name.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::BytesMut;
use cellgate_fair::{Permit, Pool};
use cellgate_model::{Limits, NameField, Rpc, Snapshot};
use cellgate_net::grpc;
use cellgate_proto::{
    Refusal,
    resource::{self, MAX_NAME_BYTES},
    scan::Scanner,
};
use http::request::Parts;

use super::Target;
use crate::{auth::Caller, request_body::RequestBody};

/// A message about an operation holds a name and nothing else.
const OPERATION_MESSAGE_BYTES: usize = 2 * MAX_NAME_BYTES;

/// Bounds the bytes of first messages whose name has not come yet. Unauthenticated callers have an allowance of their
/// own, so they cannot use up that of real clients.
pub struct Extractor {
    /// A known caller's bytes count for the first tenant that it covers.
    request_memory: Pool,
    held_by_unauthenticated: AtomicU64,
}

/// What one call holds while its name has not come.
struct Hold<'a> {
    extractor: &'a Extractor,
    caller: Option<&'a Caller>,
    limits: &'a Limits,
    permit: Option<Permit>,
    unauthenticated_bytes: u64,
}

impl Hold<'_> {
    /// Says whether there is room.
    fn grow_to(&mut self, bytes: u64) -> bool {
        let Some((tenant, _)) = self.caller.and_then(|caller| caller.coverage.first()) else {
            let growth = bytes - std::mem::replace(&mut self.unauthenticated_bytes, bytes);
            let total = self.extractor.held_by_unauthenticated.fetch_add(growth, Relaxed) + growth;
            return total <= self.limits.unauthenticated_bytes;
        };
        if self.permit.is_none() {
            self.permit = self.extractor.request_memory.share(tenant.as_str()).try_acquire(0);
        }
        self.permit.as_mut().is_some_and(|permit| permit.try_grow(bytes - permit.units()))
    }
}

impl Drop for Hold<'_> {
    fn drop(&mut self) {
        if self.unauthenticated_bytes > 0 {
            self.extractor.held_by_unauthenticated.fetch_sub(self.unauthenticated_bytes, Relaxed);
        }
    }
}

impl Extractor {
    pub fn new(request_memory: Pool) -> Self {
        Self { request_memory, held_by_unauthenticated: 0.into() }
    }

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
        let hold = Hold { extractor: self, caller, limits: snapshot.limits(), permit: None, unauthenticated_bytes: 0 };
        let max_bytes =
            if rpc.names_operation() { OPERATION_MESSAGE_BYTES } else { snapshot.limits().max_message_len() };
        let interpret = |name: &str| match rpc.names_operation() {
            true => of_operation(rpc, name, snapshot),
            false => of_name(rpc, name),
        };
        match first_name(Scanner::new(is_gzip, max_bytes), body, hold, interpret).await {
            Err(refusal) if rpc.names_operation() && refusal.is_too_large() => {
                Err(Refusal::invalid("this is too long for the name of an operation"))
            }
            outcome => outcome,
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
            body.put_back([earlier.freeze(), data], hold.permit.take());
            return target;
        }
        earlier.extend_from_slice(&data);
        if !hold.grow_to(earlier.capacity() as u64) {
            return Err(Refusal::exhausted(
                "too many first messages are under way that have not named their instance yet",
            ));
        }
    }
    Err(Refusal::invalid("the call holds no whole request message"))
}

fn of_name(rpc: Rpc, name: &str) -> Result<Target, Refusal> {
    // A blob's size is the last part of its name, unless a client adds metadata of its own.
    let announced_bytes = match rpc.name_field() {
        NameField::Resource => name.rsplit('/').next().and_then(|size| size.parse().ok()),
        NameField::Instance => None,
    };
    Ok(Target { announced_bytes, ..Target::new(rpc, rpc.instance_in(name)?.into()) })
}

/// An operation's name says both its tenant and the cell that began it.
fn of_operation(rpc: Rpc, name: &str, snapshot: &Snapshot) -> Result<Target, Refusal> {
    let malformed = |_| Refusal::invalid("an operation's name has the form INSTANCE/operations/ID");
    let (instance, rest) = resource::split_instance(name).map_err(malformed)?;
    let cell = rest.strip_prefix("operations/").and_then(|id| snapshot.cell_of_id(id));
    Ok(Target { operation_cell: cell.map(|cell| cell.id), ..Target::new(rpc, instance.into()) })
}
