//! ActionCache

use bytes::Bytes;
use cellgate_cache::{Cache, Parts, References, Value, Writer};
use cellgate_model::Rights;
use cellgate_proto::{
    Digest, DigestFunction, MIB, Refusal,
    reapi::{self, ActionResult, GetActionResultRequest},
    wire::UpdateActionResultRequest,
};
use cellgate_store::{Encoding, Key, Kind, Origin, Staged};
use prost::Message;
use tonic::Code;

use crate::{
    answers,
    call::{Call, Reply},
};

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
    if (request.inline_stdout || request.inline_stderr) && result.bytes.len() as u64 <= MAX_INLINE_BYTES {
        Box::pin(inline_streams(&cache, &request, function, &mut result)).await?;
    }
    call.bytes = result.bytes.len() as u64;
    answers::encoded(&cache, result.bytes, result.memory).await
}

/// Stdout or stderr, as a stored result has it.
#[derive(Default)]
struct OutputStream {
    digest: Option<reapi::Digest>,
    is_inlined: bool,
}

impl OutputStream {
    fn take_in(&mut self, digest: Option<reapi::Digest>, raw: &[u8]) {
        self.digest = digest.or(self.digest.take());
        self.is_inlined |= !raw.is_empty();
    }

    /// The blob to inline, if there is one.
    fn blob(&self, function: DigestFunction) -> Option<Digest> {
        let digest = Digest::from_reapi(function, Some(self.digest.as_ref()?)).ok()?;
        (!self.is_inlined && digest.size <= MAX_INLINE_BYTES).then_some(digest)
    }
}

/// Fields are appended to the stored bytes, which keeps those that this build does not know.
///
/// Inlining is only a wish. A client can read what is left out by its digest.
async fn inline_streams(
    cache: &Cache,
    request: &GetActionResultRequest,
    function: DigestFunction,
    result: &mut Value,
) -> Result<(), Refusal> {
    let mut stdout = OutputStream::default();
    let mut stderr = OutputStream::default();
    let mut parts = Parts::<ActionResult>::new(result.bytes.clone());
    while let Some(part) = parts.next(cache).await? {
        stdout.take_in(part.stdout_digest, &part.stdout_raw);
        stderr.take_in(part.stderr_digest, &part.stderr_raw);
    }
    let stdout = stdout.blob(function).filter(|_| request.inline_stdout);
    let stderr = stderr.blob(function).filter(|_| request.inline_stderr);
    let added: u64 = [stdout, stderr].iter().flatten().map(|digest| digest.size).sum();
    if added == 0 {
        return Ok(());
    }
    let allowance = &cache.memory().answers;
    let needed = 2 * (result.bytes.len() as u64 + added);
    if result.memory.is_empty() {
        result.memory = allowance.reserve(needed).await;
    } else if !allowance.try_grow(&mut result.memory, needed) {
        return Ok(());
    }
    let more = ActionResult {
        stdout_raw: read_stream(cache, stdout).await?,
        stderr_raw: read_stream(cache, stderr).await?,
        ..ActionResult::default()
    };
    let mut joined = result.bytes.to_vec();
    more.encode_raw(&mut joined);
    result.bytes = joined.into();
    Ok(())
}

async fn read_stream(cache: &Cache, digest: Option<Digest>) -> Result<Vec<u8>, Refusal> {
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
    let result: Bytes = request.action_result.ok_or_else(|| Refusal::invalid("the request holds no action_result"))?;

    let may_write_blobs = call.session().token.rights().has_any(Rights::WRITE_BLOBS);
    let mut inlined = Vec::new();
    let mut parts = Parts::new(result.clone());
    let mut streams = ActionResult::default();
    while let Some(mut part) = parts.next(&writer).await? {
        References::of(&part, function)?;
        if may_write_blobs {
            for file in std::mem::take(&mut part.output_files) {
                inlined.extend(stage_inlined(&writer, function, file.contents, file.digest).await?);
            }
            keep_streams(&mut streams, part);
        }
    }
    inlined.extend(stage_inlined(&writer, function, streams.stdout_raw, streams.stdout_digest).await?);
    inlined.extend(stage_inlined(&writer, function, streams.stderr_raw, streams.stderr_digest).await?);
    if !inlined.is_empty() {
        writer.put_blobs(inlined).await?;
    }

    let key = Key { kind: Kind::Result, hash: action.hash };
    writer.put_value(key, result.clone(), Origin { target: call.target(), opaque: false }).await?;
    call.bytes = result.len() as u64;
    let memory = writer.memory().answers.reserve(call.bytes).await;
    answers::encoded(&writer, result, memory).await
}

/// A stream's content and its digest may lie in different parts of a result.
fn keep_streams(kept: &mut ActionResult, part: ActionResult) {
    kept.stdout_digest = part.stdout_digest.or(kept.stdout_digest.take());
    kept.stderr_digest = part.stderr_digest.or(kept.stderr_digest.take());
    if !part.stdout_raw.is_empty() {
        kept.stdout_raw = part.stdout_raw;
    }
    if !part.stderr_raw.is_empty() {
        kept.stderr_raw = part.stderr_raw;
    }
}

/// A client that inlines an output may not have uploaded it, yet the next one may ask for it by digest.
async fn stage_inlined(
    writer: &Writer,
    function: DigestFunction,
    content: Vec<u8>,
    digest: Option<reapi::Digest>,
) -> Result<Option<Staged>, Refusal> {
    if content.is_empty() || digest.is_none() {
        return Ok(None);
    }
    let digest = Digest::from_reapi(function, digest.as_ref())?;
    let mut upload = writer.upload(&[function], Some(content.len() as u64), Encoding::Plain)?;
    upload.push(content.into()).await?;
    Ok(Some(upload.finish(Some(&digest)).await?))
}
