//! Cuts a body into gRPC messages.

use std::io::Read;

use bytes::{Buf, Bytes};
use cellgate_proto::{
    Refusal,
    scan::{self, PREFIX_BYTES},
};
use prost::Message;

use crate::server::Incoming;

/// A field of two bytes can decode to a hundred, so the size of a message alone does not bound its memory.
fn check_field_count(mut message: &[u8]) -> Result<(), Refusal> {
    const MAX_FIELDS: usize = 1_000_000;
    if message.len() <= 2 * MAX_FIELDS {
        return Ok(());
    }
    for _ in 0..MAX_FIELDS {
        let (tag, wire_type) = prost::encoding::decode_key(&mut message)?;
        prost::encoding::skip_field(wire_type, tag, &mut message, Default::default())?;
        if message.is_empty() {
            return Ok(());
        }
    }
    Err(Refusal::invalid(format!("a message may have {MAX_FIELDS} fields at most")))
}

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

    /// The one message of a unary call.
    pub async fn only<M: Message + Default>(&mut self) -> Result<M, Refusal> {
        let message = self.next().await?.ok_or_else(|| Refusal::invalid("the call holds no request message"))?;
        // Waiting for the end also spares the stream a reset, which answering early would cost.
        if self.fill().await? {
            return Err(Refusal::invalid("the call holds more than one request message"));
        }
        Ok(message)
    }

    pub async fn next<M: Message + Default>(&mut self) -> Result<Option<M>, Refusal> {
        if !self.fill().await? {
            return Ok(None);
        }
        let mut prefix = [0; PREFIX_BYTES];
        self.take(PREFIX_BYTES).await?.copy_to_slice(&mut prefix);
        let (compressed, length) = scan::read_prefix(prefix, self.gzip, self.max_bytes)?;
        let message = self.take(length).await?;
        let message = if compressed { self.inflate(&message)? } else { message };
        check_field_count(&message)?;
        Ok(Some(M::decode(message)?))
    }

    /// Whether there is more.
    async fn fill(&mut self) -> Result<bool, Refusal> {
        if self.unread.is_empty() {
            self.unread = self.body.next_data().await?.unwrap_or_default();
        }
        Ok(!self.unread.is_empty())
    }

    /// Copies only what spans frames.
    async fn take(&mut self, count: usize) -> Result<Bytes, Refusal> {
        if self.unread.len() >= count {
            return Ok(self.unread.split_to(count));
        }
        // A prefix alone must not be able to reserve much.
        let mut joined = Vec::with_capacity(count.min(2 << 20));
        while joined.len() < count {
            if !self.fill().await? {
                return Err(Refusal::invalid("the request ends in the middle of a message"));
            }
            joined.extend_from_slice(&self.unread.split_to(self.unread.len().min(count - joined.len())));
        }
        Ok(joined.into())
    }

    fn inflate(&self, message: &[u8]) -> Result<Bytes, Refusal> {
        let mut plain = Vec::new();
        let mut decoder = flate2::bufread::GzDecoder::new(message).take(self.max_bytes as u64 + 1);
        decoder.read_to_end(&mut plain).map_err(|_| scan::bad_gzip())?;
        if plain.len() > self.max_bytes { Err(scan::message_too_large(self.max_bytes)) } else { Ok(plain.into()) }
    }
}
