//! SplitBlob and SpliceBlob.
//!
//! A blob is always stored whole, and its chunks beside it as ordinary blobs. So either can be evicted alone, and a
//! split makes lost chunks again.

use bytes::{Bytes, BytesMut};
use cellgate_cache::{Cache, Value, Writer, spend_turn};
use cellgate_model::{Rights, Timestamp, capabilities::AVERAGE_CHUNK_BYTES};
use cellgate_proto::{
    Digest, DigestFunction, Refusal,
    reapi::{self, SpliceBlobRequest, SpliceBlobResponse, SplitBlobRequest, SplitBlobResponse, chunking_function},
};
use cellgate_store::{Encoding, Key, Kind, Origin, Touch};
use fastcdc::v2020::{FastCDC, Normalization};
use prost::Message;

use super::check_count;
use crate::{
    answers,
    call::{Call, Reply},
};

const MAX_CHUNK_BYTES: usize = AVERAGE_CHUNK_BYTES * 4;

/// The length of the first chunk of `data`, with the parameters that the spec fixes.
fn first_cut(data: &[u8]) -> usize {
    let mut chunks =
        FastCDC::with_level(data, AVERAGE_CHUNK_BYTES / 4, AVERAGE_CHUNK_BYTES, MAX_CHUNK_BYTES, Normalization::Level2);
    chunks.next().map_or(data.len(), |chunk| chunk.length)
}

fn layout_key(blob: &Digest) -> Key {
    Key { kind: Kind::Layout, hash: blob.hash }
}

fn parse_chunks(function: DigestFunction, chunks: &[reapi::Digest]) -> Result<Vec<Digest>, Refusal> {
    check_count(chunks.len())?;
    chunks.iter().map(|chunk| Digest::from_reapi(function, Some(chunk))).collect()
}

/// A layout is stored as the answer to SplitBlob, which this gives.
async fn save_layout(
    writer: &Writer,
    blob: &Digest,
    chunks: Vec<Digest>,
    chunking_function: i32,
) -> Result<Bytes, Refusal> {
    let bytes = size_of_val(&chunks[..]);
    let encode = move || {
        let chunk_digests = chunks.iter().map(Digest::to_reapi).collect();
        Ok(Bytes::from(SplitBlobResponse { chunk_digests, chunking_function }.encode_to_vec()))
    };
    let layout = writer.compute(bytes, encode).await?;
    writer.put_value(layout_key(blob), layout.clone(), Origin::default()).await?;
    Ok(layout)
}

/// A stored layout whose chunks are all present.
async fn known_layout(cache: &Cache, blob: &Digest) -> Result<Option<Value>, Refusal> {
    let Some(found) = cache.find_one(layout_key(blob).into(), Touch::Use).await? else { return Ok(None) };
    let Some(layout) = cache.read_value(&found).await? else { return Ok(None) };
    let bytes = layout.bytes.clone();
    let function = blob.hash.function;
    let parse = move || parse_chunks(function, &SplitBlobResponse::decode(bytes)?.chunk_digests);
    let chunks = cache.compute(layout.bytes.len(), parse).await?;
    Ok(cache.has_all(&chunks, Touch::Lease).await?.then_some(layout))
}

pub async fn split(call: &mut Call, request: SplitBlobRequest) -> Result<Reply, Refusal> {
    let writer = call.writer(&request.instance_name)?;
    let blob = Digest::from_reapi(DigestFunction::from_wire(request.digest_function)?, request.blob_digest.as_ref())?;
    call.digests.push(blob.hash);
    if !writer.has_all(&[blob], Touch::Lease).await? {
        return Err(Refusal::absent(&blob));
    }
    if let Some(layout) = known_layout(&writer, &blob).await? {
        return answers::encoded(&writer, layout.bytes, layout.memory).await;
    }
    // Chunks take room in the budget, so a caller that may not write makes none.
    let session = call.session();
    if !session.record.narrow(session.token.rights(), Timestamp::now()).has_any(Rights::WRITE_BLOBS) {
        return Err(Refusal::not_found(
            "the blob has no chunks, and only a caller that may write makes them: read it whole",
        ));
    }
    let chunks = store_chunks(&writer, &blob).await?;
    let layout = save_layout(&writer, &blob, chunks, chunking_function::Value::FastCdc2020.into()).await?;
    let memory = writer.memory().answers.reserve(layout.len() as u64).await;
    answers::encoded(&writer, layout, memory).await
}

async fn store_chunks(writer: &Writer, blob: &Digest) -> Result<Vec<Digest>, Refusal> {
    // The window, and the one before it while its last chunk is stored.
    let _memory = writer.memory().answers.reserve(blob.size.min(3 * MAX_CHUNK_BYTES as u64)).await;
    let mut reader = writer.open_blob(blob, 0..blob.size, Encoding::Plain).await?;
    let mut window = BytesMut::new();
    let mut chunks = Vec::new();
    loop {
        while window.len() < MAX_CHUNK_BYTES
            && let Some(piece) = reader.next().await?
        {
            window.extend_from_slice(&piece);
        }
        if window.is_empty() {
            return Ok(chunks);
        }
        let length = window.len();
        let cut = move || Ok((window.split_to(first_cut(&window)).freeze(), window));
        let chunk;
        (chunk, window) = writer.compute(length, cut).await?;
        let staged = writer.stage(blob.hash.function, chunk).await?;
        chunks.push(staged.digest());
        writer.put_leased(vec![staged]).await?;
    }
}

pub async fn splice(call: &mut Call, request: SpliceBlobRequest) -> Result<Reply, Refusal> {
    let writer = call.writer(&request.instance_name)?;
    let function = DigestFunction::from_wire(request.digest_function)?;
    let blob = Digest::from_reapi(function, request.blob_digest.as_ref())?;
    call.digests.push(blob.hash);
    let as_asked = request.chunk_digests;
    let chunks = writer.compute(size_of_val(&as_asked[..]), move || parse_chunks(function, &as_asked)).await?;
    let total = chunks.iter().fold(0, |total: u64, chunk| total.saturating_add(chunk.size));
    if total != blob.size {
        return Err(Refusal::invalid(format!(
            "the chunks hold {total} bytes, and the blob's digest says {}",
            blob.size
        )));
    }
    let mut upload = writer.upload(&[function], Some(blob.size), Encoding::Plain)?;
    // Leased, so that making room for the whole does not evict its parts.
    if let Some(chunk) = writer.missing(&chunks, Touch::Lease).await?.first() {
        return Err(Refusal::absent(chunk));
    }
    let _memory = answers::reserve_stream(&writer, blob.size).await;
    for chunk in &chunks {
        let mut reader = writer.open_blob(chunk, 0..chunk.size, Encoding::Plain).await?;
        while let Some(piece) = reader.next().await? {
            spend_turn(piece.len()).await;
            upload.push(piece).await?;
        }
    }
    writer.put_blobs(vec![upload.finish(Some(&blob)).await?]).await?;
    save_layout(&writer, &blob, chunks, request.chunking_function).await?;
    Ok(Reply::message(&SpliceBlobResponse { blob_digest: request.blob_digest }))
}
