//! What every cellgate process needs: listeners, TLS, the topology watch, backoff and shutdown.

pub mod backoff;
mod body;
pub mod cluster;
mod coalesce;
mod dial;
pub mod files;
pub mod git_ignore;
pub mod grpc;
pub mod memory;
pub mod ops;
mod outgoing;
pub mod random;
mod read_ahead;
pub mod reply;
pub mod server;
pub mod shutdown;
pub mod single_flight;
mod snapshots;
mod socket;
pub mod tls;
pub mod turns;
pub mod windows;

pub use self::{
    body::{Body, BoxError},
    coalesce::Coalesced,
    dial::{Dialer, Stream},
    outgoing::{Backlog, Closed, Outgoing, Piece},
};

use base64::{
    Engine,
    engine::general_purpose::{STANDARD_NO_PAD, URL_SAFE_NO_PAD},
};

/// The secret in an `authorization` header: a Bearer token, or the password of Basic.
pub fn secret_in(header: &http::HeaderValue) -> Option<String> {
    let (scheme, rest) = header.to_str().ok()?.trim().split_once(' ')?;
    if scheme.eq_ignore_ascii_case("bearer") {
        return Some(rest.trim().into());
    }
    // Bazel encodes a URL's password in the URL-safe alphabet.
    let encoded = Some(rest.trim().trim_end_matches('=')).filter(|_| scheme.eq_ignore_ascii_case("basic"))?;
    let pair =
        String::from_utf8(STANDARD_NO_PAD.decode(encoded).or_else(|_| URL_SAFE_NO_PAD.decode(encoded)).ok()?).ok()?;
    pair.rsplit_once(':').map(|(_, password)| password.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_bearer_and_basic_in_both_alphabets() {
        let secret = |text| secret_in(&http::HeaderValue::from_static(text));
        for header in ["bearer  k??>", "Basic dTprPz8+", "basic dTprPz8-"] {
            assert_eq!(secret(header).as_deref(), Some("k??>"), "{header}");
        }
        assert_eq!((secret("k"), secret("Digest dTprPz8+"), secret("Basic !")), (None, None, None));
    }
}
