//! Answers a fetch from what the tenant holds already.

use cellgate_cache::Cache;
use cellgate_origin::Checksum;
use cellgate_proto::{Digest, DigestFunction, Refusal};
use cellgate_store::{Key, Touch};

use super::{
    index,
    names::{ANY_AGE, AssetKind, CHECKSUM, Form, Names, Nanos, Qualifiers},
    plan,
    record::Record,
};

/// As many as a request may have URIs. A file that matches only a later hash is downloaded again.
const MAX_NOTES_ASKED: usize = 64;

/// An asset that is no older than `oldest`, or else a blob with the checksum that the request names.
pub async fn find(cache: &Cache, names: &Names, oldest: Nanos) -> Result<Option<Record>, Refusal> {
    let Names { form, uris, qualifiers, .. } = names;
    if let Some(record) = index::find(cache, *form, uris, qualifiers, oldest).await? {
        return Ok(Some(record));
    }
    let is_plain_file = form.kind == AssetKind::Blob && plan::is_plain(names);
    let Some(checksum) = qualifiers.get(CHECKSUM).filter(|_| is_plain_file) else { return Ok(None) };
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
        let size = if hash.is_of_nothing() {
            Some(0)
        } else {
            cache.find_one(Key::blob(hash).into(), Touch::Use).await?.map(|found| found.size)
        };
        if let Some(digest) = size.map(|size| Digest { hash, size })
            && cache.has_all(&[digest], Touch::Lease).await?
        {
            return Ok(Some(digest));
        }
    }
    let form = Form { kind: AssetKind::Blob, function };
    let uris: Vec<_> = checksum.each_strong().map(|hash| checksum_uri(&hash)).take(MAX_NOTES_ASKED).collect();
    let noted = index::find(cache, form, &uris, &Qualifiers::new(), ANY_AGE).await?;
    noted.filter(|record| record.is_download).map(|record| record.content()).transpose()
}
