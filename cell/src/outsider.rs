//! Calls to a server that is not cellgate's: an external cache, or an executor.

use std::time::Duration;

use cellgate_proto::v1::Credentials;
use tonic::{Request, Status, metadata::AsciiMetadataValue};

/// The server's own credential, if it wants one.
#[derive(Clone, Default)]
pub struct Authorization(Option<AsciiMetadataValue>);

impl Authorization {
    pub fn of(credentials: Option<&Credentials>) -> anyhow::Result<Self> {
        let header = credentials.map(|credentials| &credentials.authorization).filter(|header| !header.is_empty());
        let mut header: Option<AsciiMetadataValue> = header.map(|header| header.parse()).transpose()?;
        header.iter_mut().for_each(|header| header.set_sensitive(true));
        Ok(Self(header))
    }

    /// Every call is made here, from nothing, so none can carry a header of a client's.
    pub fn request<T>(&self, message: T) -> Request<T> {
        let mut request = Request::new(message);
        if let Some(header) = &self.0 {
            request.metadata_mut().insert("authorization", header.clone());
        }
        request
    }
}

/// Such a server may not be pinged, so silence is the only sign that it froze.
pub async fn within<T>(silence: Duration, call: impl Future<Output = Result<T, Status>>) -> Result<T, Status> {
    tokio::time::timeout(silence, call).await.unwrap_or_else(|_| Err(Status::unavailable("it does not answer")))
}
