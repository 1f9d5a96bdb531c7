//! Bazel's dialect: blobs under `/cas/{hash}` and results under `/ac/{hash}`. `/api/v1/cas` serves the same blobs.
//!
//! A path does not say which function made its hash, so it comes as one hash for each. ccache and moon keep values of
//! their own under `/ac`, which are stored as opaque.

use cellgate_cache::{Cache, Parts as MessageParts, References, Value, Want, Writer};
use cellgate_model::Rpc;
use cellgate_proto::{Digest, DigestFunction, Hash, Refusal, reapi::ActionResult};
use cellgate_store::{Key, Kind, Origin, Staged, Touch};
use http::request::Parts;
use prost::Message;
use tonic::Code;

use super::{
    download::{self, Content},
    upload::{Body, Received},
};
use crate::{
    call::{Call, Reply},
    protocols::result_paths,
};

fn wants(kind: Kind, hashes: &[Hash]) -> Vec<Want> {
    hashes.iter().map(|hash| Key { kind, hash: *hash }.into()).collect()
}

pub async fn get_blob(call: &mut Call, cache: &Cache, hashes: &[Hash], request: &Parts) -> Result<Reply, Refusal> {
    if hashes.iter().any(Hash::is_of_nothing) {
        return download::send_blob(call, cache, Content::InMemory(Value::default()), request).await;
    }
    // HEAD is this dialect's FindMissingBlobs.
    let touch = if call.rpc == Rpc::HttpHeadBlob { Touch::Lease } else { Touch::Use };
    let found = cache.find(&wants(Kind::Blob, hashes), touch).await?;
    let first_hit = hashes.iter().zip(found).find_map(|(hash, found)| Some((*hash, found?)));
    let (hash, found) = first_hit.ok_or_else(download::miss)?;
    call.digests[0] = hash;
    download::send_blob(call, cache, Content::Stored(found), request).await
}

pub async fn put_blob(call: &mut Call, writer: &Writer, hashes: Vec<Hash>, body: Body) -> Result<(), Refusal> {
    let staged = body.receive(writer, hashes).await?.staged;
    call.digests[0] = staged.digest().hash;
    call.bytes = staged.digest().size;
    writer.put_blobs(vec![staged]).await
}

pub async fn get_result(call: &mut Call, cache: &Cache, hashes: &[Hash], request: &Parts) -> Result<Reply, Refusal> {
    for (hash, found) in hashes.iter().zip(cache.find(&wants(Kind::Result, hashes), Touch::Use).await?) {
        let Some(found) = found else { continue };
        call.digests[0] = *hash;
        if found.value.as_ref().is_none_or(|value| value.opaque) {
            return download::send(call, cache, Content::Stored(found), request).await;
        }
        // One that came before its outputs may be under the wrong digest function, and must not hide a later one.
        if let Some(result) = cache.complete_result(&found, hash.function).await? {
            return download::send(call, cache, Content::InMemory(result), request).await;
        }
    }
    Err(download::miss())
}

pub async fn put_result(call: &mut Call, writer: &Writer, mut hash: Hash, body: Body) -> Result<(), Refusal> {
    let Received { staged, first_byte } = body.receive(writer, Vec::new()).await?;
    call.bytes = staged.digest().size;
    let references = if first_byte.is_none_or(may_begin_result) { as_result(writer, &staged).await? } else { None };
    if let Some(output) = references.as_ref().and_then(References::any)
        && has_only_as_blake3(writer, output).await?
    {
        hash.function = DigestFunction::Blake3;
    }
    let origin = Origin { target: String::new(), opaque: references.is_none() };
    writer.put_staged_value(Key { kind: Kind::Result, hash }, staged, origin).await
}

/// An ActionResult begins with one of its own fields. ccache's values and moon's JSON do not.
fn may_begin_result(tag: u8) -> bool {
    let (field, wire_type) = (tag >> 3, tag & 7);
    (2..=12).contains(&field) && [0, 2].contains(&wire_type)
}

/// What an upload references, if it is an ActionResult.
async fn as_result(cache: &Cache, staged: &Staged) -> Result<Option<References>, Refusal> {
    let size = staged.digest().size;
    if cache.check_fits_memory(size).is_err() {
        return Ok(None);
    }
    let _memory = cache.memory().requests.reserve(2 * size).await;
    let content = staged.content().await?;
    if !content.first().copied().is_some_and(may_begin_result) {
        return Ok(None);
    }
    let mut parts = MessageParts::<ActionResult>::new(content);
    let mut bad_path = None;
    let mut references = References::default();
    let mut known_bytes = 0;
    let read = async {
        while let Some(part) = parts.next(cache).await? {
            references.add(&part, DigestFunction::Sha256)?;
            bad_path = bad_path.take().or(result_paths::check(&part).err());
            known_bytes += part.encoded_len() as u64;
        }
        Ok::<_, Refusal>(())
    };
    match read.await {
        // Other bytes can happen to decode, as fields that nobody knows.
        Ok(()) if references.any().is_none() && known_bytes != size => Ok(None),
        Ok(()) => bad_path.map_or(Ok(Some(references)), Err),
        Err(refusal) if refusal.code == Code::InvalidArgument => Ok(None),
        Err(refusal) => Err(refusal),
    }
}

/// Bazel uploads the outputs before the result, so they tell which function it uses.
async fn has_only_as_blake3(cache: &Cache, output: Digest) -> Result<bool, Refusal> {
    let as_blake3 = Digest { hash: Hash { function: DigestFunction::Blake3, ..output.hash }, ..output };
    Ok(!cache.has_all(&[output], Touch::None).await? && cache.has_all(&[as_blake3], Touch::None).await?)
}
