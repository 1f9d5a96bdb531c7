//! SplitBlob and SpliceBlob.
//!
//! A blob is always stored whole, and its chunks beside it as ordinary blobs. So either can be evicted alone, and a
//! split makes lost chunks again.

use bytes::{Bytes, BytesMut};
use cellgate_cache::{Cache, Writer};
use cellgate_model::{Rights, Timestamp, capabilities::AVERAGE_CHUNK_BYTES};
use cellgate_proto::{
    Digest, DigestFunction, Refusal,
    reapi::{SpliceBlobRequest, SpliceBlobResponse, SplitBlobRequest, SplitBlobResponse, chunking_function},
};
use cellgate_store::{Encoding, Key, Kind, Origin, Touch};
use fastcdc::v2020::{FastCDC, Normalization};
use prost::Message;

use super::check_count;
use crate::call::{Call, Reply};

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

fn parse_chunks(function: DigestFunction, chunks: &[cellgate_proto::reapi::Digest]) -> Result<Vec<Digest>, Refusal> {
    check_count(chunks.len())?;
    chunks.iter().map(|chunk| Digest::from_reapi(function, Some(chunk))).collect()
}

/// A layout is stored as the answer to SplitBlob.
async fn save_layout(writer: &Writer, blob: &Digest, layout: &SplitBlobResponse) -> Result<(), Refusal> {
    writer.put_value(layout_key(blob), layout.encode_to_vec().into(), Origin::default()).await
}

async fn known_layout(cache: &Cache, blob: &Digest) -> Result<Option<SplitBlobResponse>, Refusal> {
    let Some(found) = cache.find_one(layout_key(blob).into(), Touch::Use).await? else { return Ok(None) };
    let Some(bytes) = cache.read_value(&found).await? else { return Ok(None) };
    let layout = SplitBlobResponse::decode(bytes)?;
    let chunks = parse_chunks(blob.hash.function, &layout.chunk_digests)?;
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
        return Ok(Reply::message(&layout));
    }
    // Chunks take room in the budget, so a caller that may not write makes none.
    let session = call.session();
    if !session.record.narrow(session.token.rights(), Timestamp::now()).has_any(Rights::WRITE_BLOBS) {
        return Err(Refusal::not_found(
            "the blob has no chunks, and only a caller that may write makes them: read it whole",
        ));
    }
    let layout = SplitBlobResponse {
        chunk_digests: store_chunks(&writer, &blob).await?.iter().map(Digest::to_reapi).collect(),
        chunking_function: chunking_function::Value::FastCdc2020.into(),
    };
    save_layout(&writer, &blob, &layout).await?;
    Ok(Reply::message(&layout))
}

async fn store_chunks(writer: &Writer, blob: &Digest) -> Result<Vec<Digest>, Refusal> {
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
        let chunk: Bytes = window.split_to(first_cut(&window)).freeze();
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
    let chunks = parse_chunks(function, &request.chunk_digests)?;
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
    for chunk in &chunks {
        let mut reader = writer.open_blob(chunk, 0..chunk.size, Encoding::Plain).await?;
        while let Some(piece) = reader.next().await? {
            upload.push(piece).await?;
        }
    }
    writer.put_blobs(vec![upload.finish(Some(&blob)).await?]).await?;
    let layout =
        SplitBlobResponse { chunk_digests: request.chunk_digests, chunking_function: request.chunking_function };
    save_layout(&writer, &blob, &layout).await?;
    Ok(Reply::message(&SpliceBlobResponse { blob_digest: request.blob_digest }))
}
