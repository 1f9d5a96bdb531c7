//! The layer that adds the credential.

use std::task::{Context, Poll};

use http::{
    HeaderValue, Request,
    header::{AUTHORIZATION, InvalidHeaderValue},
};
use tonic::{body::Body, transport::Channel};
use tower::Service;

/// The value of an `authorization` header. It is marked sensitive, which keeps it out of logs and of HPACK's table.
#[derive(Clone, Debug)]
pub struct Credential(HeaderValue);

impl Credential {
    /// From a whole header value, such as `Basic …`.
    pub fn from_header(value: &str) -> Result<Self, InvalidHeaderValue> {
        let mut header = HeaderValue::from_str(value)?;
        header.set_sensitive(true);
        Ok(Self(header))
    }

    pub fn bearer(token: &str) -> Result<Self, InvalidHeaderValue> {
        Self::from_header(&format!("Bearer {token}"))
    }
}

/// A channel that adds the credential to every call. Any generated gRPC client can use it.
///
/// It has no timeout, since an Execute or a Fetch may rightly be silent for long.
#[derive(Clone, Debug)]
pub struct Connection {
    channel: Channel,
    credential: Option<Credential>,
}

impl Connection {
    pub fn new(channel: Channel, credential: Option<Credential>) -> Self {
        Self { channel, credential }
    }
}

impl Service<Request<Body>> for Connection {
    type Response = <Channel as Service<Request<Body>>>::Response;
    type Error = <Channel as Service<Request<Body>>>::Error;
    type Future = <Channel as Service<Request<Body>>>::Future;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        self.channel.poll_ready(cx)
    }

    fn call(&mut self, mut request: Request<Body>) -> Self::Future {
        if let Some(Credential(header)) = &self.credential {
            request.headers_mut().insert(AUTHORIZATION, header.clone());
        }
        self.channel.call(request)
    }
}
