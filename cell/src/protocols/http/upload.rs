//! Takes the body of a PUT.

use bytes::Bytes;
use cellgate_cache::Writer;
use cellgate_model::http_route::PLAIN_SIZE_HEADER;
use cellgate_net::server::Incoming;
use cellgate_proto::{DigestFunction, Hash, Refusal};
use cellgate_store::{Encoding, Reader, Staged};
use http::{
    HeaderMap, HeaderValue,
    header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_RANGE},
};

/// A body that is whole, and either plain or zstd.
pub struct Body {
    incoming: Incoming,
    encoding: Encoding,
    /// Of the plain content, if the client says.
    size: Option<u64>,
    /// Stored in front of the content.
    head: Bytes,
}

/// A body that has arrived.
pub struct Received {
    pub staged: Staged,
    /// `None` if it is empty, or came compressed.
    pub first_byte: Option<u8>,
}

fn number_in(value: &HeaderValue) -> Option<u64> {
    value.to_str().ok()?.parse().ok()
}

fn encoding_of(headers: &HeaderMap) -> Result<Encoding, Refusal> {
    match headers.get(CONTENT_ENCODING).map(|name| name.as_bytes().to_ascii_lowercase()).as_deref() {
        None | Some(b"" | b"identity") => Ok(Encoding::Plain),
        Some(b"zstd") => Ok(Encoding::Zstd),
        Some(_) => Err(Refusal::invalid("this Content-Encoding is not supported: use zstd or none")),
    }
}

impl Body {
    pub fn new(headers: &HeaderMap, incoming: Incoming) -> Result<Self, Refusal> {
        if headers.contains_key(CONTENT_RANGE) {
            return Err(Refusal::invalid("send the whole body, without Content-Range"));
        }
        let encoding = encoding_of(headers)?;
        let malformed = || Refusal::invalid(format!("the header {PLAIN_SIZE_HEADER} must be a number of bytes"));
        let size = match headers.get(PLAIN_SIZE_HEADER) {
            Some(value) => Some(number_in(value).ok_or_else(malformed)?),
            None => headers.get(CONTENT_LENGTH).and_then(number_in).filter(|_| encoding == Encoding::Plain),
        };
        Ok(Self { incoming, encoding, size, head: Bytes::new() })
    }

    /// Puts `head` in front of the content.
    pub fn behind(self, head: Bytes) -> Self {
        Self { head, ..self }
    }

    /// Takes all of it. It must have one of `hashes`; without any, it is hashed with SHA-256.
    pub async fn receive(mut self, writer: &Writer, hashes: Vec<Hash>) -> Result<Received, Refusal> {
        let mut functions: Vec<_> = hashes.iter().map(|hash| hash.function).collect();
        if functions.is_empty() {
            functions.push(DigestFunction::Sha256);
        }
        let size = self.size.map(|size| size.saturating_add(self.head.len() as u64));
        let mut upload = writer.upload(&functions, size, self.encoding)?;
        if !self.head.is_empty() {
            upload.push(Reader::of_plain(self.head, self.encoding).next().await?.unwrap_or_default()).await?;
        }
        let mut first_byte = None;
        while let Some(piece) = self.incoming.next_data().await? {
            writer.session().recheck()?;
            first_byte = first_byte.or(piece.first().copied());
            upload.push(piece).await?;
        }
        let staged = upload.finish_as_any(hashes).await?;
        if size.is_some_and(|size| size != staged.digest().size) {
            return Err(Refusal::invalid(format!("the content is shorter than {PLAIN_SIZE_HEADER} says")));
        }
        Ok(Received { staged, first_byte: first_byte.filter(|_| self.encoding == Encoding::Plain) })
    }
}
