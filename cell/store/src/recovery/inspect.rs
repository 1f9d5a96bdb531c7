//! Checks the files of one of the index's trees, without opening it.
//!
//! lsm-tree notes a checksum for each manifest, table and blob file, and compares none of them. It takes the lengths
//! in those files on trust, and fjall deletes a tree whose `current` is missing.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use bytes::Buf;

use super::window::Window;
use crate::error::is_damage;

/// A table and a blob file end with a table of contents, and then this many bytes that say where it is.
const TRAILER_BYTES: usize = 38;

/// A table or a blob file, as the manifest names it.
pub struct Listed {
    pub path: PathBuf,
    checksum: u128,
}

/// The files that a tree consists of.
pub struct Manifest {
    pub tables: Vec<Listed>,
    blob_files: Vec<Listed>,
}

fn unless_damaged<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    outcome.map(Some).or_else(|error| if is_damage(&error) { Ok(None) } else { Err(error) })
}

impl Manifest {
    /// The inner error is the file that is damaged.
    pub fn read(tree: &Path) -> io::Result<Result<Self, PathBuf>> {
        let pointer = tree.join("current");
        let bytes = unless_damaged(fs::read(&pointer))?.unwrap_or_default();
        let mut rest = bytes.as_slice();
        let (Ok(version), Ok(checksum)) = (rest.try_get_u64_le(), rest.try_get_u128_le()) else {
            return Ok(Err(pointer));
        };
        let path = tree.join(format!("v{version}"));
        let Some(bytes) = unless_damaged(fs::read(&path))? else { return Ok(Err(pointer)) };
        let is_sound = xxhash_rust::xxh3::xxh3_128(&bytes) == checksum;
        Ok(is_sound.then(|| Self::parse(tree, &bytes)).flatten().ok_or(path))
    }

    fn parse(tree: &Path, bytes: &[u8]) -> Option<Self> {
        let archive = sfa::Reader::from_reader(&mut io::Cursor::new(bytes)).ok()?;
        let section = |name: &[u8]| bytes.get(archive.toc().section(name)?.pos() as usize..);
        let listed = |folder: &str, rest: &mut &[u8]| {
            let path = tree.join(folder).join(rest.try_get_u64_le().ok()?.to_string());
            let _checksum_type = rest.try_get_u8().ok()?;
            Some(Listed { path, checksum: rest.try_get_u128_le().ok()? })
        };
        let mut tables = Vec::new();
        let mut rest = section(b"tables")?;
        for _level in 0..rest.try_get_u8().ok()? {
            for _run in 0..rest.try_get_u8().ok()? {
                for _table in 0..rest.try_get_u32_le().ok()? {
                    tables.push(listed("tables", &mut rest)?);
                    let _global_seqno = rest.try_get_u64_le().ok()?;
                }
            }
        }
        let mut rest = section(b"blob_files")?;
        let count = rest.try_get_u32_le().ok()?;
        let blob_files = (0..count).map(|_| listed("blobs", &mut rest)).collect::<Option<_>>()?;
        Some(Self { tables, blob_files })
    }
}

/// The damaged files of a tree. Files are read whole while `budget` lasts, and after that only their ends.
pub fn damaged_files(tree: &Path, budget: &mut u64) -> io::Result<Vec<PathBuf>> {
    let manifest = match Manifest::read(tree)? {
        Ok(manifest) => manifest,
        Err(path) => return Ok(vec![path]),
    };
    let mut damaged = Vec::new();
    for listed in manifest.tables.into_iter().chain(manifest.blob_files) {
        let is_sound = match unless_damaged(Window::open(&listed.path))? {
            Some(mut file) if file.length <= *budget => {
                *budget -= file.length;
                file.checksum(0..file.length) == Some(listed.checksum)
            }
            Some(mut file) => has_sound_end(&mut file).unwrap_or(false),
            None => false,
        };
        if !is_sound {
            damaged.push(listed.path);
        }
    }
    Ok(damaged)
}

fn has_sound_end(file: &mut Window) -> Option<bool> {
    let end = file.length.checked_sub(TRAILER_BYTES as u64)?;
    let mut trailer = file.get(end, TRAILER_BYTES)?.strip_prefix(b"SFA!\x01\x00")?;
    let (checksum, start) = (trailer.get_u128_le(), trailer.get_u64_le());
    Some(file.checksum(start..end)? == checksum)
}
