//! Cuts a body into gRPC messages.

use std::io::Read;

use bytes::{Buf, Bytes};
use cellgate_proto::{
    Refusal,
    scan::{self, PREFIX_BYTES},
};
use prost::{
    Message,
    encoding::{decode_key, skip_field},
};

use crate::server::Incoming;

/// A field of two bytes can decode to a hundred, so the size of a message alone does not bound its memory.
pub const MAX_FIELDS: usize = 1_000_000;
/// What a prefix alone can have allocated, unless the reader has reserved the memory.
const MAX_UNRESERVED_BYTES: usize = 2 << 20;

/// What stands before a message.
#[derive(Clone, Copy)]
pub struct Prefix {
    pub is_compressed: bool,
    pub length: usize,
}

/// The messages of one request.
pub struct Messages {
    body: Incoming,
    unread: Bytes,
    gzip: bool,
    max_bytes: usize,
}

impl Messages {
    pub fn new(body: Incoming, gzip: bool, max_bytes: usize) -> Self {
        Self { body, unread: Bytes::new(), gzip, max_bytes }
    }

    /// Of one message, also inflated.
    pub fn max_bytes(&self) -> usize {
        self.max_bytes
    }

    /// The one message of a unary call.
    pub async fn only<M: Message + Default>(&mut self) -> Result<M, Refusal> {
        let message = self.next().await?.ok_or_else(no_message)?;
        self.end().await?;
        Ok(message)
    }

    /// Reads, inflates and decodes on the caller's thread, which suits small messages.
    pub async fn next<M: Message + Default>(&mut self) -> Result<Option<M>, Refusal> {
        let Some(prefix) = self.next_prefix().await? else { return Ok(None) };
        let mut message = self.read(prefix).await?;
        if prefix.is_compressed {
            message = inflate(&message, inflated_length(&message, self.max_bytes)?)?;
        }
        count_fields(&message, MAX_FIELDS)?;
        Ok(Some(M::decode(message)?))
    }

    /// `None` at the end of the request. Otherwise the message must be read next.
    pub async fn next_prefix(&mut self) -> Result<Option<Prefix>, Refusal> {
        if !self.fill().await? {
            return Ok(None);
        }
        let mut prefix = [0; PREFIX_BYTES];
        self.take(PREFIX_BYTES, PREFIX_BYTES).await?.copy_to_slice(&mut prefix);
        let (is_compressed, length) = scan::read_prefix(prefix, self.gzip, self.max_bytes)?;
        Ok(Some(Prefix { is_compressed, length }))
    }

    /// The message behind a prefix, as it was sent.
    pub async fn read(&mut self, prefix: Prefix) -> Result<Bytes, Refusal> {
        self.take(prefix.length, prefix.length.min(MAX_UNRESERVED_BYTES)).await
    }

    /// As `read`, for a caller that has reserved the memory. It is allocated at once, so nothing is copied twice.
    pub async fn read_reserved(&mut self, prefix: Prefix) -> Result<Bytes, Refusal> {
        self.take(prefix.length, prefix.length).await
    }

    /// Waits for the end of a unary call's request. That also spares the stream a reset, which answering early costs.
    pub async fn end(&mut self) -> Result<(), Refusal> {
        if self.fill().await? {
            return Err(Refusal::invalid("the call holds more than one request message"));
        }
        Ok(())
    }

    /// Whether there is more.
    async fn fill(&mut self) -> Result<bool, Refusal> {
        if self.unread.is_empty() {
            self.unread = self.body.next_data().await?.unwrap_or_default();
        }
        Ok(!self.unread.is_empty())
    }

    /// Copies only what spans frames, into a buffer that begins with `capacity`.
    async fn take(&mut self, count: usize, capacity: usize) -> Result<Bytes, Refusal> {
        if self.unread.len() >= count {
            return Ok(self.unread.split_to(count));
        }
        let mut joined = Vec::with_capacity(capacity);
        while joined.len() < count {
            if !self.fill().await? {
                return Err(Refusal::invalid("the request ends in the middle of a message"));
            }
            joined.extend_from_slice(&self.unread.split_to(self.unread.len().min(count - joined.len())));
        }
        Ok(joined.into())
    }
}

pub fn no_message() -> Refusal {
    Refusal::invalid("the call holds no request message")
}

/// Counts a message's own fields, and refuses more than `max`.
pub fn count_fields(mut message: &[u8], max: usize) -> Result<usize, Refusal> {
    let mut count = 0;
    while !message.is_empty() {
        if count == max {
            return Err(Refusal::invalid(format!("a message may have {max} fields at most")));
        }
        let (tag, wire_type) = decode_key(&mut message)?;
        skip_field(wire_type, tag, &mut message, Default::default())?;
        count += 1;
    }
    Ok(count)
}

/// The length that gzip's last four bytes state. `inflate` holds a message to it.
pub fn inflated_length(compressed: &[u8], max_bytes: usize) -> Result<usize, Refusal> {
    const MAGIC: [u8; 2] = [0x1f, 0x8b];
    let stated = compressed.last_chunk().filter(|_| compressed.starts_with(&MAGIC)).ok_or_else(scan::bad_gzip)?;
    match u32::from_le_bytes(*stated) as usize {
        length if length > max_bytes => Err(scan::message_too_large(max_bytes)),
        length => Ok(length),
    }
}

pub fn inflate(compressed: &[u8], length: usize) -> Result<Bytes, Refusal> {
    let mut plain = Vec::with_capacity(length);
    let mut decoder = flate2::bufread::GzDecoder::new(compressed).take(length as u64 + 1);
    match decoder.read_to_end(&mut plain) {
        Ok(inflated) if inflated == length => Ok(plain.into()),
        _ => Err(scan::bad_gzip()),
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn gzip_is_held_to_the_length_that_it_states() {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        encoder.write_all(&[7; 1000]).unwrap();
        let compressed = encoder.finish().unwrap();
        assert_eq!(inflated_length(&compressed, 1000).unwrap(), 1000);
        assert!(inflated_length(&compressed, 999).unwrap_err().is_too_large());
        assert_eq!(inflate(&compressed, 1000).unwrap(), [7; 1000][..]);
        assert!(inflate(&compressed, 999).is_err() && inflate(&compressed, 1001).is_err());
        assert!(inflated_length(b"not gzip", usize::MAX).is_err());
    }
}
