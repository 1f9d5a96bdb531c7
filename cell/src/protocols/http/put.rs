//! PUT.

use bytes::{Bytes, BytesMut};
use cellgate_model::http_route::Target;
use cellgate_net::{reply, server::Incoming};
use cellgate_proto::{Bounded, Digest, DigestFunction, Hash, Refusal, reapi::ActionResult};
use cellgate_store::{Encoding, Key, Origin, Touch};
use http::{
    HeaderMap, StatusCode,
    header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_RANGE},
};
use prost::Message;

use crate::{
    cache::Cache,
    call::{Call, Reply},
    outputs::Named,
};

pub async fn put(
    call: &mut Call,
    cache: &Cache,
    target: Target<'_>,
    keys: &[Key],
    headers: &HeaderMap,
    mut body: Incoming,
) -> Result<Reply, Refusal> {
    if headers.contains_key(CONTENT_RANGE)
        || headers.get(CONTENT_ENCODING).is_some_and(|encoding| encoding != "identity")
    {
        return Err(Refusal::invalid("send the whole body as it is, without Content-Range or Content-Encoding"));
    }
    let is_blob = matches!(target, Target::Blob(_) | Target::ApiBlob(_));
    let functions: Vec<_> =
        if is_blob { keys.iter().map(|key| key.hash.function).collect() } else { vec![DigestFunction::Sha256] };
    let size = headers.get(CONTENT_LENGTH).and_then(|value| value.to_str().ok()?.parse().ok());
    let mut upload = cache.upload(&functions, size, Encoding::Plain)?;
    // Kept only for as long as it may turn out to be an ActionResult.
    let mut candidate = matches!(target, Target::Result(_)).then(BytesMut::new);
    while let Some(data) = body.next_data().await? {
        cache.session.recheck()?;
        candidate.iter_mut().for_each(|bytes| bytes.extend_from_slice(&data));
        candidate.take_if(|bytes| !may_be_result(bytes) || cache.check_fits_memory(bytes.len() as u64).is_err());
        upload.push(data).await?;
    }
    if is_blob {
        let staged = upload.finish_as_any(keys.iter().map(|key| key.hash).collect()).await?;
        (call.digests[0], call.bytes) = (staged.digest().hash, staged.digest().size);
        cache.put_blobs(vec![staged]).await?;
    } else {
        let staged = upload.finish(None).await?;
        call.bytes = staged.digest().size;
        let named = candidate.and_then(|bytes| as_result(bytes.freeze()));
        let is_blake3 = match named.as_ref().and_then(Named::any) {
            Some(output) => has_only_as_blake3(cache, output).await?,
            None => false,
        };
        let origin = match target {
            Target::Value(path) => Origin { target: path[..path.floor_char_boundary(512)].into(), opaque: false },
            _ => Origin { target: String::new(), opaque: named.is_none() },
        };
        cache.put_value(keys[usize::from(is_blake3)], staged, origin).await?;
    }
    Ok(Reply::Http(reply::text(StatusCode::OK, "")))
}

/// An ActionResult begins with one of its own fields. ccache's values and moon's JSON do not.
fn may_be_result(bytes: &[u8]) -> bool {
    bytes.first().is_none_or(|tag| (2..=12).contains(&(tag >> 3)) && [0, 2].contains(&(tag & 7)))
}

fn as_result(bytes: Bytes) -> Option<Named> {
    let result = ActionResult::decode_bounded(&bytes).ok()?;
    // Other bytes can happen to decode, as fields that nobody knows.
    let named = Named::of(&result, DigestFunction::Sha256).ok()?;
    (named.any().is_some() || (!bytes.is_empty() && result.encoded_len() == bytes.len())).then_some(named)
}

/// The protocol does not say which function a client uses, but Bazel uploads the outputs before the result.
async fn has_only_as_blake3(cache: &Cache, output: Digest) -> Result<bool, Refusal> {
    let as_blake3 = Digest { hash: Hash { function: DigestFunction::Blake3, ..output.hash }, ..output };
    Ok(!cache.has_all(&[output], Touch::None).await? && cache.has_all(&[as_blake3], Touch::None).await?)
}
