//! Walks the top-level fields of one protobuf message, a piece at a time.

use std::ops::ControlFlow;

use super::{Event, Flow};
use crate::{Refusal, resource::MAX_NAME_BYTES};

#[derive(Clone, Copy, Default, PartialEq)]
enum Expect {
    #[default]
    Tag,
    Number,
    Length,
    NameLength,
    Skip(u64),
    Name(usize),
}

/// How far the walk has come in the present message.
#[derive(Default)]
pub struct Fields {
    expect: Expect,
    varint: u64,
    shift: u32,
    /// A name that is split over pieces.
    name: Vec<u8>,
}

fn malformed() -> Refusal {
    Refusal::invalid("the request is not a valid protobuf message")
}

impl Fields {
    pub fn feed<T>(&mut self, mut data: &[u8], on: &mut impl FnMut(Event) -> ControlFlow<T>) -> Flow<T> {
        loop {
            match self.expect {
                Expect::Skip(count) if count > data.len() as u64 => {
                    self.expect = Expect::Skip(count - data.len() as u64);
                    return Ok(ControlFlow::Continue(()));
                }
                Expect::Skip(count) => {
                    data = &data[count as usize..];
                    self.expect = Expect::Tag;
                }
                Expect::Name(count) if count > data.len() => {
                    self.name.extend_from_slice(data);
                    self.expect = Expect::Name(count - data.len());
                    return Ok(ControlFlow::Continue(()));
                }
                Expect::Name(count) => {
                    let (mut name, rest) = data.split_at(count);
                    if !self.name.is_empty() {
                        self.name.extend_from_slice(name);
                        name = &self.name;
                    }
                    let name = str::from_utf8(name).map_err(|_| Refusal::invalid("a name is not valid UTF-8"))?;
                    if let flow @ ControlFlow::Break(_) = on(Event::Name(name)) {
                        return Ok(flow);
                    }
                    self.name.clear();
                    self.expect = Expect::Tag;
                    data = rest;
                }
                _ => {
                    let Some((byte, rest)) = data.split_first() else { return Ok(ControlFlow::Continue(())) };
                    data = rest;
                    self.push_varint_byte(*byte)?;
                }
            }
        }
    }

    fn push_varint_byte(&mut self, byte: u8) -> Result<(), Refusal> {
        if self.shift == 63 && byte > 1 {
            return Err(malformed());
        }
        self.varint |= u64::from(byte & 0x7f) << self.shift;
        self.shift += 7;
        if byte & 0x80 != 0 {
            return Ok(());
        }
        let value = std::mem::take(&mut self.varint);
        self.shift = 0;
        self.expect = match self.expect {
            // Some parsers cut a tag to 32 bits, and would see field 1 where this one does not.
            Expect::Tag if value > u64::from(u32::MAX) => return Err(malformed()),
            Expect::Tag => match (value >> 3, value & 7) {
                (1, 2) => Expect::NameLength,
                (2.., 0) => Expect::Number,
                (2.., 1) => Expect::Skip(8),
                (2.., 2) => Expect::Length,
                (2.., 5) => Expect::Skip(4),
                // Groups too: proto3 has none.
                _ => return Err(malformed()),
            },
            Expect::Length => Expect::Skip(value),
            Expect::NameLength if value > MAX_NAME_BYTES as u64 => {
                return Err(Refusal::invalid(format!("a name may have {MAX_NAME_BYTES} bytes at most")));
            }
            Expect::NameLength => Expect::Name(value as usize),
            _ => Expect::Tag,
        };
        Ok(())
    }

    /// Checks that the message ended between fields.
    pub fn finish(&self) -> Result<(), Refusal> {
        if self.expect == Expect::Tag && self.shift == 0 { Ok(()) } else { Err(malformed()) }
    }
}
