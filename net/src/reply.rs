//! Plain HTTP answers.

use bytes::Bytes;
use cellgate_proto::Refusal;
use http::{
    HeaderValue, Response, StatusCode,
    header::{ALLOW, CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS},
};

use crate::{Body, grpc};

pub fn typed(status: StatusCode, content_type: &'static str, body: Body) -> Response<Body> {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    // Bodies hold users' text, which no browser may take for a page.
    response.headers_mut().insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}

pub fn text(status: StatusCode, text: impl Into<Bytes>) -> Response<Body> {
    typed(status, "text/plain; charset=utf-8", Body::whole(text))
}

pub fn json(status: StatusCode, value: &serde_json::Value) -> Response<Body> {
    typed(status, "application/json", Body::whole(format!("{value}\n")))
}

/// A refusal in the protocol of its request.
pub fn refusal(refusal: &Refusal, is_grpc: bool) -> Response<Body> {
    if is_grpc {
        return grpc::refuse(refusal);
    }
    let mut response = text(refusal.http_status(), format!("{refusal}\n"));
    let (name, value) = match response.status() {
        StatusCode::SERVICE_UNAVAILABLE => (RETRY_AFTER, "1"),
        // Bazel refreshes its credential on the first, and Gradle sends its password only after the second.
        StatusCode::UNAUTHORIZED => {
            response.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer realm=\"cellgate\""));
            (WWW_AUTHENTICATE, "Basic realm=\"cellgate\"")
        }
        StatusCode::METHOD_NOT_ALLOWED => (ALLOW, "GET, HEAD, PUT"),
        _ => return response,
    };
    response.headers_mut().append(name, HeaderValue::from_static(value));
    response
}
