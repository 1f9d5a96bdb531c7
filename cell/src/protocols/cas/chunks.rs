//! SplitBlob and SpliceBlob.
//!
//! A blob is always stored whole, and its chunks beside it as ordinary blobs. So either can be evicted alone, and a
//! split makes lost chunks again.

use bytes::Bytes;
use cellgate_cache::{Cache, Value, Writer, spend_turn};
use cellgate_model::{Rights, Timestamp};
use cellgate_proto::{
    Digest, DigestFunction, Refusal,
    reapi::{
        self, SpliceBlobRequest, SpliceBlobResponse, SplitBlobRequest, SplitBlobResponse,
        chunking_function::Value as Chunking,
    },
};
use cellgate_store::{Encoding, Key, Kind, Origin, Touch};
use prost::Message;

use super::{
    check_count,
    cutter::{self, Cutter, MAX_CHUNK_BYTES, MIN_CHUNK_BYTES},
};
use crate::{
    answers,
    call::{Call, Reply},
};

fn layout_key(blob: &Digest) -> Key {
    Key { kind: Kind::Layout, hash: blob.hash }
}

fn parse_chunks(function: DigestFunction, chunks: &[reapi::Digest]) -> Result<Vec<Digest>, Refusal> {
    check_count(chunks.len())?;
    chunks.iter().map(|chunk| Digest::from_reapi(function, Some(chunk))).collect()
}

/// A layout is stored as the answer to SplitBlob, which this gives.
async fn save_layout(writer: &Writer, blob: &Digest, chunks: Vec<Digest>, by: Chunking) -> Result<Bytes, Refusal> {
    let chunking_function = by.into();
    let bytes = size_of_val(&chunks[..]);
    let encode = move || {
        let chunk_digests = chunks.iter().map(Digest::to_reapi).collect();
        Ok(Bytes::from(SplitBlobResponse { chunk_digests, chunking_function }.encode_to_vec()))
    };
    let layout = writer.compute(bytes, encode).await?;
    writer.put_value(layout_key(blob), layout.clone(), Origin::default()).await?;
    Ok(layout)
}

/// Whether a layout that `made_by` made will do for a client that asks for `asked`.
///
/// Bazel rejects chunks that the advertised FastCDC could not have made. Their sizes are looked at even where that
/// is named, since an earlier release took a client's word for it.
fn suits(asked: Chunking, made_by: Chunking, chunks: &[Digest]) -> bool {
    let none_is_large = chunks.iter().all(|chunk| chunk.size <= MAX_CHUNK_BYTES as u64);
    let none_is_small = chunks.iter().rev().skip(1).all(|chunk| chunk.size >= MIN_CHUNK_BYTES as u64);
    match made_by {
        Chunking::FastCdc2020 => none_is_large && none_is_small,
        _ if asked == Chunking::Unknown => none_is_large,
        _ => made_by == asked,
    }
}

/// A stored layout that suits the client, and whose chunks are all present.
async fn known_layout(cache: &Cache, blob: &Digest, asked: Chunking) -> Result<Option<Value>, Refusal> {
    let Some(found) = cache.find_one(layout_key(blob).into(), Touch::Use).await? else { return Ok(None) };
    let Some(layout) = cache.read_value(&found).await? else { return Ok(None) };
    let bytes = layout.bytes.clone();
    let function = blob.hash.function;
    let parse = move || {
        let stored = SplitBlobResponse::decode(bytes)?;
        let chunks = parse_chunks(function, &stored.chunk_digests)?;
        Ok(suits(asked, stored.chunking_function(), &chunks).then_some(chunks))
    };
    let Some(chunks) = cache.compute(layout.bytes.len(), parse).await? else { return Ok(None) };
    Ok(cache.has_all(&chunks, Touch::Lease).await?.then_some(layout))
}

pub async fn split(call: &mut Call, request: SplitBlobRequest) -> Result<Reply, Refusal> {
    let writer = call.writer(&request.instance_name)?;
    let blob = Digest::from_reapi(DigestFunction::from_wire(request.digest_function)?, request.blob_digest.as_ref())?;
    call.digests.push(blob.hash);
    if !writer.has_all(&[blob], Touch::Lease).await? {
        return Err(Refusal::absent(&blob));
    }
    if let Some(layout) = known_layout(&writer, &blob, request.chunking_function()).await? {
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
    let layout = save_layout(&writer, &blob, chunks, Chunking::FastCdc2020).await?;
    let memory = writer.memory().answers.reserve(layout.len() as u64).await;
    answers::encoded(&writer, layout, memory).await
}

async fn store_chunks(writer: &Writer, blob: &Digest) -> Result<Vec<Digest>, Refusal> {
    let _memory = writer.memory().answers.reserve(blob.size.min(cutter::MEMORY_BYTES)).await;
    let mut reader = writer.open_blob(blob, 0..blob.size, Encoding::Plain).await?;
    let mut cutter = Cutter::new(blob.size);
    let mut chunks = Vec::new();
    while let Some(piece) = reader.next().await? {
        cutter.push(&piece);
        while let Some(chunk) = cutter.next(writer).await? {
            let staged = writer.stage(blob.hash.function, chunk).await?;
            chunks.push(staged.digest());
            writer.put_leased(vec![staged]).await?;
        }
    }
    Ok(chunks)
}

pub async fn splice(call: &mut Call, request: SpliceBlobRequest) -> Result<Reply, Refusal> {
    let writer = call.writer(&request.instance_name)?;
    let function = DigestFunction::from_wire(request.digest_function)?;
    let blob = Digest::from_reapi(function, request.blob_digest.as_ref())?;
    call.digests.push(blob.hash);
    let claimed = request.chunking_function();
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
    let _memory = writer.memory().answers.reserve(blob.size.min(cutter::MEMORY_BYTES)).await;
    let mut cutter = Cutter::new(blob.size);
    let mut cuts = Vec::new();
    for chunk in &chunks {
        let mut reader = writer.open_blob(chunk, 0..chunk.size, Encoding::Plain).await?;
        while let Some(piece) = reader.next().await? {
            spend_turn(piece.len()).await;
            cutter.push(&piece);
            upload.push(piece).await?;
            while let Some(cut) = cutter.next(&writer).await? {
                cuts.push(cut.len() as u64);
            }
        }
    }
    writer.put_blobs(vec![upload.finish(Some(&blob)).await?]).await?;
    // A layout goes by FastCDC's name only if it is what FastCDC makes of this content.
    let made_by = match claimed {
        _ if chunks.iter().map(|chunk| chunk.size).eq(cuts) => Chunking::FastCdc2020,
        Chunking::FastCdc2020 => Chunking::Unknown,
        other => other,
    };
    save_layout(&writer, &blob, chunks, made_by).await?;
    Ok(Reply::message(&SpliceBlobResponse { blob_digest: request.blob_digest }))
}
