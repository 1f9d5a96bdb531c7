//! An action's input root, checked so that it can be laid out on disk without looking again.

use cellgate_proto::{Digest, GIB, Refusal, reapi::Directory};
use foldhash::{HashMap, HashSet};

use crate::{MAX_DEPTH, MAX_ENTRIES, quoted};

/// Of the different files together.
const MAX_BYTES: u64 = 64 * GIB;
const NAME_BYTES: usize = 255;
const TARGET_BYTES: usize = 4095;

/// One entry of a directory.
pub(crate) enum Node {
    File(File),
    Directory(Digest),
    Symlink(String),
}

/// What a staged file must be like. The same content with another mode is another file.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct File {
    pub digest: Digest,
    pub is_executable: bool,
}

/// The different directories under an action's input root.
pub struct InputTree {
    pub(crate) root: Digest,
    pub(crate) directories: HashMap<Digest, Vec<(String, Node)>>,
    /// In the different directories.
    nodes: u64,
    /// Those of `nodes` that are directories.
    subdirectories: usize,
}

impl InputTree {
    pub fn new(root: Digest) -> Self {
        Self { root, directories: HashMap::default(), nodes: 0, subdirectories: 0 }
    }

    /// Adds the entries of a directory, or some more of them.
    pub fn add(&mut self, digest: Digest, directory: Directory) -> Result<(), Refusal> {
        let parse = |child: &Option<_>| Digest::from_reapi(digest.hash.function, child.as_ref());
        let mut nodes = Vec::new();
        for node in directory.files {
            let file = File { digest: parse(&node.digest)?, is_executable: node.is_executable };
            nodes.push((node.name, Node::File(file)));
        }
        self.subdirectories += directory.directories.len();
        for node in directory.directories {
            nodes.push((node.name, Node::Directory(parse(&node.digest)?)));
        }
        for node in directory.symlinks {
            if node.target.is_empty() || node.target.len() > TARGET_BYTES || node.target.contains('\0') {
                return Err(Refusal::invalid(format!("the input symlink {} has no valid target", quoted(&node.name))));
            }
            nodes.push((node.name, Node::Symlink(node.target)));
        }
        for (name, _) in &nodes {
            if matches!(&name[..], "" | "." | "..") || name.contains(['/', '\0']) || name.len() > NAME_BYTES {
                return Err(Refusal::invalid(format!("{} in the directory {digest} is no file name", quoted(name))));
            }
        }
        self.nodes += nodes.len() as u64;
        self.directories.entry(digest).or_default().extend(nodes);
        if self.nodes > MAX_ENTRIES { Err(too_many()) } else { Ok(()) }
    }

    /// Each once. Sorting takes half the memory of a set.
    pub(crate) fn files(&self) -> Vec<File> {
        let file = |(_, node): &(String, Node)| if let Node::File(file) = node { Some(*file) } else { None };
        let mut files: Vec<File> = self.directories.values().flatten().filter_map(file).collect();
        files.sort_unstable();
        files.dedup();
        files
    }

    /// Each once.
    pub fn file_digests(&self) -> Vec<Digest> {
        let mut digests: Vec<Digest> = self.files().into_iter().map(|file| file.digest).collect();
        digests.dedup();
        digests
    }

    pub fn directory_digests(&self) -> impl Iterator<Item = Digest> {
        self.directories.keys().copied()
    }

    /// Whether a directory may occur more than once.
    pub fn has_shared_directories(&self) -> bool {
        self.subdirectories >= self.directories.len()
    }

    /// Checks the tree as a whole, and gives its number of entries. This is slow for a large one.
    pub fn check(&self) -> Result<u64, Refusal> {
        for (digest, nodes) in &self.directories {
            let mut names = HashSet::default();
            if let Some((name, _)) = nodes.iter().find(|(name, _)| !names.insert(name)) {
                return Err(Refusal::invalid(format!("{} is twice in the directory {digest}", quoted(name))));
            }
        }
        self.check_size()
    }

    /// Counts the tree as it would be on disk, where a few directories that name one another often can be huge.
    fn check_size(&self) -> Result<u64, Refusal> {
        if self.files().iter().fold(0, |sum: u64, file| sum.saturating_add(file.digest.size)) > MAX_BYTES {
            return Err(Refusal::invalid(format!("an input tree may have {} GiB at most", MAX_BYTES / GIB)));
        }
        // Each directory of a level is read once, however often it occurs, so a huge tree is quick to refuse.
        let (mut level, mut entries) = (HashMap::from_iter([(self.root, 1)]), 0);
        for _ in 0..=MAX_DEPTH {
            for (digest, copies) in std::mem::take(&mut level) {
                for (_, node) in self.directories.get(&digest).into_iter().flatten() {
                    entries += copies;
                    if entries > MAX_ENTRIES {
                        return Err(too_many());
                    }
                    if let Node::Directory(child) = node {
                        *level.entry(*child).or_default() += copies;
                    }
                }
            }
            if level.is_empty() {
                return Ok(entries);
            }
        }
        Err(Refusal::invalid(format!("an input tree may be {MAX_DEPTH} directories deep at most")))
    }
}

fn too_many() -> Refusal {
    Refusal::invalid(format!("an input tree may have {MAX_ENTRIES} files, directories and symlinks at most"))
}
