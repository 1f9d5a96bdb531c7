//! gRPC framing for the data path, where tonic's codec would copy every payload in and out.

mod messages;

use std::time::Duration;

use bytes::{BufMut, Bytes, BytesMut};
use cellgate_proto::{Refusal, scan::PREFIX_BYTES};
use http::{HeaderMap, HeaderName, HeaderValue, Response, header::CONTENT_TYPE};
use prost::Message;
use tonic::Code;

pub use self::messages::{MAX_FIELDS, Messages, Prefix, count_fields, inflate, inflated_length, no_message};
use crate::Body;

const STATUS: HeaderName = HeaderName::from_static("grpc-status");
pub const TIMEOUT: HeaderName = HeaderName::from_static("grpc-timeout");
const ENCODING: HeaderName = HeaderName::from_static("grpc-encoding");
const ACCEPT_ENCODING: HeaderName = HeaderName::from_static("grpc-accept-encoding");

/// For the path that every call takes: among a call's few headers, comparing names is quicker than hashing one.
pub fn header(headers: &HeaderMap, name: impl AsRef<str>) -> Option<&HeaderValue> {
    headers.iter().find_map(|(other, value)| (other.as_str() == name.as_ref()).then_some(value))
}

pub fn is_grpc(headers: &HeaderMap) -> bool {
    headers.get(CONTENT_TYPE).is_some_and(|value| value.as_bytes().starts_with(b"application/grpc"))
}

/// Whether the call's messages may be gzip-compressed.
pub fn uses_gzip(headers: &HeaderMap) -> Result<bool, Refusal> {
    match header(headers, ENCODING).map(HeaderValue::as_bytes) {
        None | Some(b"identity") => Ok(false),
        Some(b"gzip") => Ok(true),
        Some(_) => Err(Refusal::unimplemented("this grpc-encoding is not supported: use gzip or none")),
    }
}

/// The time that the caller allows, if it says.
pub fn timeout(headers: &HeaderMap) -> Option<Duration> {
    let (unit, digits) = header(headers, TIMEOUT)?.as_bytes().split_last().filter(|(_, digits)| digits.len() <= 8)?;
    let count: u64 = str::from_utf8(digits).ok()?.parse().ok()?;
    Some(match unit {
        b'H' => Duration::from_secs(count * 3600),
        b'M' => Duration::from_secs(count * 60),
        b'S' => Duration::from_secs(count),
        b'm' => Duration::from_millis(count),
        b'u' => Duration::from_micros(count),
        b'n' => Duration::from_nanos(count),
        _ => return None,
    })
}

/// The status in trailers, or in the headers of an answer that has nothing else.
pub fn code(headers: &HeaderMap) -> Option<Code> {
    header(headers, STATUS).map(|value| Code::from_bytes(value.as_bytes()))
}

/// A buffer that holds the prefix of a message of `length` bytes, with room for `room` of them.
pub fn prefixed(length: usize, room: usize) -> BytesMut {
    let mut buffer = BytesMut::with_capacity(PREFIX_BYTES + room);
    buffer.put_u8(0);
    buffer.put_u32(length as u32);
    buffer
}

pub fn frame(message: &impl Message) -> Bytes {
    let length = message.encoded_len();
    let mut buffer = prefixed(length, length);
    message.encode_raw(&mut buffer);
    buffer.freeze()
}

/// Frames a message that is encoded already.
pub fn frame_encoded(message: &[u8]) -> Bytes {
    let mut buffer = prefixed(message.len(), message.len());
    buffer.put_slice(message);
    buffer.freeze()
}

pub fn trailers(end: Result<(), &Refusal>) -> HeaderMap {
    let mut headers = HeaderMap::with_capacity(1);
    match end {
        Ok(()) => drop(headers.insert(STATUS, HeaderValue::from_static("0"))),
        Err(refusal) => {
            // A message too long for the peer's header limit would hide the code as well.
            let message = &refusal.message[..refusal.message.floor_char_boundary(2000)];
            if tonic::Status::new(refusal.code, message).add_header(&mut headers).is_err() {
                headers.insert(STATUS, (refusal.code as i32).into());
            }
        }
    }
    headers
}

pub fn respond(body: Body) -> Response<Body> {
    let mut response = Response::new(body);
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    response
}

/// A successful answer made of whole frames.
pub fn answer(frames: Bytes) -> Response<Body> {
    respond(Body::Whole { data: frames, trailers: Some(trailers(Ok(()))) })
}

pub fn refuse(refusal: &Refusal) -> Response<Body> {
    let mut response = respond(Body::empty());
    response.headers_mut().extend(trailers(Err(refusal)));
    if refusal.code == Code::Unimplemented {
        response.headers_mut().insert(ACCEPT_ENCODING, HeaderValue::from_static("gzip,identity"));
    }
    response
}
