//! The one error type that reaches clients, over gRPC or HTTP.

use std::borrow::Cow;

use http::StatusCode;
use tonic::Code;

use crate::{Digest, google};

/// Why a call failed, in words that its client may see.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Refusal {
    pub code: Code,
    pub message: Cow<'static, str>,
    /// The blob whose absence this is about.
    pub missing: Option<Box<Digest>>,
    http: Option<StatusCode>,
}

macro_rules! constructors {
    ($($name:ident => $code:ident),*) => {$(
        pub fn $name(message: impl Into<Cow<'static, str>>) -> Self {
            Self::new(Code::$code, message)
        }
    )*};
}

impl Refusal {
    pub fn new(code: Code, message: impl Into<Cow<'static, str>>) -> Self {
        Self { code, message: message.into(), missing: None, http: None }
    }

    constructors!(
        invalid => InvalidArgument, unauthenticated => Unauthenticated, denied => PermissionDenied,
        not_found => NotFound, exhausted => ResourceExhausted, unavailable => Unavailable, internal => Internal,
        unimplemented => Unimplemented, cancelled => Cancelled, deadline => DeadlineExceeded
    );

    pub fn absent(digest: &Digest) -> Self {
        Self { missing: Some(Box::new(*digest)), ..Self::not_found(format!("there is no blob {digest}")) }
    }

    /// Over a size limit. Unlike a limit of rate, trying again over HTTP is pointless.
    pub fn too_large(message: impl Into<Cow<'static, str>>) -> Self {
        Self::exhausted(message).over_http(StatusCode::PAYLOAD_TOO_LARGE)
    }

    pub fn is_too_large(&self) -> bool {
        self.http == Some(StatusCode::PAYLOAD_TOO_LARGE)
    }

    /// Overrides the HTTP status that the code would give.
    pub fn over_http(self, status: StatusCode) -> Self {
        Self { http: Some(status), ..self }
    }

    pub fn http_status(&self) -> StatusCode {
        self.http.unwrap_or(match self.code {
            Code::InvalidArgument | Code::Cancelled => StatusCode::BAD_REQUEST,
            Code::Unauthenticated => StatusCode::UNAUTHORIZED,
            Code::PermissionDenied => StatusCode::FORBIDDEN,
            Code::NotFound => StatusCode::NOT_FOUND,
            Code::OutOfRange => StatusCode::RANGE_NOT_SATISFIABLE,
            // Bazel retries 503, but not 429.
            Code::ResourceExhausted | Code::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
            Code::DeadlineExceeded => StatusCode::GATEWAY_TIMEOUT,
            Code::Unimplemented => StatusCode::NOT_IMPLEMENTED,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        })
    }
}

impl From<Refusal> for tonic::Status {
    fn from(refusal: Refusal) -> Self {
        Self::new(refusal.code, refusal.message)
    }
}

impl From<tonic::Status> for Refusal {
    fn from(status: tonic::Status) -> Self {
        Self::new(status.code(), status.message().to_owned())
    }
}

impl From<Refusal> for google::rpc::Status {
    fn from(refusal: Refusal) -> Self {
        Self { code: refusal.code as i32, message: refusal.message.into_owned(), details: Vec::new() }
    }
}

impl From<prost::DecodeError> for Refusal {
    fn from(error: prost::DecodeError) -> Self {
        Self::invalid(error.to_string())
    }
}

/// Someone else's text, fit for a message: quoted, escaped and short.
pub fn quoted(text: &str) -> String {
    let kept = &text[..text.floor_char_boundary(200)];
    format!("{kept:?}{}", if kept.len() < text.len() { "…" } else { "" })
}
