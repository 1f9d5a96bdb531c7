//! Answers a GET or a HEAD with content that was found, or with a range of it.

use std::ops::Range;

use cellgate_cache::{Cache, Value};
use cellgate_net::{Body, reply};
use cellgate_proto::Refusal;
use cellgate_store::{Encoding, Found};
use http::{
    HeaderMap, HeaderValue, Method, Response, StatusCode,
    header::{ACCEPT_ENCODING, ACCEPT_RANGES, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_RANGE, RANGE, VARY},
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
    /// A stored value that has its own headers, of which only `body` is sent.
    Enveloped {
        found: Found,
        headers: HeaderMap,
        body: Range<u64>,
    },
}

pub fn miss() -> Refusal {
    Refusal::not_found("nothing is stored under this key")
}

/// As zstd if the client accepts that. A range counts plain bytes, so it is always sent plain.
pub async fn send_blob(call: &mut Call, cache: &Cache, content: Content, request: &Parts) -> Result<Reply, Refusal> {
    let is_whole_get = request.method == Method::GET && !request.headers.contains_key(RANGE);
    let accepted = request.headers.get(ACCEPT_ENCODING).and_then(|value| value.to_str().ok());
    let found = match content {
        Content::Stored(found) if is_whole_get && accepted.is_some_and(accepts_zstd) => found,
        content => return send(call, cache, content, request).await,
    };
    let mut response = reply::typed(StatusCode::OK, "application/octet-stream", Body::empty());
    response.headers_mut().insert(CONTENT_ENCODING, HeaderValue::from_static("zstd"));
    response.headers_mut().insert(VARY, HeaderValue::from_static("accept-encoding"));
    send_stored(call, cache, response, &found, 0..found.size, Encoding::Zstd).await
}

pub async fn send(call: &mut Call, cache: &Cache, content: Content, request: &Parts) -> Result<Reply, Refusal> {
    let size = match &content {
        Content::InMemory(value) => value.bytes.len() as u64,
        Content::Stored(found) => found.size,
        Content::Enveloped { body, .. } => body.end - body.start,
    };
    let header = request.headers.get(RANGE).filter(|_| request.method == Method::GET);
    let asked = header.and_then(|value| parse_range(value.to_str().ok()?, size));
    let mut response = head_for(asked.as_ref(), size);
    if let Content::Enveloped { headers, .. } = &content {
        response.headers_mut().extend(headers.clone());
    }
    let range = asked.unwrap_or(0..size);
    if request.method == Method::HEAD || range.is_empty() {
        return Ok(Reply::Http(response));
    }
    match content {
        Content::InMemory(Value { bytes, memory }) => {
            call.bytes = range.end - range.start;
            // Attached to the whole, since a slice keeps the whole alive.
            let body = memory.attach(bytes).slice(range.start as usize..range.end as usize);
            Ok(Reply::Http(response.map(|_| Body::whole(body))))
        }
        Content::Stored(found) => send_stored(call, cache, response, &found, range, Encoding::Plain).await,
        Content::Enveloped { found, body, .. } => {
            let range = body.start + range.start..body.start + range.end;
            send_stored(call, cache, response, &found, range, Encoding::Plain).await
        }
    }
}

async fn send_stored(
    call: &mut Call,
    cache: &Cache,
    response: Response<Body>,
    found: &Found,
    range: Range<u64>,
    encoding: Encoding,
) -> Result<Reply, Refusal> {
    let length = range.end - range.start;
    let memory = answers::reserve_stream(cache, length).await;
    let mut reader = cache.read(found, range, encoding).await?.ok_or_else(miss)?;
    let first = reader.next().await?.unwrap_or_default();
    call.bytes = length;
    if reader.is_done() {
        return Ok(Reply::Http(response.map(|_| Body::whole(memory.attach(first)))));
    }
    Ok(Reply::HttpStreamed(response.map(drop), answers::stream(answers::pieces(first, reader), memory)))
}

/// A weight of zero refuses an encoding.
fn accepts_zstd(header: &str) -> bool {
    header.split(',').any(|choice| {
        let (name, parameter) = choice.split_once(';').unwrap_or((choice, ""));
        let weight = parameter.split_once('=').and_then(|(_, weight)| weight.trim().parse::<f32>().ok());
        name.trim().eq_ignore_ascii_case("zstd") && weight != Some(0.0)
    })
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
    use super::*;

    #[test]
    fn zstd_is_sent_only_to_a_client_that_names_it() {
        let headers = ["zstd", "gzip, ZSTD;q=0.5", "gzip", "zstd; q=0", "zstd;q=0.000", "*", "xzstd"];
        assert_eq!(headers.map(accepts_zstd), [true, true, false, false, false, false, false]);
    }

    #[test]
    fn reads_each_form_of_range() {
        let ranges = ["bytes=2-4", "bytes=2-", "bytes=-3", "bytes=5-99", "bytes=10-", "bytes=4-2", "bytes=0-1,4-5"];
        let expected = [Some(2..5), Some(2..10), Some(7..10), Some(5..10), Some(10..10), None, None];
        assert_eq!(ranges.map(|header| parse_range(header, 10)), expected);
    }
}
