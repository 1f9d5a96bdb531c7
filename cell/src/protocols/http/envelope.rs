//! Keeps a PUT's headers in front of its body, so that the two are replaced, copied and evicted as one.
//!
//! An envelope is a line `name:value` for each header, an empty line, and the body.

use std::ops::Range;

use bytes::Bytes;
use cellgate_cache::Cache;
use cellgate_proto::{DigestFunction, Hash, Refusal};
use cellgate_store::{Encoding, Found};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use super::download;

/// Has the format's version, and a byte that no path can have. A release that knows no envelope never finds one.
const KEY_PREFIX: &str = "\0envelope 1\0";
const MAX_HEAD_BYTES: usize = 4096;

/// What names the envelope for a key.
pub fn hash(key: &str) -> Hash {
    DigestFunction::Sha256.digest(format!("{KEY_PREFIX}{key}").as_bytes()).hash
}

/// What goes before the body.
pub fn head(request: &HeaderMap, kept: &[&str]) -> Result<Bytes, Refusal> {
    let mut head = Vec::new();
    for name in kept {
        if let Some(value) = request.get(*name) {
            head.extend([name.as_bytes(), b":", value.as_bytes(), b"\n"].concat());
        }
    }
    head.push(b'\n');
    if head.len() > MAX_HEAD_BYTES {
        let refusal = Refusal::invalid(format!("the headers {} may have 4 KiB together", kept.join(", ")));
        return Err(refusal.over_http(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE));
    }
    Ok(head.into())
}

/// The headers in a stored envelope, and where its body lies.
pub async fn open(cache: &Cache, found: &Found) -> Result<(HeaderMap, Range<u64>), Refusal> {
    let start = 0..found.size.min(MAX_HEAD_BYTES as u64);
    let mut reader = cache.read(found, start, Encoding::Plain).await?.ok_or_else(download::miss)?;
    let (headers, length) = parse(&reader.next().await?.unwrap_or_default()).ok_or_else(download::miss)?;
    Ok((headers, length as u64..found.size))
}

/// Also gives the length of the head.
fn parse(start: &[u8]) -> Option<(HeaderMap, usize)> {
    let mut headers = HeaderMap::new();
    let mut length = 0;
    for line in start.split_inclusive(|byte| *byte == b'\n') {
        length += line.len();
        let line = line.strip_suffix(b"\n")?;
        if line.is_empty() {
            return Some((headers, length));
        }
        let colon = line.iter().position(|byte| *byte == b':')?;
        headers.insert(HeaderName::from_bytes(&line[..colon]).ok()?, HeaderValue::from_bytes(&line[colon + 1..]).ok()?);
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_form_stays_as_it_is() {
        let stored = b"tag:a:b\n\n";
        let (headers, length) = parse(&[&stored[..], b"body\n\n"].concat()).unwrap();
        assert_eq!((headers["tag"].as_bytes(), headers.len(), length), (&b"a:b"[..], 1, stored.len()));
        assert_eq!(head(&headers, &["other", "tag"]).unwrap(), stored[..]);
        assert_eq!(hash("k"), DigestFunction::Sha256.digest(b"\0envelope 1\0k").hash);
        assert!(parse(b"tag:a\n").is_none());
    }
}
