//! Makes answers within their tenant's memory, which each holds until the connection has really sent it.

use std::sync::Arc;

use bytes::Bytes;
use cellgate_cache::{Cache, Reservation};
use cellgate_net::grpc;
use cellgate_proto::Refusal;
use cellgate_store::Reader;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use prost::Message;

use crate::call::{Pieces, Reply};

/// The most that the store gives at a time, and so the most that a stream hands to its connection at a time.
pub const PIECE_BYTES: usize = 256 * 1024;
/// A stream has one piece at hand, and up to two in its connection's buffer.
const STREAM_BYTES: u64 = 3 * PIECE_BYTES as u64;

/// An answer that grows with its request. The request's memory covers it while it waits for its own.
pub async fn message(cache: &Cache, message: impl Message + 'static) -> Result<Reply, Refusal> {
    let memory = cache.memory().answers.reserve(message.encoded_len() as u64).await;
    reserved_message(cache, message, memory).await
}

/// An answer that `memory` was reserved for.
pub async fn reserved_message(
    cache: &Cache,
    message: impl Message + 'static,
    memory: Reservation,
) -> Result<Reply, Refusal> {
    let length = if memory.is_empty() { 0 } else { message.encoded_len() };
    cache.compute(length, move || Ok(memory.attach(grpc::frame(&message)))).await.map(Reply::Whole)
}

/// As `reserved_message`, for one that is encoded already.
pub async fn encoded(cache: &Cache, message: Bytes, memory: Reservation) -> Result<Reply, Refusal> {
    cache.compute(message.len(), move || Ok(memory.attach(grpc::frame_encoded(&message)))).await.map(Reply::Whole)
}

/// Reserves what sending `length` bytes in pieces takes.
///
/// A stream takes it once, for its whole life. If each piece asked anew, the streams that a client has yet to read
/// could starve the one that it is reading.
pub async fn reserve_stream(cache: &Cache, length: u64) -> Reservation {
    cache.memory().answers.reserve(length.min(STREAM_BYTES)).await
}

/// Holds `memory` until the last of the pieces is sent.
pub fn stream(pieces: impl Stream<Item = Result<Bytes, Refusal>> + 'static, memory: Reservation) -> Pieces {
    let memory = Arc::new(memory);
    pieces.map_ok(move |piece| memory.attach_shared(piece)).boxed_local()
}

/// What is left of a reader, after a piece that was taken from it.
pub fn pieces(first: Bytes, reader: Reader) -> impl Stream<Item = Result<Bytes, Refusal>> {
    let rest = stream::try_unfold(reader, async |mut reader| Ok(reader.next().await?.map(|piece| (piece, reader))));
    stream::iter([Ok(first)]).chain(rest)
}
