//! ActionCache

use bytes::Bytes;
use cellgate_cache::{Cache, References, Writer};
use cellgate_model::Rights;
use cellgate_net::grpc;
use cellgate_proto::{
    Bounded, Digest, DigestFunction, MIB, Refusal,
    reapi::{self, ActionResult, GetActionResultRequest},
    wire::UpdateActionResultRequest,
};
use cellgate_store::{Encoding, Key, Kind, Origin};
use prost::Message;
use tonic::Code;

use crate::call::{Call, Reply};

/// For stdout and stderr each. With a result of ordinary size, the answer then stays under gRPC's usual 4 MiB.
const MAX_INLINE_BYTES: u64 = MIB;

pub async fn get(call: &mut Call, request: GetActionResultRequest) -> Result<Reply, Refusal> {
    let cache = call.cache(&request.instance_name)?;
    let function = DigestFunction::from_wire(request.digest_function)?;
    let action = Digest::from_reapi(function, request.action_digest.as_ref())?;
    call.digests.push(action.hash);
    let Some(mut result) = cache.action_result(&action).await? else {
        return Err(Refusal::not_found("there is no result for this action"));
    };
    if (request.inline_stdout || request.inline_stderr) && result.len() as u64 <= MAX_INLINE_BYTES {
        result = Box::pin(with_streams(&cache, &request, function, result)).await?;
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
    if request.inline_stdout && result.stdout_raw.is_empty() {
        more.stdout_raw = read_stream(cache, function, result.stdout_digest.as_ref()).await?;
    }
    if request.inline_stderr && result.stderr_raw.is_empty() {
        more.stderr_raw = read_stream(cache, function, result.stderr_digest.as_ref()).await?;
    }
    Ok([&stored[..], &more.encode_to_vec()].concat().into())
}

/// Nothing if it is too large or gone: inlining is only a wish, and the client can still read it by its digest.
async fn read_stream(
    cache: &Cache,
    function: DigestFunction,
    digest: Option<&reapi::Digest>,
) -> Result<Vec<u8>, Refusal> {
    let digest = Digest::from_reapi(function, digest).ok().filter(|digest| digest.size <= MAX_INLINE_BYTES);
    let Some(digest) = digest else { return Ok(Vec::new()) };
    match cache.read_blob(&digest).await {
        Err(refusal) if matches!(refusal.code, Code::NotFound | Code::DataLoss) => Ok(Vec::new()),
        content => Ok(content?.into()),
    }
}

pub async fn update(call: &mut Call, request: UpdateActionResultRequest) -> Result<Reply, Refusal> {
    let writer = call.writer(&request.instance_name)?;
    let function = DigestFunction::from_wire(request.digest_function)?;
    let action = Digest::from_wire(function, request.action_digest.as_ref())?;
    call.digests.push(action.hash);
    let bytes = request.action_result.ok_or_else(|| Refusal::invalid("the request holds no action_result"))?;
    let result = ActionResult::decode_bounded(&bytes)?;
    References::of(&result, function)?;
    if call.session().token.rights().has_any(Rights::WRITE_BLOBS) {
        store_inlined(&writer, result, function).await?;
    }
    let key = Key { kind: Kind::Result, hash: action.hash };
    writer.put_value(key, bytes.clone(), Origin { target: call.target(), opaque: false }).await?;
    call.bytes = bytes.len() as u64;
    Ok(Reply::Whole(grpc::frame_encoded(&bytes)))
}

/// A client that inlines an output may not have uploaded it, yet the next one may ask for it by digest.
async fn store_inlined(writer: &Writer, result: ActionResult, function: DigestFunction) -> Result<(), Refusal> {
    let files = result.output_files.into_iter().map(|file| (file.contents, file.digest));
    let streams = [(result.stdout_raw, result.stdout_digest), (result.stderr_raw, result.stderr_digest)];
    let mut blobs = Vec::new();
    for (content, digest) in files.chain(streams) {
        if content.is_empty() || digest.is_none() {
            continue;
        }
        let digest = Digest::from_reapi(function, digest.as_ref())?;
        let mut upload = writer.upload(&[function], Some(content.len() as u64), Encoding::Plain)?;
        upload.push(content.into()).await?;
        blobs.push(upload.finish(Some(&digest)).await?);
    }
    if blobs.is_empty() {
        return Ok(());
    }
    writer.put_blobs(blobs).await
}
