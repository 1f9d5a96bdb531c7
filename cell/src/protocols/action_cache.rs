//! ActionCache

use bytes::Bytes;
use cellgate_cache::{Parts, References};
use cellgate_model::Rights;
use cellgate_proto::{Digest, DigestFunction, Refusal, reapi::GetActionResultRequest, wire::UpdateActionResultRequest};
use cellgate_store::{Key, Kind, Origin};

use super::{inlining, result_paths};
use crate::{
    answers,
    call::{Call, Reply},
};

pub async fn get(call: &mut Call, request: GetActionResultRequest) -> Result<Reply, Refusal> {
    let cache = call.cache(&request.instance_name)?;
    let function = DigestFunction::from_wire(request.digest_function)?;
    let action = Digest::from_reapi(function, request.action_digest.as_ref())?;
    call.digests.push(action.hash);
    let Some(mut result) = inlining::bare_result(&cache, &action).await? else {
        return Err(Refusal::not_found("there is no result for this action"));
    };
    if request.inline_stdout || request.inline_stderr || !request.inline_output_files.is_empty() {
        Box::pin(inlining::inline(&cache, request, function, &mut result)).await?;
    }
    call.bytes = result.bytes.len() as u64;
    answers::encoded(&cache, result.bytes, result.memory).await
}

pub async fn update(call: &mut Call, request: UpdateActionResultRequest) -> Result<Reply, Refusal> {
    let writer = call.writer(&request.instance_name)?;
    let function = DigestFunction::from_wire(request.digest_function)?;
    let action = Digest::from_wire(function, request.action_digest.as_ref())?;
    call.digests.push(action.hash);
    let mut result: Bytes =
        request.action_result.ok_or_else(|| Refusal::invalid("the request holds no action_result"))?;
    call.bytes = result.len() as u64;

    let mut parts = Parts::new(result.clone());
    while let Some(part) = parts.next(&writer).await? {
        References::of(&part, function)?;
        result_paths::check(&part)?;
    }
    if call.session().token.rights().has_any(Rights::WRITE_BLOBS) {
        result = inlining::store_apart(&writer, result, function).await?;
    }

    let key = Key { kind: Kind::Result, hash: action.hash };
    writer.put_value(key, result.clone(), Origin { target: call.target(), opaque: false }).await?;
    let memory = writer.memory().answers.reserve(result.len() as u64).await;
    answers::encoded(&writer, result, memory).await
}
