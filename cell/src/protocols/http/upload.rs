//! Takes the body of a PUT.

use cellgate_cache::Writer;
use cellgate_net::server::Incoming;
use cellgate_proto::{DigestFunction, Refusal};
use cellgate_store::{Encoding, Upload};
use http::{
    HeaderMap,
    header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_RANGE},
};

/// A body that is whole and not encoded.
pub struct Body {
    incoming: Incoming,
    size: Option<u64>,
}

impl Body {
    pub fn new(headers: &HeaderMap, incoming: Incoming) -> Result<Self, Refusal> {
        let is_encoded = headers.get(CONTENT_ENCODING).is_some_and(|encoding| encoding != "identity");
        if is_encoded || headers.contains_key(CONTENT_RANGE) {
            return Err(Refusal::invalid("send the whole body as it is, without Content-Range or Content-Encoding"));
        }
        let size = headers.get(CONTENT_LENGTH).and_then(|value| value.to_str().ok()?.parse().ok());
        Ok(Self { incoming, size })
    }

    /// Takes all of it into an upload that is hashed with each of `functions`, and shows each piece to `inspect`.
    pub async fn receive(
        mut self,
        writer: &Writer,
        functions: &[DigestFunction],
        mut inspect: impl FnMut(&[u8]),
    ) -> Result<Upload, Refusal> {
        let mut upload = writer.upload(functions, self.size, Encoding::Plain)?;
        while let Some(piece) = self.incoming.next_data().await? {
            writer.session().recheck()?;
            inspect(&piece);
            upload.push(piece).await?;
        }
        Ok(upload)
    }
}
