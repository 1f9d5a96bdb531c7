//! Files with holes in the pax format, which bsdtar writes unasked. The tar library knows only GNU's older way.
//!
//! A map says where each stretch of data belongs. Versions 0.0 and 0.1 have it in the entry's header, and 1.0 before
//! the data.

use std::{
    collections::VecDeque,
    io::{self, Read},
    ops::Range,
};

const BLOCK_BYTES: usize = 512;
const MAX_STRETCHES: u64 = 1_000_000;
/// Of a number and its newline.
const MAX_LINE_BYTES: usize = 21;

/// What the header says of a file with holes.
pub struct Sparse {
    /// In place of the entry's own.
    pub name: Option<Vec<u8>>,
    pub size: u64,
    /// Offsets and lengths in turn. `None` if they come before the data.
    map: Option<Vec<u64>>,
}

fn malformed() -> io::Error {
    io::Error::other("the map of a sparse file is malformed")
}

fn number(digits: &[u8]) -> io::Result<u64> {
    str::from_utf8(digits).ok().and_then(|digits| digits.parse().ok()).ok_or_else(malformed)
}

impl Sparse {
    /// `None` for a file without holes.
    pub fn of(entry: &mut tar::Entry<impl Read>) -> io::Result<Option<Self>> {
        let (mut name, mut size, mut map) = (None, None, Vec::new());
        let mut is_map_in_data = false;
        for field in entry.pax_extensions()?.into_iter().flatten().flatten() {
            let value = field.value_bytes();
            match field.key_bytes().strip_prefix(b"GNU.sparse.") {
                Some(b"name") => name = Some(value.to_vec()),
                Some(b"size" | b"realsize") => size = Some(number(value)?),
                Some(b"offset" | b"numbytes") => map.push(number(value)?),
                Some(b"map") => map = value.split(|byte| *byte == b',').map(number).collect::<io::Result<_>>()?,
                Some(b"major") => is_map_in_data = value != b"0",
                _ => {}
            }
        }
        match size {
            Some(size) => Ok(Some(Self { name, size, map: (!is_map_in_data).then_some(map) })),
            None if is_map_in_data || !map.is_empty() => Err(malformed()),
            None => Ok(None),
        }
    }

    /// Reads the whole file, with zeros in its holes.
    pub fn fill<R: Read>(self, mut data: R) -> io::Result<Filled<R>> {
        let map = self.map.map_or_else(|| read_map(&mut data), Ok)?;
        let (pairs, []) = map.as_chunks::<2>() else { return Err(malformed()) };
        let (mut stretches, mut end) = (VecDeque::new(), 0);
        for [offset, length] in pairs.iter().copied() {
            let is_in_order = offset >= end;
            end = offset.checked_add(length).filter(|end| is_in_order && *end <= self.size).ok_or_else(malformed)?;
            stretches.push_back(offset..end);
        }
        Ok(Filled { data, stretches, position: 0, size: self.size })
    }
}

/// A count and then the pairs, a number on each line, up to the end of a block.
fn read_map(data: &mut impl Read) -> io::Result<Vec<u64>> {
    let mut bytes_read = 0;
    let mut next = || {
        let (mut line, mut byte) = (Vec::new(), [0]);
        while line.len() < MAX_LINE_BYTES {
            data.read_exact(&mut byte)?;
            bytes_read += 1;
            match byte {
                [b'\n'] => return number(&line),
                [digit] => line.push(digit),
            }
        }
        Err(malformed())
    };
    let count = Some(next()?).filter(|count| *count <= MAX_STRETCHES).ok_or_else(malformed)?;
    let map = (0..2 * count).map(|_| next()).collect::<io::Result<_>>()?;
    let padding = usize::next_multiple_of(bytes_read, BLOCK_BYTES) - bytes_read;
    data.read_exact(&mut [0; BLOCK_BYTES][..padding])?;
    Ok(map)
}

/// The content of a file with holes.
pub struct Filled<R> {
    data: R,
    stretches: VecDeque<Range<u64>>,
    position: u64,
    size: u64,
}

impl<R: Read> Read for Filled<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.stretches.front().is_some_and(|stretch| stretch.end <= self.position) {
            self.stretches.pop_front();
        }
        let next = self.stretches.front().cloned().unwrap_or(self.size..self.size);
        let is_hole = self.position < next.start;
        let end = if is_hole { next.start } else { next.end };
        let length = (end - self.position).min(buffer.len() as u64) as usize;
        let count =
            if is_hole { io::repeat(0).read(&mut buffer[..length]) } else { self.data.read(&mut buffer[..length]) }?;
        self.position += count as u64;
        Ok(count)
    }
}
