//! ByteStream

mod parked;
mod write;

use bytes::{BufMut, Bytes};
use cellgate_net::grpc;
use cellgate_proto::{Refusal, google::bytestream::ReadRequest, resource::ResourceName};
use cellgate_store::Encoding;
use futures_util::{TryStreamExt, stream};
use prost::encoding::{WireType, encode_key, encode_varint, encoded_len_varint};
use tonic::Code;

pub use self::{
    parked::Parked,
    write::{query_write_status, write},
};
use crate::{
    answers,
    call::{Call, Reply},
};

/// Up to this size, copying data behind its header costs less than a frame of its own.
const JOIN_BYTES: usize = 64 * 1024;

/// The start of a framed ReadResponse for `data`, with as much of it as `included` says.
fn response_head(data: &[u8], included: bool) -> Bytes {
    let header = 1 + encoded_len_varint(data.len() as u64);
    let mut head = grpc::prefixed(header + data.len(), header + if included { data.len() } else { 0 });
    encode_key(10, WireType::LengthDelimited, &mut head);
    encode_varint(data.len() as u64, &mut head);
    if included {
        head.put_slice(data);
    }
    head.freeze()
}

pub async fn read(call: &mut Call, request: ReadRequest) -> Result<Reply, Refusal> {
    let ResourceName { instance, zstd, digest, .. } = ResourceName::of_read(&request.resource_name)?;
    let cache = call.cache(instance)?;
    call.digests.push(digest.hash);
    let Some(offset) = u64::try_from(request.read_offset).ok().filter(|offset| *offset <= digest.size) else {
        return Err(Refusal::new(Code::OutOfRange, format!("read_offset must be from 0 to the size, {}", digest.size)));
    };
    let end = match request.read_limit {
        0 => digest.size,
        ..0 => return Err(Refusal::invalid("read_limit must not be negative")),
        _ if zstd => return Err(Refusal::invalid("read_limit must be 0 when reading compressed")),
        limit => digest.size.min(offset + limit as u64),
    };
    let memory = answers::reserve_stream(&cache, end - offset).await;
    let mut reader = cache.open_blob(&digest, offset..end, Encoding::zstd_if(zstd)).await?;
    let first = reader.next().await?.unwrap_or_default();
    call.bytes = end - offset;
    if reader.is_done() && first.len() <= JOIN_BYTES {
        return Ok(Reply::Whole(memory.attach(response_head(&first, true))));
    }
    let framed =
        answers::pieces(first, reader).map_ok(|piece| stream::iter([Ok(response_head(&piece, false)), Ok(piece)]));
    Ok(Reply::Streamed(answers::stream(framed.try_flatten(), memory)))
}
