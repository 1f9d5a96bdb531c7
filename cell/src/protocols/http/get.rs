//! GET and HEAD.

use std::ops::Range;

use bytes::Bytes;
use cellgate_model::Rpc;
use cellgate_net::{Body, reply};
use cellgate_proto::Refusal;
use cellgate_store::{Encoding, Key, Kind, Reader, Touch};
use http::{
    HeaderValue, Method, Response, StatusCode,
    header::{ACCEPT_RANGES, CONTENT_LENGTH, CONTENT_RANGE, RANGE},
    request::Parts,
};

use crate::{
    cache::Cache,
    call::{Call, Reply},
    outputs,
    protocols::bytestream,
};

enum Content {
    InMemory(Bytes),
    Stored(cellgate_store::Found),
}

fn miss() -> Refusal {
    Refusal::not_found("nothing is stored under this key")
}

async fn find(call: &mut Call, cache: &Cache, keys: &[Key]) -> Result<Content, Refusal> {
    let touch = if call.rpc == Rpc::HttpHeadBlob { Touch::Lease } else { Touch::Use };
    if keys.iter().any(|key| key.kind == Kind::Blob && key.hash.is_of_nothing()) {
        return Ok(Content::InMemory(Bytes::new()));
    }
    let wants: Vec<_> = keys.iter().map(|key| (*key).into()).collect();
    for (key, found) in keys.iter().zip(cache.find(&wants, touch).await?) {
        let Some(found) = found else { continue };
        call.digests[0] = key.hash;
        if key.kind != Kind::Result || found.value.as_ref().is_none_or(|value| value.opaque) {
            return Ok(Content::Stored(found));
        }
        // One that came before its outputs may be under the wrong digest function, and must not hide a later one.
        if let Some(bytes) = outputs::complete_result(cache, &found, key.hash.function).await? {
            return Ok(Content::InMemory(bytes));
        }
    }
    Err(miss())
}

pub async fn get(call: &mut Call, cache: &Cache, keys: &[Key], request: &Parts) -> Result<Reply, Refusal> {
    let content = find(call, cache, keys).await?;
    let size = match &content {
        Content::InMemory(bytes) => bytes.len() as u64,
        Content::Stored(found) => found.size,
    };
    let asked = request
        .headers
        .get(RANGE)
        .filter(|_| request.method == Method::GET)
        .and_then(|value| parse_range(value.to_str().ok()?, size));
    let (status, range, content_range) = match asked {
        None => (StatusCode::OK, 0..size, None),
        Some(range) if range.is_empty() => (StatusCode::RANGE_NOT_SATISFIABLE, 0..0, Some(format!("bytes */{size}"))),
        Some(Range { start, end }) => {
            (StatusCode::PARTIAL_CONTENT, start..end, Some(format!("bytes {start}-{}/{size}", end - 1)))
        }
    };
    let mut response: Response<Body> = reply::typed(status, "application/octet-stream", Body::empty());
    let (headers, length) = (response.headers_mut(), range.end - range.start);
    headers.insert(CONTENT_LENGTH, length.into());
    headers.insert(ACCEPT_RANGES, HeaderValue::from_static("bytes"));
    headers
        .extend(content_range.and_then(|text| text.try_into().ok()).map(|value: HeaderValue| (CONTENT_RANGE, value)));
    if request.method == Method::HEAD || length == 0 {
        return Ok(Reply::Http(response));
    }
    let mut reader = match content {
        Content::InMemory(bytes) => {
            Reader::of_plain(bytes.slice(range.start as usize..range.end as usize), Encoding::Plain)
        }
        Content::Stored(found) => cache.read(&found, range, Encoding::Plain).await?.ok_or_else(miss)?,
    };
    let first = reader.next().await?.unwrap_or_default();
    call.bytes = length;
    if first.len() as u64 == length {
        return Ok(Reply::Http(response.map(|_| Body::whole(first))));
    }
    Ok(Reply::HttpStreamed(response.map(drop), bytestream::pieces(first, reader)))
}

/// One range of bytes; empty if it lies outside. Anything else is ignored, as RFC 9110 allows.
fn parse_range(header: &str, size: u64) -> Option<Range<u64>> {
    let number = |text: &str| text.parse::<u64>().ok();
    match header.trim().strip_prefix("bytes=")?.split_once('-')? {
        ("", suffix) => Some(size.saturating_sub(number(suffix)?)..size),
        (first, "") => Some(number(first)?.min(size)..size),
        (first, last) => {
            let (first, last) = (number(first)?, number(last)?);
            (first <= last).then(|| first.min(size)..last.saturating_add(1).min(size))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::parse_range;

    #[test]
    fn reads_each_form_of_range() {
        let ranges = ["bytes=2-4", "bytes=2-", "bytes=-3", "bytes=5-99", "bytes=10-", "bytes=4-2", "bytes=0-1,4-5"];
        let expected = [Some(2..5), Some(2..10), Some(7..10), Some(5..10), Some(10..10), None, None];
        assert_eq!(ranges.map(|header| parse_range(header, 10)), expected);
    }
}
