//! Reads a gRPC call as far as its instance name.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::BytesMut;
use cellgate_model::{NameField, Rpc};
use cellgate_net::grpc;
use cellgate_proto::{MIB, Refusal, resource, scan::Scanner, v1::Limits};
use http::request::Parts;

use crate::relay::Upload;

/// For all callers with a valid credential together, in messages of the largest size.
const MESSAGES_OF_KNOWN_CALLERS: u64 = 16;

/// Bytes of first messages whose name has not come yet. Strangers have their own allowance, so they cannot use up
/// that of real clients.
#[derive(Default)]
pub struct Held {
    by_strangers: AtomicU64,
    by_known: AtomicU64,
}

struct Hold<'a> {
    total: &'a AtomicU64,
    own: u64,
}

impl Drop for Hold<'_> {
    fn drop(&mut self) {
        if self.own > 0 {
            self.total.fetch_sub(self.own, Relaxed);
        }
    }
}

pub fn instance_in(rpc: Rpc, name: &str) -> Result<&str, Refusal> {
    match rpc.name_field() {
        NameField::Instance => Ok(name),
        NameField::Resource => Ok(resource::split_instance(name)?.0),
    }
}

/// What it reads is left in `upload`, to be sent on.
pub async fn find_instance(
    held: &Held,
    rpc: Rpc,
    head: &Parts,
    upload: &mut Upload,
    is_known: bool,
    limits: &Limits,
) -> Result<String, Refusal> {
    let mut scanner = Scanner::new(grpc::uses_gzip(&head.headers)?, limits.message_bytes());
    let (total, allowance) = match is_known {
        true => (&held.by_known, MESSAGES_OF_KNOWN_CALLERS * limits.message_mib * MIB),
        false => (&held.by_strangers, limits.unauthenticated_mib * MIB),
    };
    // Copied, since a frame of one byte would pin the whole buffer that it came in.
    let (mut earlier, mut hold) = (BytesMut::new(), Hold { total, own: 0 });
    while let Some(data) = upload.read_ahead().await? {
        if let Some(instance) = scanner.first_name(&data, |name| instance_in(rpc, name).map(String::from))? {
            upload.put_back([earlier.freeze(), data]);
            return instance;
        }
        earlier.extend_from_slice(&data);
        let growth = earlier.capacity() as u64 - hold.own;
        hold.own += growth;
        if total.fetch_add(growth, Relaxed) + growth > allowance {
            return Err(Refusal::exhausted(
                "too many first messages are under way that have not named their instance yet",
            ));
        }
    }
    Err(Refusal::invalid("the call holds no whole request message"))
}
