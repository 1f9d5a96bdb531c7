//! The messages that tell a client how its action is doing.

use base64::{Engine, engine::general_purpose::STANDARD_NO_PAD};
use bytes::Bytes;
use cellgate_exec::precondition;
use cellgate_net::{Body, grpc};
use cellgate_proto::{
    Digest, Refusal,
    google::{
        protobuf::{Any, Timestamp},
        rpc::Status,
    },
    reapi::{ExecuteOperationMetadata, ExecuteResponse},
    resource::ResourceName,
};
use http::{HeaderName, HeaderValue, Response};
use prost::Message;

/// Java's gRPC refuses headers over 8 KiB. Bazel checks all of its inputs again, whichever are named.
const MISSING_IN_HEADERS: usize = 48;
const MISSING_IN_RESPONSE: usize = 10_000;

/// google.rpc.PreconditionFailure
#[derive(Message)]
struct PreconditionFailure {
    #[prost(message, repeated, tag = "1")]
    violations: Vec<Violation>,
}

#[derive(Message)]
struct Violation {
    #[prost(string, tag = "1")]
    r#type: String,
    #[prost(string, tag = "2")]
    subject: String,
}

/// An ExecuteResponse whose result stays encoded.
#[derive(Message)]
struct CachedResponse {
    #[prost(bytes = "bytes", optional, tag = "1")]
    result: Option<Bytes>,
    #[prost(bool, tag = "2")]
    cached_result: bool,
}

/// A refusal, with the blobs that the client has to upload before it tries again.
pub struct Failure {
    pub refusal: Refusal,
    pub missing: Vec<Digest>,
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        match &refusal.missing {
            Some(digest) => Self::missing(vec![**digest]),
            None => Self { refusal, missing: Vec::new() },
        }
    }
}

impl Failure {
    pub fn missing(missing: Vec<Digest>) -> Self {
        let first = missing.first().map(Digest::to_string).unwrap_or_default();
        let message = format!("{} of the action's blobs must be uploaded, such as {first}", missing.len());
        Self { refusal: precondition(message), missing }
    }

    fn status(&self, max: usize) -> Status {
        let violation = |digest: &Digest| Violation {
            r#type: "MISSING".into(),
            subject: ResourceName { instance: "", upload: None, zstd: false, digest: *digest }.to_string(),
        };
        let failure = PreconditionFailure { violations: self.missing.iter().take(max).map(violation).collect() };
        let details = (!self.missing.is_empty()).then(|| pack("google.rpc.PreconditionFailure", &failure));
        Status { details: details.into_iter().collect(), ..self.refusal.clone().into() }
    }

    /// As the end of an operation.
    pub fn into_response(self) -> ExecuteResponse {
        ExecuteResponse { status: Some(self.status(MISSING_IN_RESPONSE)), ..Default::default() }
    }

    /// As the status of a call that began no operation.
    pub fn into_answer(self) -> Response<Body> {
        let details = HeaderValue::try_from(STANDARD_NO_PAD.encode(self.status(MISSING_IN_HEADERS).encode_to_vec()));
        let mut response = grpc::refuse(&self.refusal);
        response.headers_mut().extend(details.map(|value| (HeaderName::from_static("grpc-status-details-bin"), value)));
        response
    }
}

fn pack(name: &str, message: &impl Message) -> Any {
    Any { type_url: format!("type.googleapis.com/{name}"), value: message.encode_to_vec() }
}

pub fn pack_metadata(metadata: &ExecuteOperationMetadata) -> Any {
    pack("build.bazel.remote.execution.v2.ExecuteOperationMetadata", metadata)
}

pub fn pack_response(encoded: Vec<u8>) -> Any {
    Any { type_url: "type.googleapis.com/build.bazel.remote.execution.v2.ExecuteResponse".into(), value: encoded }
}

/// The encoded ExecuteResponse for a result from the cache.
pub fn cached_response(result: Bytes) -> Vec<u8> {
    CachedResponse { result: Some(result), cached_result: true }.encode_to_vec()
}

pub fn now() -> Option<Timestamp> {
    let since = cellgate_model::time::clock::since_epoch();
    Some(Timestamp { seconds: since.as_secs() as i64, nanos: since.subsec_nanos() as i32 })
}
