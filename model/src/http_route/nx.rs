//! Nx's API for self-hosted caches. Nx fails the build on a status that it does not expect.

use http::{HeaderValue, Method, StatusCode, header::CONTENT_TYPE, response::Parts};

use super::dialect::Dialect;

pub static DIALECT: Dialect = Dialect {
    folder: "v1/cache",
    // Nx relies on this against poisoning: a later job cannot replace what an earlier one built.
    is_write_once: true,
    adapt_refusal,
    ..Dialect::PLAIN
};

fn adapt_refusal(method: &Method, refusal: &mut Parts) {
    refusal.status = status_for(method, refusal.status);
    // With a charset beside it, Nx does not print the reason.
    refusal.headers.insert(CONTENT_TYPE, HeaderValue::from_static("text/plain"));
}

fn status_for(method: &Method, status: StatusCode) -> StatusCode {
    match status {
        // To Nx, 403 on a PUT means only that the artifact is not stored.
        StatusCode::PAYLOAD_TOO_LARGE | StatusCode::INSUFFICIENT_STORAGE if method == Method::PUT => {
            StatusCode::FORBIDDEN
        }
        // It goes on without the cache after a 503.
        _ if status.is_server_error() => StatusCode::SERVICE_UNAVAILABLE,
        _ => status,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_callers_own_mistake_fails_a_build() {
        for (method, status, expected) in [
            (Method::PUT, 413, 403),
            (Method::PUT, 507, 403),
            (Method::PUT, 500, 503),
            (Method::PUT, 409, 409),
            (Method::PUT, 401, 401),
            (Method::GET, 504, 503),
            (Method::GET, 404, 404),
        ] {
            assert_eq!(status_for(&method, StatusCode::from_u16(status).unwrap()), expected, "{method} {status}");
        }
    }
}
