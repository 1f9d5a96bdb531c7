//! Finds field 1 in a stream of gRPC messages without decoding or keeping them.
//!
//! The stream may be cut anywhere, its fields may come in any order, and each message may be gzip-compressed.

mod fields;
#[cfg(test)]
mod tests;

use std::{io::Write, ops::ControlFlow};

use flate2::write::GzDecoder;

use self::fields::Fields;
use crate::Refusal;

/// A flag for compression, and a length of four bytes.
pub const PREFIX_BYTES: usize = 5;
/// Deflate expands by about a thousand at most, so one step unpacks to no more than a mebibyte.
const INFLATE_STEP: usize = 1024;

/// What a scanner has come across.
#[derive(Debug, PartialEq, Eq)]
pub enum Event<'a> {
    /// Field 1. A message may hold it any number of times.
    Name(&'a str),
    EndOfMessage,
}

type Flow<T> = Result<ControlFlow<T>, Refusal>;

/// The state of the scan of one call.
pub struct Scanner {
    max_message_bytes: usize,
    gzip: bool,
    prefix: [u8; PREFIX_BYTES],
    prefix_len: usize,
    /// What is still to come of the present message, as sent.
    remaining: usize,
    inflater: Option<Box<GzDecoder<Vec<u8>>>>,
    inflated: usize,
    fields: Fields,
}

/// Reads a message's prefix: whether the message is compressed, and its length.
pub fn read_prefix(prefix: [u8; PREFIX_BYTES], gzip: bool, max_bytes: usize) -> Result<(bool, usize), Refusal> {
    let [flag, length @ ..] = prefix;
    let length = u32::from_be_bytes(length) as usize;
    match flag {
        0 | 1 if length > max_bytes => Err(message_too_large(max_bytes)),
        0 => Ok((false, length)),
        1 if gzip => Ok((true, length)),
        _ => Err(Refusal::invalid("a message is marked as compressed, but grpc-encoding does not say gzip")),
    }
}

pub fn message_too_large(max_bytes: usize) -> Refusal {
    Refusal::too_large(format!("a message is larger than {max_bytes} bytes (limits.message_mib)"))
}

pub fn bad_gzip() -> Refusal {
    Refusal::invalid("a compressed message is not valid gzip")
}

impl Scanner {
    /// `gzip` says whether the call announced that encoding.
    pub fn new(gzip: bool, max_message_bytes: usize) -> Self {
        Self {
            max_message_bytes,
            gzip,
            prefix: [0; PREFIX_BYTES],
            prefix_len: 0,
            remaining: 0,
            inflater: None,
            inflated: 0,
            fields: Fields::default(),
        }
    }

    /// Scans on until the first name or the end of the first message, which then has the empty name.
    pub fn first_name<T>(&mut self, data: &[u8], mut found: impl FnMut(&str) -> T) -> Result<Option<T>, Refusal> {
        let flow = self.feed(data, &mut |event| match event {
            Event::Name(name) => ControlFlow::Break(found(name)),
            Event::EndOfMessage => ControlFlow::Break(found("")),
        });
        flow.map(ControlFlow::break_value)
    }

    /// Reports every event in `data`. After a break or an error the scanner is spent.
    pub fn feed<T>(&mut self, mut data: &[u8], on: &mut impl FnMut(Event) -> ControlFlow<T>) -> Flow<T> {
        while !data.is_empty() {
            if self.prefix_len < PREFIX_BYTES {
                let (head, rest) = data.split_at(data.len().min(PREFIX_BYTES - self.prefix_len));
                self.prefix[self.prefix_len..][..head.len()].copy_from_slice(head);
                self.prefix_len += head.len();
                data = rest;
                if self.prefix_len < PREFIX_BYTES {
                    break;
                }
                let (compressed, length) = read_prefix(self.prefix, self.gzip, self.max_message_bytes)?;
                self.remaining = length;
                self.inflated = 0;
                self.inflater = compressed.then(|| Box::new(GzDecoder::new(Vec::new())));
            }
            let (body, rest) = data.split_at(data.len().min(self.remaining));
            data = rest;
            self.remaining -= body.len();
            let flow = if self.inflater.is_some() { self.inflate(body, on)? } else { self.fields.feed(body, on)? };
            if flow.is_break() {
                return Ok(flow);
            }
            if self.remaining == 0 {
                self.fields.finish()?;
                self.prefix_len = 0;
                if let flow @ ControlFlow::Break(_) = on(Event::EndOfMessage) {
                    return Ok(flow);
                }
            }
        }
        Ok(ControlFlow::Continue(()))
    }

    fn inflate<T>(&mut self, body: &[u8], on: &mut impl FnMut(Event) -> ControlFlow<T>) -> Flow<T> {
        let Some(inflater) = &mut self.inflater else { return Ok(ControlFlow::Continue(())) };
        for step in body.chunks(INFLATE_STEP) {
            // Bytes after the first gzip member fail here, so nothing can hide in a second one.
            inflater.write_all(step).and_then(|()| inflater.flush()).map_err(|_| bad_gzip())?;
            let plain = inflater.get_mut();
            self.inflated += plain.len();
            if self.inflated > self.max_message_bytes {
                return Err(message_too_large(self.max_message_bytes));
            }
            if let flow @ ControlFlow::Break(_) = self.fields.feed(plain, on)? {
                return Ok(flow);
            }
            plain.clear();
        }
        if self.remaining == 0 {
            inflater.try_finish().map_err(|_| bad_gzip())?;
        }
        Ok(ControlFlow::Continue(()))
    }
}
