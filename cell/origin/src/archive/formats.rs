//! Reads zip, and tar that is plain or under gzip, bzip2, xz, lzma or zstd. The first bytes tell which.

use std::{
    cell::Cell,
    fs::File,
    io::{self, BufRead, BufReader, Read, Seek},
    os::unix::fs::FileExt,
};

use bzip2::bufread::BzDecoder;
use cellgate_proto::{MIB, Refusal};
use flate2::bufread::GzDecoder;
use tar::EntryType;

use super::{
    Collector,
    members::Members,
    sparse::Sparse,
    tree::{MAX_PATH_BYTES, Node},
};
use crate::{quoted, scratch::disk_fault, unusable};

/// The most that a decompressor may keep of its history: what `zstd --long` asks for, and twice `xz -9`.
const WINDOW_LOG: u32 = 27;
const MAX_LZMA_KIB: u32 = (1 << (WINDOW_LOG - 10)) + 1024;
/// The libraries read these into memory whole.
const TAR_HEADER_BYTES: u64 = MIB;
const ZIP_INDEX_BYTES: u64 = 128 * MIB;

pub fn damaged(error: impl std::fmt::Display) -> Refusal {
    unusable(format!("the archive cannot be read: {}", quoted(&error.to_string())))
}

pub fn read(mut file: &File, into: &mut Collector) -> Result<(), Refusal> {
    file.rewind().map_err(disk_fault)?;
    let mut input = BufReader::with_capacity(64 * 1024, file);
    match input.fill_buf().map_err(disk_fault)? {
        // Before the others, since a file's name may begin as any of them does.
        start if is_tar(start) => read_tar(&mut input, into),
        [b'P', b'K', 3, 4, ..] | [b'P', b'K', 5, 6, ..] => read_zip(input, into),
        [0x1f, 0x8b, ..] => {
            read_tar(&mut Members::new(input, |input| Ok(GzDecoder::new(input)), GzDecoder::into_inner), into)
        }
        [b'B', b'Z', b'h', ..] => {
            read_tar(&mut Members::new(input, |input| Ok(BzDecoder::new(input)), BzDecoder::into_inner), into)
        }
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => {
            read_tar(&mut lzma_rust2::XzReader::new_mem_limit(input, true, MAX_LZMA_KIB), into)
        }
        [0x5d, 0, 0, ..] => {
            read_tar(&mut lzma_rust2::LzmaReader::new_mem_limit(input, MAX_LZMA_KIB, None).map_err(damaged)?, into)
        }
        // Parallel compressors begin with a skippable frame.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            let open = |input| {
                let mut decoder = zstd::Decoder::with_buffer(input)?.single_frame();
                decoder.window_log_max(WINDOW_LOG).map(|()| decoder)
            };
            read_tar(&mut Members::new(input, open, zstd::Decoder::finish), into)
        }
        _ if ends_as_zip(file).map_err(disk_fault)? => read_zip(input, into),
        _ => Err(unusable(
            "the download is not an archive: tar (plain, gzip, bzip2, xz, lzma or zstd) and zip can be unpacked",
        )),
    }
}

/// The oldest format has no mark, but each has a checksum of its header. An empty archive is all zeros.
fn is_tar(start: &[u8]) -> bool {
    let Some(block) = start.get(..512) else { return false };
    let mut expected = tar::Header::from_byte_slice(block).clone();
    let stated = expected.cksum().ok();
    expected.set_cksum();
    stated == expected.cksum().ok() || (start.len() >= 1024 && start.iter().all(|byte| *byte == 0))
}

/// A zip may follow a program that unpacks it. Its last record has a comment of 64 KiB at most.
fn ends_as_zip(file: &File) -> io::Result<bool> {
    let length = file.metadata()?.len();
    let mut tail = vec![0; length.min(65 * 1024) as usize];
    let start = length - tail.len() as u64;
    file.read_exact_at(&mut tail, start)?;
    Ok(tail.windows(4).any(|mark| mark == b"PK\x05\x06"))
}

/// Fails once its allowance is spent.
struct Metered<'a, R> {
    inner: R,
    allowance: &'a Cell<u64>,
}

impl<R: Read> Read for Metered<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.inner.read(buffer)?;
        let left = self.allowance.get().checked_sub(count as u64);
        self.allowance.set(left.ok_or_else(|| io::Error::other("its headers or its padding are over the limit"))?);
        Ok(count)
    }
}

impl<R: Seek> Seek for Metered<'_, R> {
    fn seek(&mut self, to: io::SeekFrom) -> io::Result<u64> {
        self.inner.seek(to)
    }

    fn stream_position(&mut self) -> io::Result<u64> {
        self.inner.stream_position()
    }
}

fn text(bytes: &[u8]) -> Result<String, Refusal> {
    String::from_utf8(bytes.into()).map_err(|_| {
        unusable(format!("the name {} in the archive is not UTF-8", quoted(&String::from_utf8_lossy(bytes))))
    })
}

fn read_tar(input: &mut dyn Read, into: &mut Collector) -> Result<(), Refusal> {
    let allowance = Cell::new(TAR_HEADER_BYTES);
    let mut archive = tar::Archive::new(Metered { inner: input, allowance: &allowance });
    let mut header_bytes = 0;
    for entry in archive.entries().map_err(damaged)? {
        let mut entry = entry.map_err(damaged)?;
        // Beyond the usual few blocks, headers count as content, or they could keep a thread busy for hours.
        header_bytes += (TAR_HEADER_BYTES - allowance.get()).saturating_sub(4096);
        into.contents.scratch.check_size("the unpacked archive", header_bytes)?;
        let (path, size) = (text(&entry.path_bytes())?, entry.size());
        let target = text(&entry.link_name_bytes().unwrap_or_default())?;
        let is_file = entry.header().entry_type().is_file();
        let sparse = if is_file { Sparse::of(&mut entry).map_err(damaged)? } else { None };
        match entry.header().entry_type() {
            EntryType::Directory => into.tree.add_directory(&path)?,
            // How old archives mark a directory.
            EntryType::Regular if path.ends_with('/') => into.tree.add_directory(&path)?,
            EntryType::Regular | EntryType::Continuous | EntryType::GNUSparse => {
                let is_executable = entry.header().mode().map_err(damaged)? & 0o100 != 0;
                allowance.set(u64::MAX);
                match sparse {
                    Some(sparse) => {
                        let (path, size) = (sparse.name.as_deref().map_or(Ok(path), text)?, sparse.size);
                        into.add_file(&path, is_executable, size, &mut sparse.fill(&mut entry).map_err(damaged)?)?;
                    }
                    None => into.add_file(&path, is_executable, size, &mut entry)?,
                }
            }
            EntryType::Symlink => into.tree.add(&path, Node::Link(target))?,
            EntryType::Link => into.tree.add_hard_link(&path, &target)?,
            EntryType::XGlobalHeader => into.tree.count(0)?,
            // GNU tar's directory with a list of its files.
            other if other.as_byte() == b'D' => into.tree.add_directory(&path)?,
            _ => return Err(special(&path)),
        }
        allowance.set(TAR_HEADER_BYTES);
    }
    // A decompressor checks its own checksum only at the very end.
    allowance.set(16 * MIB);
    io::copy(&mut archive.into_inner(), &mut io::sink()).map(drop).map_err(damaged)
}

fn read_zip(input: impl Read + Seek, into: &mut Collector) -> Result<(), Refusal> {
    const TYPE: u32 = 0o170_000;
    const LINK: u32 = 0o120_000;
    const FILE: u32 = 0o100_000;
    const DIRECTORY: u32 = 0o040_000;

    let allowance = Cell::new(ZIP_INDEX_BYTES);
    let mut archive = zip::ZipArchive::new(Metered { inner: input, allowance: &allowance }).map_err(damaged)?;
    // Entries may overlap, and so have the same bytes read again and again.
    allowance.set(into.contents.scratch.max_bytes.saturating_add(ZIP_INDEX_BYTES));
    for index in 0..archive.len() {
        let mut entry = archive.by_index(index).map_err(damaged)?;
        let path = entry.name().map_err(damaged)?.replace('\\', "/");
        let (mode, size) = (entry.unix_mode().unwrap_or(0), entry.size());
        match mode & TYPE {
            kind if kind == DIRECTORY || path.ends_with('/') => into.tree.add_directory(&path)?,
            LINK => {
                let mut target = Vec::new();
                entry.take(MAX_PATH_BYTES as u64 + 1).read_to_end(&mut target).map_err(damaged)?;
                into.tree.add(&path, Node::Link(text(&target)?))?;
            }
            0 | FILE => into.add_file(&path, mode & 0o100 != 0, size, &mut entry)?,
            _ => return Err(special(&path)),
        }
    }
    Ok(())
}

fn special(path: &str) -> Refusal {
    unusable(format!(
        "{} in the archive is a device or another special file, which a Directory cannot hold",
        quoted(path)
    ))
}
