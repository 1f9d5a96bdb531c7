//! PushBlob and PushDirectory

use std::sync::Arc;

use cellgate_cache::{Cache, Dependencies, References};
use cellgate_origin::{Checksum, shown};
use cellgate_proto::{
    Digest, DigestFunction, Refusal,
    asset::{PushBlobRequest, PushBlobResponse, PushDirectoryRequest},
    reapi,
};
use cellgate_store::Touch;
use prost::Message;
use tokio::runtime::Handle;
use tonic::Code;

use super::{
    index::AssetIndex,
    names::{self, AssetKind, CHECKSUM, Form, Names},
    record::Record,
};
use crate::call::{Call, Reply};

const MAX_BLOBS: usize = 100_000;
const MAX_DIRECTORIES: usize = 1000;

/// The Push service.
pub struct Pushes {
    pub index: Arc<AssetIndex>,
    pub runtime: Handle,
}

impl Pushes {
    pub async fn blob(&self, call: &mut Call, request: PushBlobRequest) -> Result<Reply, Refusal> {
        self.push(call, AssetKind::Blob, request).await
    }

    /// The messages of the two calls differ only in their names.
    pub async fn directory(&self, call: &mut Call, request: PushDirectoryRequest) -> Result<Reply, Refusal> {
        let request = PushBlobRequest {
            instance_name: request.instance_name,
            uris: request.uris,
            qualifiers: request.qualifiers,
            expire_at: request.expire_at,
            blob_digest: request.root_directory_digest,
            references_blobs: request.references_blobs,
            references_directories: request.references_directories,
            digest_function: request.digest_function,
        };
        self.push(call, AssetKind::Directory, request).await
    }

    async fn push(&self, call: &mut Call, kind: AssetKind, request: PushBlobRequest) -> Result<Reply, Refusal> {
        let writer = call.writer(&request.instance_name)?;
        let form = Form { kind, function: DigestFunction::from_wire(request.digest_function)? };
        let Names { uris, qualifiers, .. } = Names::parse(form, request.uris, request.qualifiers)?;
        call.extra.push(("uri", shown(&uris[0])));
        let content = Digest::from_reapi(form.function, request.blob_digest.as_ref())?;
        call.digests.push(content.hash);
        if request.references_blobs.len() > MAX_BLOBS || request.references_directories.len() > MAX_DIRECTORIES {
            return Err(Refusal::invalid(format!(
                "an asset may reference {MAX_BLOBS} blobs and {MAX_DIRECTORIES} directories"
            )));
        }
        if let Some(checksum) = qualifiers.get(CHECKSUM).filter(|_| kind == AssetKind::Blob) {
            check_claim(checksum, &content)?;
        }

        let mut record = Record::new(form, "", qualifiers, content);
        record.expire_at = request.expire_at.map(|end| names::nanos(end.seconds, end.nanos));
        record.blobs = request.references_blobs;
        let bytes = record.encoded_len();
        let (mut record, references) =
            writer.compute(bytes, move || record.references().map(|found| (record, found))).await?;
        lease(&writer, references).await?;
        record.directories = whole_trees(&writer, form.function, request.references_directories).await?;

        // Apart from the call: one that is cancelled must not let go of a list while its change is still on the way.
        let index = self.index.clone();
        let publishing = self.runtime.spawn(async move {
            for uri in uris {
                record.uri = uri;
                index.publish(&writer, &record).await?;
            }
            Ok(())
        });
        publishing.await.unwrap_or_else(|_| Err(Refusal::unavailable("the cell is stopping")))?;
        // The answers to both calls are empty.
        Ok(Reply::message(&PushBlobResponse {}))
    }
}

/// Qualifiers are taken on trust, unless the digest itself contradicts them.
fn check_claim(checksum: &str, content: &Digest) -> Result<(), Refusal> {
    let claimed = Checksum::parse(checksum).map(|checksum| checksum.hashes()).unwrap_or_default();
    if claimed.iter().any(|hash| hash.function == content.hash.function) && !claimed.contains(&content.hash) {
        return Err(Refusal::invalid(format!("{CHECKSUM} is not the checksum of the blob {content}")));
    }
    Ok(())
}

/// NOT_FOUND names a blob that is missing.
async fn lease(cache: &Cache, references: References) -> Result<(), Refusal> {
    let mut dependencies = Dependencies::new(cache, references).await?;
    while let Some(digests) = dependencies.next().await? {
        if let Some(digest) = cache.missing(&digests, Touch::Lease).await?.first() {
            return Err(Refusal::absent(digest));
        }
    }
    Ok(())
}

/// The trees that are here in full. BuildStream also references those that it did not keep, such as a build tree, and
/// its artifact is good without them.
async fn whole_trees(
    cache: &Cache,
    function: DigestFunction,
    roots: Vec<reapi::Digest>,
) -> Result<Vec<reapi::Digest>, Refusal> {
    let mut kept = Vec::new();
    for root in roots {
        if kept.contains(&root) {
            continue;
        }
        let tree = References { roots: vec![Digest::from_reapi(function, Some(&root))?], ..References::default() };
        match lease(cache, tree).await {
            Ok(()) => kept.push(root),
            Err(refusal) if refusal.code == Code::NotFound => {}
            Err(refusal) => return Err(refusal),
        }
    }
    Ok(kept)
}
