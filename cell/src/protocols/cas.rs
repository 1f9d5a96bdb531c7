//! ContentAddressableStorage: existence checks and batches.

mod chunks;
mod cutter;
mod tree;

use cellgate_cache::{SLICE_DIGESTS, Writer, spend_turn};
use cellgate_model::Outcome;
use cellgate_proto::{
    Digest, DigestFunction, Refusal,
    google::rpc::Status,
    reapi::compressor,
    wire::{self, BlobRead, BlobUpdate, BlobUpdated},
};
use cellgate_store::{Encoding, Staged, Touch};
use tonic::Code;

pub use self::{
    chunks::{splice, split},
    tree::get_tree,
};
use crate::{
    answers,
    call::{Call, Reply},
};

const ZSTD: i32 = compressor::Value::Zstd as i32;
const IDENTITY: i32 = compressor::Value::Identity as i32;
/// Bazel sends 15,000 at most; Pants does not split at all.
const MAX_DIGESTS: usize = 500_000;
/// A compressed batch may unpack to this many times the size of a message.
const MAX_COMPRESSION: u64 = 32;
/// What a blob takes in the answer to BatchReadBlobs beside its content, even if it is missing.
const ANSWER_ENTRY_BYTES: u64 = 512;

fn check_count(count: usize) -> Result<(), Refusal> {
    if count <= MAX_DIGESTS {
        return Ok(());
    }
    Err(Refusal::invalid(format!("a call may name {MAX_DIGESTS} digests at most, and this one names {count}")))
}

/// Please names a symlink by a digest with no hash and no size, which is taken for the empty blob.
fn parse(function: DigestFunction, digest: Option<&wire::Digest>) -> Result<Digest, Refusal> {
    match digest {
        Some(digest) if digest.hash.is_empty() && digest.size_bytes == 0 => Ok(function.digest(b"")),
        _ => Digest::from_wire(function, digest),
    }
}

async fn parse_all(call: &mut Call, function: i32, digests: &[wire::Digest]) -> Result<Vec<Digest>, Refusal> {
    check_count(digests.len())?;
    let function = DigestFunction::from_wire(function)?;
    let mut parsed = Vec::with_capacity(digests.len());
    for slice in digests.chunks(SLICE_DIGESTS) {
        if !parsed.is_empty() {
            tokio::task::yield_now().await;
        }
        for digest in slice {
            parsed.push(parse(function, Some(digest))?);
        }
    }
    call.digests.extend(parsed.iter().map(|digest| digest.hash));
    Ok(parsed)
}

/// Far more is accepted than is advertised, since clients count differently. Gives the total.
fn check_batch(call: &Call, sizes: impl Iterator<Item = u64>) -> Result<u64, Refusal> {
    let total = sizes.fold(0, u64::saturating_add);
    let max = call.session().snapshot.limits().message_bytes;
    if total <= max {
        return Ok(total);
    }
    Err(Refusal::invalid(format!("a batch of {total} bytes is over the limit of {max}: split it, or use ByteStream")))
}

fn status_of<T>(call: &mut Call, outcome: &Result<T, Refusal>) -> Option<Status> {
    let Err(refusal) = outcome else { return Some(Status::default()) };
    if call.entries_outcome != Outcome::Error {
        call.entries_outcome = refusal.code.into();
    }
    Some(call.disguise(refusal.clone()).into())
}

pub async fn find_missing(call: &mut Call, request: wire::FindMissingBlobsRequest) -> Result<Reply, Refusal> {
    let cache = call.cache(&request.instance_name)?;
    let digests = parse_all(call, request.digest_function, &request.blob_digests).await?;
    let mut present = cache.has_blobs(&digests, Touch::Lease).await?.into_iter();
    let mut missing_blob_digests = request.blob_digests;
    missing_blob_digests.retain(|_| present.next() != Some(true));
    answers::message(&cache, wire::FindMissingBlobsResponse { missing_blob_digests }).await
}

pub async fn batch_read(call: &mut Call, request: wire::BatchReadBlobsRequest) -> Result<Reply, Refusal> {
    let cache = call.cache(&request.instance_name)?;
    let digests = parse_all(call, request.digest_function, &request.digests).await?;
    let total = check_batch(call, digests.iter().map(|digest| digest.size))?;
    // The contents are in memory twice while the answer is put together.
    let memory = cache.memory().answers.reserve(2 * total + ANSWER_ENTRY_BYTES * digests.len() as u64).await;
    let zstd = request.acceptable_compressors.contains(&ZSTD);
    let mut as_asked = request.digests.into_iter();
    let mut responses = Vec::with_capacity(digests.len());
    for slice in digests.chunks(SLICE_DIGESTS) {
        if !responses.is_empty() {
            tokio::task::yield_now().await;
        }
        for (digest, content) in slice.iter().zip(cache.read_blobs(slice, Encoding::zstd_if(zstd)).await?) {
            let status = status_of(call, &content);
            if content.is_ok() {
                call.bytes += digest.size;
            }
            let data = content.unwrap_or_default();
            let compressor = if zstd && !data.is_empty() { ZSTD } else { IDENTITY };
            responses.push(BlobRead { digest: as_asked.next(), compressor, data, status });
        }
    }
    answers::reserved_message(&cache, wire::BatchReadBlobsResponse { responses }, memory).await
}

pub async fn batch_update(call: &mut Call, request: wire::BatchUpdateBlobsRequest) -> Result<Reply, Refusal> {
    let writer = call.writer(&request.instance_name)?;
    let function = DigestFunction::from_wire(request.digest_function)?;
    check_count(request.requests.len())?;
    // Clients fill a batch by the bytes that they send, so only a compressed entry can be larger than it looks.
    let compressed = request.requests.iter().filter(|update| update.compressor == ZSTD);
    let unpacked_sizes = compressed.filter_map(|update| u64::try_from(update.digest.as_ref()?.size_bytes).ok());
    check_batch(call, unpacked_sizes.map(|size| size / MAX_COMPRESSION))?;

    let mut blobs = Vec::new();
    let mut responses = Vec::new();
    // What is not an entry's own fault fails the call: Pants ignores the statuses of entries.
    let mut cells_fault = None;
    for update in request.requests {
        let staged = stage(call, &writer, function, &update).await;
        responses.push(BlobUpdated { digest: update.digest, status: status_of(call, &staged) });
        match staged {
            Ok(staged) => blobs.push(staged),
            Err(refusal) if refusal.code == Code::InvalidArgument => {}
            Err(refusal) => cells_fault = cells_fault.or(Some(refusal)),
        }
        spend_turn(update.data.len()).await;
    }
    let bytes = blobs.iter().map(|blob| blob.digest().size).sum();
    writer.put_blobs(blobs).await?;
    call.bytes = bytes;
    match cells_fault {
        Some(refusal) => Err(refusal),
        None => answers::message(&writer, wire::BatchUpdateBlobsResponse { responses }).await,
    }
}

async fn stage(
    call: &mut Call,
    writer: &Writer,
    function: DigestFunction,
    update: &BlobUpdate,
) -> Result<Staged, Refusal> {
    let digest = parse(function, update.digest.as_ref())?;
    call.digests.push(digest.hash);
    if ![IDENTITY, ZSTD].contains(&update.compressor) {
        return Err(Refusal::invalid("this compressor is not supported: use zstd or none"));
    }
    let mut upload = writer.upload(&[function], Some(digest.size), Encoding::zstd_if(update.compressor == ZSTD))?;
    upload.push(update.data.clone()).await?;
    Ok(upload.finish(Some(&digest)).await?)
}
