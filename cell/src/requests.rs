//! Reads a call's gRPC messages within its tenant's memory, and decodes large ones off the serving thread.

use std::sync::Arc;

use cellgate_cache::{Cache, FREE_BYTES, Reservation, Session};
use cellgate_model::Rpc;
use cellgate_net::grpc::{self, Messages, Prefix};
use cellgate_proto::Refusal;
use prost::Message;

/// What a handler keeps for each item of a request, such as a digest: its decoded forms, and its part of the answer.
const ITEM_BYTES: u64 = 256;
/// A message with no more fields than this is quick to decode, since its data is not copied.
const FEW_FIELDS: usize = 64;

/// The messages of one call. The memory of each is held until the next is asked for, or this is dropped.
pub struct Requests {
    messages: Messages,
    rpc: Rpc,
    cache: Cache,
    memory: Reservation,
}

impl Requests {
    pub fn new(messages: Messages, rpc: Rpc, session: &Arc<Session>) -> Self {
        Self { messages, rpc, cache: Cache::of(session), memory: Reservation::default() }
    }

    /// The one message of a unary call.
    pub async fn only<M: Message + Default + 'static>(&mut self) -> Result<M, Refusal> {
        let message = self.next().await?.ok_or_else(grpc::no_message)?;
        self.messages.end().await?;
        Ok(message)
    }

    pub async fn next<M: Message + Default + 'static>(&mut self) -> Result<Option<M>, Refusal> {
        self.memory = Reservation::default();
        let Some(prefix) = self.messages.next_prefix().await? else { return Ok(None) };
        if prefix.is_compressed || prefix.length as u64 > FREE_BYTES {
            return Box::pin(self.read_large(prefix)).await.map(Some);
        }
        Ok(Some(M::decode(self.messages.read(prefix).await?)?))
    }

    /// For a call that goes on for long, once it has dropped all but `bytes` of its request.
    pub fn keep_only(&mut self, bytes: u64) {
        self.memory.shrink_to(bytes);
    }

    async fn read_large<M: Message + Default + 'static>(&mut self, prefix: Prefix) -> Result<M, Refusal> {
        let cache = self.cache.clone();
        let allowance = &cache.memory().requests;
        let mut memory = allowance.reserve(usual_memory(self.rpc, prefix.length)).await;
        let mut encoded = self.messages.read_reserved(prefix).await?;
        if prefix.is_compressed {
            let length = grpc::inflated_length(&encoded, self.messages.max_bytes())?;
            allowance.grow(&mut memory, prefix.length as u64 + usual_memory(self.rpc, length)).await;
            // The memory goes with the work, which cannot be stopped if the call is cancelled meanwhile.
            let inflate = move || Ok((grpc::inflate(&encoded, length)?, memory));
            (encoded, memory) = cache.compute(length.max(prefix.length), inflate).await?;
        }
        if self.rpc == Rpc::Write && grpc::count_fields(&encoded, FEW_FIELDS).is_ok() {
            self.memory = memory;
            return Ok(M::decode(encoded)?);
        }

        let length = encoded.len();
        let counted = encoded.clone();
        let fields = cache.compute(length, move || grpc::count_fields(&counted, grpc::MAX_FIELDS)).await?;
        let needed = 2 * length as u64 + fields as u64 * ITEM_BYTES;
        // A request that is larger than the whole pool has its turn already, unless it holds more than it seemed to.
        if needed > usual_memory(self.rpc, length) {
            allowance.grow(&mut memory, needed).await;
        }
        memory.shrink_to(needed);
        let (message, memory) = cache.compute(length, move || Ok((M::decode(encoded)?, memory))).await?;
        self.memory = memory;
        Ok(message)
    }
}

/// What serving a request of `length` bytes usually takes. Asking for it at once spares growing later.
fn usual_memory(rpc: Rpc, length: usize) -> u64 {
    let factor = match rpc {
        Rpc::Write => 1,
        // These are lists of digests, of about 70 bytes each.
        Rpc::FindMissingBlobs | Rpc::BatchReadBlobs | Rpc::SpliceBlob => 6,
        _ => 3,
    };
    factor * length as u64
}
