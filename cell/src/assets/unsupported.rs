//! Refuses qualifiers that a download cannot honour, in the form that the protocol asks for.

use base64::{Engine, engine::general_purpose::STANDARD_NO_PAD};
use cellgate_net::{Body, grpc};
use cellgate_proto::{
    Refusal,
    google::{protobuf::Any, rpc::Status},
    quoted,
};
use http::{HeaderName, HeaderValue, Response};
use prost::Message;

/// Java's gRPC refuses headers over 8 KiB, so names beyond this many bytes are left out of the details.
const MAX_DETAIL_BYTES: usize = 3000;

/// A qualifier that cannot be honoured at all, or not with this value.
#[derive(Clone)]
pub enum Unsupported {
    Name(String),
    Value { name: &'static str, value: String },
}

/// google.rpc.BadRequest
#[derive(Message)]
struct BadRequest {
    #[prost(message, repeated, tag = 1)]
    field_violations: Vec<FieldViolation>,
}

#[derive(Message)]
struct FieldViolation {
    #[prost(string, tag = 1)]
    field: String,
    #[prost(string, tag = 2)]
    description: String,
}

impl Unsupported {
    fn words(&self) -> String {
        match self {
            Self::Name(name) => quoted(name),
            Self::Value { name, value } => format!("{name} = {}", quoted(value)),
        }
    }

    fn violation(&self) -> FieldViolation {
        let name = match self {
            Self::Name(name) => name.as_str(),
            Self::Value { name, .. } => name,
        };
        FieldViolation { field: "qualifiers.name".into(), description: format!("{} not supported", quoted(name)) }
    }
}

pub fn refusal(qualifiers: &[Unsupported]) -> Refusal {
    let words = qualifiers.iter().map(Unsupported::words).collect::<Vec<_>>().join(", ");
    let words = &words[..words.floor_char_boundary(500)];
    Refusal::invalid(format!("qualifiers that are not supported for this download: {words}"))
}

/// The end of a call with that refusal.
pub fn answer(qualifiers: &[Unsupported]) -> Response<Body> {
    let mut detail = BadRequest { field_violations: qualifiers.iter().map(Unsupported::violation).collect() };
    while detail.encoded_len() > MAX_DETAIL_BYTES {
        detail.field_violations.pop();
    }
    let detail = Any { type_url: "type.googleapis.com/google.rpc.BadRequest".into(), value: detail.encode_to_vec() };
    let refusal = refusal(qualifiers);
    let mut response = grpc::refuse(&refusal);
    let status = Status { details: vec![detail], ..refusal.into() };
    let details = HeaderValue::try_from(STANDARD_NO_PAD.encode(status.encode_to_vec()));
    response.headers_mut().extend(details.map(|value| (HeaderName::from_static("grpc-status-details-bin"), value)));
    response
}
