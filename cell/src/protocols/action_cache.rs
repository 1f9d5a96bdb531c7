//! ActionCache

use bytes::Bytes;
use cellgate_model::Rights;
use cellgate_net::grpc;
use cellgate_proto::{
    Bounded, Digest, DigestFunction, MIB, Refusal,
    reapi::{ActionResult, GetActionResultRequest},
    wire::UpdateActionResultRequest,
};
use cellgate_store::{Encoding, Key, Kind, Origin, Touch};
use prost::Message;

use crate::{
    cache::{Cache, Want},
    call::{Call, Reply},
    outputs::{self, Named},
};

/// For stdout and stderr each. With a result of ordinary size, the answer then stays under gRPC's usual 4 MiB.
const INLINE_BYTES: u64 = MIB;

/// An action's result, if it has one whose outputs are all present.
pub async fn lookup(cache: &Cache, action: &Digest) -> Result<Option<Bytes>, Refusal> {
    let want = Want { key: Key { kind: Kind::Result, hash: action.hash }, size: action.size };
    match cache.find_one(want, Touch::Use).await? {
        Some(found) if found.value.as_ref().is_some_and(|value| !value.opaque) => {
            outputs::complete_result(cache, &found, action.hash.function).await
        }
        _ => Ok(None),
    }
}

pub async fn get(call: &mut Call, request: GetActionResultRequest) -> Result<Reply, Refusal> {
    let cache = call.cache(&request.instance_name)?;
    let action =
        Digest::from_reapi(DigestFunction::from_wire(request.digest_function)?, request.action_digest.as_ref())?;
    call.digests.push(action.hash);
    let mut result =
        lookup(&cache, &action).await?.ok_or_else(|| Refusal::not_found("there is no result for this action"))?;
    if (request.inline_stdout || request.inline_stderr) && result.len() as u64 <= INLINE_BYTES {
        result = Box::pin(with_streams(&cache, &request, action.hash.function, result)).await?;
    }
    call.bytes = result.len() as u64;
    Ok(Reply::Whole(grpc::frame_encoded(&result)))
}

/// Fields are appended to the stored bytes, which keeps those that this build does not know.
async fn with_streams(
    cache: &Cache,
    request: &GetActionResultRequest,
    function: DigestFunction,
    stored: Bytes,
) -> Result<Bytes, Refusal> {
    let result = ActionResult::decode(stored.clone())?;
    let mut more = ActionResult::default();
    for (is_wanted, digest, raw) in [
        (request.inline_stdout && result.stdout_raw.is_empty(), &result.stdout_digest, &mut more.stdout_raw),
        (request.inline_stderr && result.stderr_raw.is_empty(), &result.stderr_digest, &mut more.stderr_raw),
    ] {
        if let Some(digest) =
            Digest::from_reapi(function, digest.as_ref()).ok().filter(|digest| is_wanted && digest.size <= INLINE_BYTES)
        {
            *raw = cache
                .read_blobs(&[digest], Encoding::Plain)
                .await?
                .pop()
                .and_then(Result::ok)
                .unwrap_or_default()
                .into();
        }
    }
    Ok([&stored[..], &more.encode_to_vec()].concat().into())
}

pub async fn update(call: &mut Call, request: UpdateActionResultRequest) -> Result<Reply, Refusal> {
    let cache = call.cache(&request.instance_name)?;
    let function = DigestFunction::from_wire(request.digest_function)?;
    let action = Digest::from_wire(function, request.action_digest.as_ref())?;
    call.digests.push(action.hash);
    let bytes = request.action_result.ok_or_else(|| Refusal::invalid("the request holds no action_result"))?;
    let result = ActionResult::decode_bounded(&bytes)?;
    Named::of(&result, function)?;
    if call.session.token.rights().has_any(Rights::WRITE_BLOBS) {
        store_inlined(&cache, result, function).await?;
    }
    let staged = cache.stage(DigestFunction::Sha256, bytes.clone()).await?;
    cache
        .put_value(
            Key { kind: Kind::Result, hash: action.hash },
            staged,
            Origin { target: call.target(), opaque: false },
        )
        .await?;
    call.bytes = bytes.len() as u64;
    Ok(Reply::Whole(grpc::frame_encoded(&bytes)))
}

/// A client that inlines an output may not have uploaded it, yet the next one may ask for it by digest.
async fn store_inlined(cache: &Cache, result: ActionResult, function: DigestFunction) -> Result<(), Refusal> {
    let streams = [(result.stdout_raw, result.stdout_digest), (result.stderr_raw, result.stderr_digest)];
    let mut blobs = Vec::new();
    for (data, digest) in result.output_files.into_iter().map(|file| (file.contents, file.digest)).chain(streams) {
        if !data.is_empty() && digest.is_some() {
            let mut upload = cache.upload(&[function], Some(data.len() as u64), Encoding::Plain)?;
            upload.push(data.into()).await?;
            blobs.push(upload.finish(Some(&Digest::from_reapi(function, digest.as_ref())?)).await?);
        }
    }
    if blobs.is_empty() { Ok(()) } else { cache.put_blobs(blobs).await }
}
