//! The messages of a streamed write.

use std::pin::pin;

use bytes::Bytes;
use cellgate_proto::{Digest, google::bytestream::WriteRequest, resource::ResourceName};
use futures_util::{Stream, TryStreamExt};
use tokio::sync::mpsc;

/// Sends `pieces` as the messages of one Write. It stops early, and without an error, if the call has ended.
pub async fn feed<E>(
    instance: &str,
    digest: Digest,
    pieces: impl Stream<Item = Result<Bytes, E>>,
    messages: mpsc::Sender<WriteRequest>,
) -> Result<(), E> {
    let id = random_uuid();
    let mut name = ResourceName { instance, upload: Some(&id), zstd: false, digest }.to_string();
    let mut pieces = pin!(pieces);
    let mut offset = 0;
    loop {
        // Content that ends early still finishes the write, so that the server refuses it by its digest.
        let piece = pieces.try_next().await?;
        let has_ended = piece.is_none();
        let data = piece.unwrap_or_default();
        let end = offset + data.len() as u64;
        let finish_write = has_ended || end >= digest.size;
        // Only the first message carries the name.
        let resource_name = std::mem::take(&mut name);
        let message = WriteRequest { resource_name, write_offset: offset as i64, finish_write, data: data.into() };
        if messages.send(message).await.is_err() || finish_write {
            return Ok(());
        }
        offset = end;
    }
}

/// The spec asks for a version 4 UUID as an upload's id.
fn random_uuid() -> String {
    let mut bytes = [0; 15];
    getrandom::fill(&mut bytes).expect("the operating system provides randomness");
    let hex = const_hex::encode(bytes);
    format!("{}-{}-4{}-a{}-{}", &hex[..8], &hex[8..12], &hex[12..15], &hex[15..18], &hex[18..])
}
