//! The header in which Bazel names its tool, invocation and target.

use base64::{Engine, engine::general_purpose::STANDARD_NO_PAD};
use http::{HeaderName, HeaderValue};
use prost::Message;

use crate::reapi::RequestMetadata;

pub const HEADER: HeaderName = HeaderName::from_static("build.bazel.remote.execution.v2.requestmetadata-bin");

/// `None` if the header is malformed, which never fails a call.
pub fn decode(value: &HeaderValue) -> Option<RequestMetadata> {
    let bytes = STANDARD_NO_PAD.decode(value.to_str().ok()?.trim_end_matches('=')).ok()?;
    RequestMetadata::decode(bytes.as_slice()).ok()
}
