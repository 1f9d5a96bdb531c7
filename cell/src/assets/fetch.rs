//! FetchBlob and FetchDirectory

use std::{sync::Arc, time::Duration};

use cellgate_cache::Writer;
use cellgate_model::Outcome;
use cellgate_origin::shown;
use cellgate_proto::{
    DigestFunction, Refusal,
    asset::{FetchBlobRequest, FetchBlobResponse, FetchDirectoryRequest, FetchDirectoryResponse, Qualifier},
    reapi::ToolDetails,
};

use super::{
    downloads::Downloads,
    failure::Failure,
    held,
    names::{self, AssetKind, Form, Names, Nanos},
    plan::Plan,
    record::Record,
    unsupported,
};
use crate::call::{Call, Reply};

/// How long content that was reported present is kept.
const LEASE: Duration = Duration::from_millis(cellgate_store::LEASE);

pub async fn blob(call: &mut Call, downloads: &Arc<Downloads>, request: FetchBlobRequest) -> Result<Reply, Refusal> {
    fetch(call, downloads, AssetKind::Blob, request, |response| Reply::message(&response)).await
}

/// The messages of the two calls differ only in their names.
pub async fn directory(
    call: &mut Call,
    downloads: &Arc<Downloads>,
    request: FetchDirectoryRequest,
) -> Result<Reply, Refusal> {
    let request = FetchBlobRequest {
        instance_name: request.instance_name,
        timeout: request.timeout,
        oldest_content_accepted: request.oldest_content_accepted,
        uris: request.uris,
        qualifiers: request.qualifiers,
        digest_function: request.digest_function,
    };
    fetch(call, downloads, AssetKind::Directory, request, reply_for_directory).await
}

fn reply_for_directory(response: FetchBlobResponse) -> Reply {
    Reply::message(&FetchDirectoryResponse {
        status: response.status,
        uri: response.uri,
        qualifiers: response.qualifiers,
        expires_at: response.expires_at,
        root_directory_digest: response.blob_digest,
        digest_function: response.digest_function,
    })
}

async fn fetch(
    call: &mut Call,
    downloads: &Arc<Downloads>,
    kind: AssetKind,
    request: FetchBlobRequest,
    reply: fn(FetchBlobResponse) -> Reply,
) -> Result<Reply, Refusal> {
    let writer = call.writer(&request.instance_name)?;
    let form = Form { kind, function: DigestFunction::from_wire(request.digest_function)? };
    let names = Names::parse(form, request.uris, request.qualifiers)?;
    call.extra.push(("uri", shown(&names.uris[0])));
    let oldest = request.oldest_content_accepted.map_or(names::ANY_AGE, |at| names::nanos(at.seconds, at.nanos));
    let timeout = request.timeout.map(|span| Duration::from_nanos(names::nanos(span.seconds, span.nanos)));

    let found = match held::find(&writer, &names, oldest).await? {
        Some(record) => Ok(record),
        None => download(downloads, &writer, names, oldest, timeout.filter(|timeout| !timeout.is_zero())).await,
    };
    let empty = FetchBlobResponse { digest_function: form.function.to_wire(), ..FetchBlobResponse::default() };
    match found {
        Ok(record) => {
            let content = record.content()?;
            call.digests.push(content.hash);
            let leased_until = names::now() + LEASE.as_nanos() as Nanos;
            Ok(reply(FetchBlobResponse {
                status: Some(Default::default()),
                uri: record.uri,
                qualifiers: record.qualifiers.into_iter().map(|(name, value)| Qualifier { name, value }).collect(),
                expires_at: record.expire_at.map(|end| names::timestamp(end.min(leased_until))),
                blob_digest: Some(content.to_reapi()),
                ..empty
            }))
        }
        Err(Failure::Origin { refusal, .. }) if call.tool().is_some_and(|tool| ignores_status(&tool)) => Err(refusal),
        Err(Failure::Origin { uri, refusal }) => {
            call.entries_outcome = refusal.code.into();
            call.extra.push(("origin_failure", refusal.message.to_string()));
            Ok(reply(FetchBlobResponse { status: Some(refusal.into()), uri, ..empty }))
        }
        Err(Failure::Call(refusal)) => Err(refusal),
        Err(Failure::Unsupported(qualifiers)) => {
            call.entries_outcome = Outcome::Error;
            call.extra.push(("reason", unsupported::refusal(&qualifiers).message.into()));
            Ok(Reply::Http(unsupported::answer(&qualifiers)))
        }
    }
}

async fn download(
    downloads: &Arc<Downloads>,
    writer: &Writer,
    names: Names,
    oldest: Nanos,
    timeout: Option<Duration>,
) -> Result<Record, Failure> {
    let plan = Plan::new(writer.session(), names, oldest)?;
    let Some(timeout) = timeout else { return downloads.get(writer, plan).await };
    let uri = plan.first_uri().to_owned();
    tokio::time::timeout(timeout, downloads.get(writer, plan)).await.unwrap_or_else(|_| {
        let refusal = Refusal::deadline("the download is not done yet; it goes on, so ask again");
        Err(Failure::Origin { uri, refusal })
    })
}

/// Bazel before 8.2 takes a response that reports a failure for an empty file. A build from source has no version.
fn ignores_status(tool: &ToolDetails) -> bool {
    let numbers = tool.tool_version.split(['.', '-']).map_while(|part| part.parse::<u32>().ok());
    tool.tool_name == "bazel" && numbers.lt([8, 2])
}

#[cfg(test)]
#[test]
fn only_old_bazel_ignores_the_status() {
    let ignores = |name: &str, version: &str| {
        ignores_status(&ToolDetails { tool_name: name.into(), tool_version: version.into() })
    };
    assert!(ignores("bazel", "4.2.3- (@non-git)") && ignores("bazel", "8.1.1") && ignores("bazel", ""));
    assert!(!ignores("bazel", "8.2.0") && !ignores("bazel", "10.0.0-pre.1") && !ignores("buildbox", "1.4"));
}
