//! Content in its form at rest, read a block at a time and checked. Every call blocks.

use std::{
    fs::File,
    io::{ErrorKind, Read, Seek, SeekFrom},
    ops::Range,
};

use bytes::Bytes;
use cellgate_proto::Digest;

use super::{
    Encoding, SMALL_BYTES,
    format::{self, Block},
};
use crate::{Error, Folder, Result, Shared, bucket_tier::Remote, index::Index, workers::Workers};

/// Content that is open for reading.
pub enum Stored {
    Small(Bytes),
    File(File),
    Remote(Remote),
}

/// What reading large content waits for.
#[derive(Clone, Copy)]
pub enum Medium {
    Disk,
    Bucket,
}

impl Medium {
    pub(crate) fn threads(self, shared: &Shared) -> &Workers {
        match self {
            Self::Disk => &shared.threads.bulk,
            Self::Bucket => &shared.threads.bucket,
        }
    }
}

impl Stored {
    pub fn medium(&self) -> Medium {
        if matches!(self, Self::Remote(_)) { Medium::Bucket } else { Medium::Disk }
    }

    pub(crate) fn open(folder: &Folder, index: &Index, digest: &Digest) -> Result<Option<Self>> {
        if digest.size <= SMALL_BYTES {
            return Ok(index.small_content(&digest.hash)?.map(Self::Small));
        }
        match File::open(folder.content_path(&digest.hash)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            opened => Ok(Some(Self::File(opened?))),
        }
    }

    fn read(&mut self, range: Range<u64>) -> Result<Bytes> {
        let length = range.end - range.start;
        match self {
            Self::Small(bytes) if range.end <= bytes.len() as u64 => {
                Ok(bytes.slice(range.start as usize..range.end as usize))
            }
            Self::Small(_) => Err(Error::Damaged),
            Self::Remote(object) => object.read(range),
            Self::File(file) => {
                let mut bytes = Vec::with_capacity(length as usize);
                // A sector that cannot be read is damage like any other.
                let read =
                    file.seek(SeekFrom::Start(range.start)).and_then(|_| file.take(length).read_to_end(&mut bytes));
                if read.is_ok_and(|read| read as u64 == length) { Ok(bytes.into()) } else { Err(Error::Damaged) }
            }
        }
    }

    /// The content within `range`, a block at a time.
    pub fn pieces(self, digest: Digest, range: Range<u64>, encoding: Encoding) -> Result<Pieces> {
        self.pieces_with(digest, range, encoding, unpack)
    }

    pub(super) fn pieces_with(
        mut self,
        digest: Digest,
        range: Range<u64>,
        encoding: Encoding,
        unpack: impl Unpack,
    ) -> Result<Pieces> {
        let length = match &self {
            Self::Small(bytes) => bytes.len() as u64,
            Self::File(file) => file.metadata()?.len(),
            Self::Remote(object) => object.length,
        };
        let tail = self.read(length.checked_sub(format::tail_bytes(digest.size)).ok_or(Error::Damaged)?..length)?;
        if range.is_empty() {
            let nothing = (encoding == Encoding::Zstd).then(|| Ok(format::plain_frame(&[]).into()));
            return format::blocks(tail, digest).map(|_| Box::new(nothing.into_iter()) as Pieces);
        }
        let Range { start, end } = range;
        let wanted = format::blocks(tail, digest)?
            .skip_while(move |block| block.plain.end <= start)
            .take_while(move |block| block.plain.start < end);
        Ok(Box::new(wanted.map(move |block| self.piece(&block, start..end, encoding, &unpack))))
    }

    fn piece(&mut self, block: &Block, range: Range<u64>, encoding: Encoding, unpack: &impl Unpack) -> Result<Bytes> {
        let stored = self.read(block.stored.clone())?;
        block.verify(&stored)?;
        let within = |offset: u64| (offset.clamp(block.plain.start, block.plain.end) - block.plain.start) as usize;
        let part = within(range.start)..within(range.end);
        if encoding == Encoding::Zstd && block.is_frame() && part.len() == block.plain_len() {
            return Ok(stored);
        }
        let plain = if block.is_frame() { unpack(block, &stored)? } else { stored }.slice(part);
        Ok(if encoding == Encoding::Zstd { format::plain_frame(&plain).into() } else { plain })
    }
}

/// Gives the plain bytes of a block whose frame has been verified.
pub(super) trait Unpack: Fn(&Block, &[u8]) -> Result<Bytes> + Send + 'static {}

impl<F: Fn(&Block, &[u8]) -> Result<Bytes> + Send + 'static> Unpack for F {}

pub(super) fn unpack(block: &Block, frame: &[u8]) -> Result<Bytes> {
    format::decompress(frame, block.plain_len()).map(Into::into)
}

/// Checked pieces of one content, in order. Taking one blocks.
pub type Pieces = Box<dyn Iterator<Item = Result<Bytes>> + Send>;
