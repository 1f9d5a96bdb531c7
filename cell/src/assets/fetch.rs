//! FetchBlob and FetchDirectory

use std::time::Duration;

use cellgate_origin::{Checksum, shown};
use cellgate_proto::{
    Digest, DigestFunction, Refusal,
    asset::{FetchBlobRequest, FetchBlobResponse, FetchDirectoryRequest, FetchDirectoryResponse, Qualifier},
    reapi::ToolDetails,
};
use cellgate_store::{Key, Touch};

use super::{
    flights, index,
    names::{self, CHECKSUM, Form, Names, Nanos, Qualifiers},
    plan::{self, Plan},
    record::Record,
};
use crate::{
    cache::Cache,
    call::{Call, Reply},
};

/// How long content that was reported present is kept.
const LEASE: Duration = Duration::from_millis(cellgate_store::LEASE);

#[derive(Clone)]
pub enum Failure {
    /// Goes into the response.
    Origin { uri: String, refusal: Refusal },
    /// Ends the call.
    Call(Refusal),
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        Self::Call(refusal)
    }
}

pub async fn blob(call: &mut Call, request: FetchBlobRequest) -> Result<Reply, Refusal> {
    Ok(Reply::message(&fetch(call, false, request).await?))
}

pub async fn directory(call: &mut Call, request: FetchDirectoryRequest) -> Result<Reply, Refusal> {
    let FetchDirectoryRequest { instance_name, timeout, oldest_content_accepted, uris, qualifiers, digest_function } =
        request;
    let request =
        FetchBlobRequest { instance_name, timeout, oldest_content_accepted, uris, qualifiers, digest_function };
    let FetchBlobResponse { status, uri, qualifiers, expires_at, blob_digest: root_directory_digest, digest_function } =
        fetch(call, true, request).await?;
    Ok(Reply::message(&FetchDirectoryResponse {
        status,
        uri,
        qualifiers,
        expires_at,
        root_directory_digest,
        digest_function,
    }))
}

async fn fetch(call: &mut Call, is_directory: bool, request: FetchBlobRequest) -> Result<FetchBlobResponse, Refusal> {
    let cache = call.cache(&request.instance_name)?;
    let form = Form { is_directory, function: DigestFunction::from_wire(request.digest_function)? };
    let names = Names::parse(form, request.uris, request.qualifiers)?;
    call.extra.push(("uri", shown(&names.uris[0])));
    let oldest = request.oldest_content_accepted.map_or(0, |moment| names::nanos(moment.seconds, moment.nanos));
    let patience = request.timeout.map(|span| names::nanos(span.seconds, span.nanos)).filter(|nanos| *nanos > 0);

    let found = match lookup(&cache, &names, oldest).await? {
        Some(record) => Ok(record),
        None => match Plan::new(&cache.session, names, oldest) {
            Ok(plan) => flights::share(&cache, plan, patience.map(Duration::from_nanos)).await,
            Err(failure) => Err(failure),
        },
    };
    let empty = FetchBlobResponse { digest_function: form.function.to_wire(), ..FetchBlobResponse::default() };
    match found {
        Ok(record) => {
            let content = record.content()?;
            call.digests.push(content.hash);
            let promised = names::now() + LEASE.as_nanos() as Nanos;
            Ok(FetchBlobResponse {
                status: Some(Default::default()),
                uri: record.uri,
                qualifiers: record.qualifiers.into_iter().map(|(name, value)| Qualifier { name, value }).collect(),
                expires_at: record.expire_at.map(|end| names::timestamp(end.min(promised))),
                blob_digest: Some(content.to_reapi()),
                ..empty
            })
        }
        Err(Failure::Origin { refusal, .. }) if call.tool().is_some_and(|tool| ignores_status(&tool)) => Err(refusal),
        Err(Failure::Origin { uri, refusal }) => {
            call.entries_outcome = refusal.code.into();
            call.extra.push(("origin_failure", refusal.message.to_string()));
            Ok(FetchBlobResponse { status: Some(refusal.into()), uri, ..empty })
        }
        Err(Failure::Call(refusal)) => Err(refusal),
    }
}

/// Bazel before 8.2 takes a response that reports a failure for an empty file. A build from source has no version.
fn ignores_status(tool: &ToolDetails) -> bool {
    let numbers = tool.tool_version.split(['.', '-']).map_while(|part| part.parse::<u32>().ok());
    tool.tool_name == "bazel" && numbers.lt([8, 2])
}

/// What the tenant holds already.
pub async fn lookup(cache: &Cache, names: &Names, oldest: Nanos) -> Result<Option<Record>, Refusal> {
    let Names { form, uris, qualifiers, .. } = names;
    if let Some(record) = index::find(cache, *form, uris, qualifiers, oldest).await? {
        return Ok(Some(record));
    }
    let Some(checksum) = qualifiers.get(CHECKSUM).filter(|_| !form.is_directory && plan::is_plain(names)) else {
        return Ok(None);
    };
    // Not stored: nothing shows that the URI has this content, so a request without the checksum must not get it.
    let held = by_checksum(cache, &Checksum::parse(checksum)?, form.function).await?;
    Ok(held.map(|content| Record::new(*form, &uris[0], qualifiers.clone(), content)))
}

/// The URI under which a download is noted whose checksum is not its digest.
pub fn checksum_uri(checksum: &Checksum) -> String {
    format!("urn:cellgate:checksum:{checksum}")
}

/// A blob with this checksum, of any age: it cannot have changed.
pub async fn by_checksum(
    cache: &Cache,
    checksum: &Checksum,
    function: DigestFunction,
) -> Result<Option<Digest>, Refusal> {
    for hash in checksum.hashes().into_iter().filter(|hash| hash.function == function) {
        let size = match hash.is_of_nothing() {
            true => Some(0),
            false => cache.find_one(Key::blob(hash).into(), Touch::Use).await?.map(|found| found.size),
        };
        if let Some(digest) = size.map(|size| Digest { hash, size })
            && cache.has_all(&[digest], Touch::Lease).await?
        {
            return Ok(Some(digest));
        }
    }
    let form = Form { is_directory: false, function };
    let noted = index::find(cache, form, &[checksum_uri(checksum)], &Qualifiers::new(), 0).await?;
    noted.filter(|record| record.is_download).map(|record| record.content()).transpose()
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
