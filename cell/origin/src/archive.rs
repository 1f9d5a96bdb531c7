//! Turns an archive into a Directory.
//!
//! No path of an archive ever reaches the file system: the tree is built in memory, and the files' contents go end to
//! end into one scratch file. The caller sees nothing until the whole archive has passed.

mod formats;
mod members;
mod sparse;
#[cfg(test)]
mod tests;
mod tree;

use std::{
    collections::HashMap,
    io::{ErrorKind, Read},
    ops::Range,
    os::unix::fs::FileExt,
    sync::{Arc, Weak},
};

use bytes::Bytes;
use cellgate_proto::{Digest, DigestFunction, MIB, Refusal};
use tokio::sync::Semaphore;

pub use self::tree::Subdirectory;
use self::tree::{Node, Tree};
use crate::{
    ScratchFile,
    scratch::{blocking, disk_fault},
    unusable,
};

/// Each takes a core, a thread that the store may need too, and up to its compression window in memory.
static AT_ONCE: Semaphore = Semaphore::const_new(4);

/// Where symbolic links may lead.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Links {
    Inside,
    /// For a commit, which is what it is: a checkout would have those links too.
    Anywhere,
}

/// How to turn an archive into a tree.
pub struct Unpacking {
    pub function: DigestFunction,
    /// The part that becomes the root.
    pub directory: Subdirectory,
    pub links: Links,
}

/// A tree that came out of an archive, ready to be stored.
pub struct Unpacked {
    pub root: Digest,
    /// Each different Directory, encoded; children come before their parents.
    pub directories: Vec<(Digest, Bytes)>,
    /// Each different file, with its place in `contents`.
    pub files: Vec<(Digest, Range<u64>)>,
    pub contents: ScratchFile,
}

impl Unpacking {
    /// Dropping the future stops the work.
    pub async fn run(self, mut archive: ScratchFile) -> Result<Unpacked, Refusal> {
        archive.flush().await?;
        let (_turn, waiting) = (AT_ONCE.acquire().await, Arc::new(()));
        let mut collector = Collector {
            function: self.function,
            tree: Tree::default(),
            contents: archive.scratch.file()?,
            offsets: HashMap::new(),
            unpacked_bytes: 0,
            buffer: vec![0; 128 * 1024],
            caller: Arc::downgrade(&waiting),
        };
        blocking(move || {
            formats::read(&archive.file, &mut collector)?;
            let Collector { tree, offsets, contents, .. } = collector;
            if self.links == Links::Inside {
                tree.check_links()?;
            }
            let encoded = tree.encode(&self.directory, self.function)?;
            let place = |digest: Digest| Some((digest, offsets.get(&digest).map(|start| *start..start + digest.size)?));
            let files = encoded.files.into_iter().filter_map(place).collect();
            Ok(Unpacked { root: encoded.root, directories: encoded.directories, files, contents })
        })
        .await
    }
}

struct Collector {
    function: DigestFunction,
    tree: Tree,
    contents: ScratchFile,
    offsets: HashMap<Digest, u64>,
    /// Duplicates count too: they cost the time.
    unpacked_bytes: u64,
    buffer: Vec<u8>,
    caller: Weak<()>,
}

impl Collector {
    fn add_file(&mut self, path: &str, is_executable: bool, size: u64, content: &mut dyn Read) -> Result<(), Refusal> {
        let (scratch, before) = (&self.contents.scratch, self.unpacked_bytes);
        self.unpacked_bytes = before.saturating_add(size);
        scratch.check_size("the unpacked archive", self.unpacked_bytes)?;
        let (start, mut hasher, mut done) = (self.contents.size, self.function.hasher(), 0);
        loop {
            if self.caller.strong_count() == 0 {
                return Err(Refusal::cancelled("nobody waits for the archive any more"));
            }
            let count = match content.read(&mut self.buffer) {
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                count => count.map_err(formats::damaged)?,
            };
            let end = done + count as u64;
            if end > size || (count == 0 && end < size) {
                return Err(unusable(format!("{} in the archive is not of its stated size", crate::quoted(path))));
            }
            if count == 0 {
                break;
            }
            if (before + done) / (16 * MIB) != (before + end) / (16 * MIB) {
                scratch.check_disk()?;
            }
            hasher.update(&self.buffer[..count]);
            self.contents.file.write_all_at(&self.buffer[..count], start + done).map_err(disk_fault)?;
            done = end;
        }
        let digest = Digest { hash: hasher.finish(), size };
        if *self.offsets.entry(digest).or_insert(start) == start {
            self.contents.size += size;
        }
        self.tree.add(path, Node::File { digest, is_executable })
    }
}
