//! The paths of an archive, checked and put together.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use bytes::Bytes;
use cellgate_proto::{
    Digest, DigestFunction, Refusal,
    reapi::{Directory, DirectoryNode, FileNode, SymlinkNode},
};
use prost::Message;

use crate::{quoted, unusable};

pub const MAX_ENTRIES: usize = 500_000;
pub const MAX_DEPTH: usize = 100;
pub const MAX_PATH_BYTES: usize = 4096;
/// Of all names and link targets together.
const MAX_NAME_BYTES: usize = 64 << 20;

/// The `directory` qualifier. The default is the whole archive.
#[derive(Clone, Debug, Default)]
pub struct Subdirectory(String);

impl Subdirectory {
    pub fn parse(path: &str) -> Result<Self, Refusal> {
        let why = || format!("the qualifier directory is {}, and must be a relative path without \"..\"", quoted(path));
        Ok(Self(components(path).map_err(|_| Refusal::invalid(why()))?.join("/")))
    }
}

/// One entry of an archive.
#[derive(Clone)]
pub enum Node {
    File {
        digest: Digest,
        is_executable: bool,
    },
    Link(String),
    /// Its place in `Tree::directories`.
    Directory(usize),
}

#[derive(Default)]
struct Folder {
    parent: Option<usize>,
    children: BTreeMap<String, Node>,
}

/// The entries that were read so far.
pub struct Tree {
    /// The root comes first.
    directories: Vec<Folder>,
    entries: usize,
    name_bytes: usize,
}

/// A tree as Directory messages.
pub struct Encoded {
    pub root: Digest,
    pub directories: Vec<(Digest, Bytes)>,
    pub files: BTreeSet<Digest>,
}

impl Default for Tree {
    fn default() -> Self {
        Self { directories: vec![Folder::default()], entries: 0, name_bytes: 0 }
    }
}

fn components(path: &str) -> Result<Vec<&str>, Refusal> {
    if path.len() > MAX_PATH_BYTES {
        return Err(Refusal::too_large(format!("the path {} is over {MAX_PATH_BYTES} bytes long", quoted(path))));
    }
    let names: Vec<&str> = path.split('/').filter(|name| !["", "."].contains(name)).collect();
    if path.starts_with('/') || names.contains(&"..") || path.contains('\0') {
        return Err(unusable(format!("the path {} escapes the archive", quoted(path))));
    }
    if names.len() > MAX_DEPTH {
        return Err(Refusal::too_large(format!("the path {} is over the depth limit of {MAX_DEPTH}", quoted(path))));
    }
    Ok(names)
}

impl Tree {
    /// Counts one entry against the limits.
    pub fn count(&mut self, name_bytes: usize) -> Result<(), Refusal> {
        self.entries += 1;
        self.name_bytes += name_bytes;
        if self.entries > MAX_ENTRIES || self.name_bytes > MAX_NAME_BYTES {
            let mib = MAX_NAME_BYTES >> 20;
            return Err(Refusal::too_large(format!(
                "the archive is over the limit of {MAX_ENTRIES} entries or {mib} MiB of names"
            )));
        }
        Ok(())
    }

    fn make_directories(&mut self, path: &str, names: &[&str]) -> Result<usize, Refusal> {
        names.iter().try_fold(0, |at, name| match self.directories[at].children.get(*name) {
            Some(Node::Directory(child)) => Ok(*child),
            Some(Node::Link(_)) => {
                Err(unusable(format!("the path {} escapes the archive's tree through a symbolic link", quoted(path))))
            }
            Some(Node::File { .. }) => Err(unusable(format!("the path {} leads through a file", quoted(path)))),
            None => {
                self.count(name.len())?;
                let child = self.directories.len();
                self.directories.push(Folder { parent: Some(at), ..Folder::default() });
                self.directories[at].children.insert(name.to_string(), Node::Directory(child));
                Ok(child)
            }
        })
    }

    pub fn add_directory(&mut self, path: &str) -> Result<(), Refusal> {
        let before = self.entries;
        self.make_directories(path, &components(path)?)?;
        if self.entries == before { self.count(0) } else { Ok(()) }
    }

    /// A later file or link replaces an earlier one, as it does when tar unpacks.
    pub fn add(&mut self, path: &str, node: Node) -> Result<(), Refusal> {
        let names = components(path)?;
        let clash = || unusable(format!("{} is both a directory and a file in the archive", quoted(path)));
        let (name, parents) = names.split_last().ok_or_else(clash)?;
        let target_bytes = match &node {
            Node::Link(target) if target.is_empty() || target.len() > MAX_PATH_BYTES || target.contains('\0') => {
                return Err(unusable(format!("the symbolic link {} has no valid target", quoted(path))));
            }
            Node::Link(target) => target.len(),
            _ => 0,
        };
        self.count(name.len() + target_bytes)?;
        let parent = self.make_directories(path, parents)?;
        match self.directories[parent].children.insert(name.to_string(), node) {
            Some(Node::Directory(_)) => Err(clash()),
            _ => Ok(()),
        }
    }

    pub fn add_hard_link(&mut self, path: &str, target: &str) -> Result<(), Refusal> {
        match self.get(target)? {
            Some(node @ (Node::File { .. } | Node::Link(_))) => self.add(path, node),
            _ => Err(unusable(format!("the hard link {} leads to no earlier file of the archive", quoted(path)))),
        }
    }

    fn get(&self, path: &str) -> Result<Option<Node>, Refusal> {
        let found = components(path)?.into_iter().try_fold(&Node::Directory(0), |node, name| match node {
            Node::Directory(at) => self.directories[*at].children.get(name),
            _ => None,
        });
        Ok(found.cloned())
    }

    pub fn check_links(&self) -> Result<(), Refusal> {
        for (at, folder) in self.directories.iter().enumerate() {
            for (name, node) in &folder.children {
                if let Node::Link(target) = node
                    && !self.stays_inside(at, target)
                {
                    let (name, target) = (quoted(name), quoted(target));
                    return Err(unusable(format!("the symbolic link {name} to {target} escapes the archive")));
                }
            }
        }
        Ok(())
    }

    /// Every link is checked, so one that leads down through another stays inside. Where ".." leads after another link
    /// is not worked out, but refused.
    fn stays_inside(&self, mut at: usize, target: &str) -> bool {
        let (mut unknown_depth, mut passed_link) = (0, false);
        for name in target.split('/').filter(|name| !["", "."].contains(name)) {
            match (name, self.directories[at].parent) {
                ("..", _) if passed_link => return false,
                ("..", _) if unknown_depth > 0 => unknown_depth -= 1,
                ("..", Some(parent)) => at = parent,
                ("..", None) => return false,
                _ => match self.directories[at].children.get(name).filter(|_| unknown_depth == 0) {
                    Some(Node::Directory(child)) => at = *child,
                    other => {
                        passed_link |= matches!(other, Some(Node::Link(_)));
                        unknown_depth += 1;
                    }
                },
            }
        }
        !target.starts_with('/')
    }

    pub fn encode(&self, root: &Subdirectory, function: DigestFunction) -> Result<Encoded, Refusal> {
        let Some(Node::Directory(at)) = self.get(&root.0)? else {
            return Err(Refusal::not_found(format!("there is no directory {} in it", quoted(&root.0))));
        };
        let mut encoded = Encoded { root: function.digest(b""), directories: Vec::new(), files: BTreeSet::new() };
        encoded.root = self.encode_one(at, function, &mut encoded, &mut HashSet::new());
        Ok(encoded)
    }

    /// Recurses no deeper than `MAX_DEPTH`.
    fn encode_one(&self, at: usize, function: DigestFunction, out: &mut Encoded, seen: &mut HashSet<Digest>) -> Digest {
        let mut directory = Directory::default();
        for (name, node) in &self.directories[at].children {
            let name = name.clone();
            match node {
                &Node::File { digest, is_executable } => {
                    out.files.insert(digest);
                    let digest = Some(digest.to_reapi());
                    directory.files.push(FileNode { name, digest, is_executable, node_properties: None });
                }
                Node::Link(target) => {
                    directory.symlinks.push(SymlinkNode { name, target: target.clone(), node_properties: None });
                }
                Node::Directory(child) => {
                    let digest = Some(self.encode_one(*child, function, out, seen).to_reapi());
                    directory.directories.push(DirectoryNode { name, digest });
                }
            }
        }
        let bytes = directory.encode_to_vec();
        let digest = function.digest(&bytes);
        if seen.insert(digest) {
            out.directories.push((digest, bytes.into()));
        }
        digest
    }
}
