//! Answers a GET or a HEAD with content that was found, or with a range of it.

use std::ops::Range;

use cellgate_cache::{Cache, Value};
use cellgate_net::{Body, reply};
use cellgate_proto::Refusal;
use cellgate_store::{Encoding, Found};
use http::{
    HeaderValue, Method, Response, StatusCode,
    header::{ACCEPT_RANGES, CONTENT_LENGTH, CONTENT_RANGE, RANGE},
    request::Parts,
};

use crate::{
    answers,
    call::{Call, Reply},
};

/// What a path leads to.
pub enum Content {
    InMemory(Value),
    Stored(Found),
}

pub fn miss() -> Refusal {
    Refusal::not_found("nothing is stored under this key")
}

pub async fn send(call: &mut Call, cache: &Cache, content: Content, request: &Parts) -> Result<Reply, Refusal> {
    let size = match &content {
        Content::InMemory(value) => value.bytes.len() as u64,
        Content::Stored(found) => found.size,
    };
    let header = request.headers.get(RANGE).filter(|_| request.method == Method::GET);
    let asked = header.and_then(|value| parse_range(value.to_str().ok()?, size));
    let response = head_for(asked.as_ref(), size);
    let range = asked.unwrap_or(0..size);
    if request.method == Method::HEAD || range.is_empty() {
        return Ok(Reply::Http(response));
    }
    let length = range.end - range.start;
    let found = match content {
        Content::Stored(found) => found,
        Content::InMemory(Value { bytes, memory }) => {
            call.bytes = length;
            // Attached to the whole, since a slice keeps the whole alive.
            let body = memory.attach(bytes).slice(range.start as usize..range.end as usize);
            return Ok(Reply::Http(response.map(|_| Body::whole(body))));
        }
    };
    let memory = answers::reserve_stream(cache, length).await;
    let mut reader = cache.read(&found, range, Encoding::Plain).await?.ok_or_else(miss)?;
    let first = reader.next().await?.unwrap_or_default();
    call.bytes = length;
    if first.len() as u64 == length {
        return Ok(Reply::Http(response.map(|_| Body::whole(memory.attach(first)))));
    }
    Ok(Reply::HttpStreamed(response.map(drop), answers::stream(answers::pieces(first, reader), memory)))
}

fn head_for(asked: Option<&Range<u64>>, size: u64) -> Response<Body> {
    let head = |status, length: u64, content_range: Option<String>| {
        let mut response = reply::typed(status, "application/octet-stream", Body::empty());
        let headers = response.headers_mut();
        headers.insert(CONTENT_LENGTH, length.into());
        headers.insert(ACCEPT_RANGES, HeaderValue::from_static("bytes"));
        if let Some(Ok(value)) = content_range.map(HeaderValue::try_from) {
            headers.insert(CONTENT_RANGE, value);
        }
        response
    };
    match asked {
        None => head(StatusCode::OK, size, None),
        Some(range) if range.is_empty() => head(StatusCode::RANGE_NOT_SATISFIABLE, 0, Some(format!("bytes */{size}"))),
        Some(Range { start, end }) => {
            head(StatusCode::PARTIAL_CONTENT, end - start, Some(format!("bytes {start}-{}/{size}", end - 1)))
        }
    }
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
