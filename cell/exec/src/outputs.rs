//! Turns what an action wrote into an ActionResult. A symlink is reported as text, and never read through.

use std::io::{self, Read};

use bytes::Bytes;
use cellgate_proto::{
    Digest, DigestFunction, Refusal,
    reapi::{
        ActionResult, Directory, DirectoryNode, FileNode, OutputDirectory, OutputFile, OutputSymlink, SymlinkNode,
        Tree, command::OutputDirectoryFormat,
    },
};
use foldhash::{HashMap, HashSet};
use prost::Message;
use rustix::{
    fs::{Dir, FileType, OFlags, fstat, readlinkat},
    io::Errno,
};

use crate::{
    MAX_DEPTH, MAX_ENTRIES, Task,
    files::{Location, Mounts, ReadAt, open_beneath, too_much_output},
    precondition, quoted,
    task::{Expected, Output},
};

/// Of all outputs' paths and link targets, which are held in memory.
const MAX_NAME_BYTES: usize = 128 << 20;

/// Where the bytes of an output blob are.
pub enum Content {
    Memory(Bytes),
    File(Location),
}

/// All that an action has made.
#[derive(Default)]
pub struct Outputs {
    pub result: ActionResult,
    /// Every blob that the result depends on.
    pub blobs: HashMap<Digest, Content>,
    /// Why the declared outputs could not all be collected. Stdout and stderr are there even so.
    pub fault: Option<Refusal>,
}

enum Found {
    File { is_executable: bool },
    Directory,
    Symlink(String),
}

struct Collector<'a> {
    mounts: &'a Mounts,
    function: DigestFunction,
    outputs: Outputs,
    entries: u64,
    name_bytes: usize,
    bytes: u64,
    buffer: Vec<u8>,
}

fn unusable(path: &str, why: impl std::fmt::Display) -> Refusal {
    precondition(format!("the output {} {why}", quoted(path)))
}

fn unreadable(path: &str, error: impl Into<io::Error>) -> Refusal {
    match error.into() {
        error if error.kind() == io::ErrorKind::CrossesDevices => {
            unusable(path, "lies behind a symlink that is absolute or leads out of the input root")
        }
        error => unusable(path, format!("cannot be read: {error}")),
    }
}

pub(crate) fn collect(mounts: &Mounts, task: &Task, function: DigestFunction) -> Result<Outputs, Refusal> {
    let buffer = vec![0; 64 * 1024];
    let mut collector =
        Collector { mounts, function, outputs: Outputs::default(), entries: 0, name_bytes: 0, bytes: 0, buffer };
    collector.outputs.result.stdout_digest = Some(collector.file(Location::Stdout, "stdout")?.to_reapi());
    collector.outputs.result.stderr_digest = Some(collector.file(Location::Stderr, "stderr")?.to_reapi());
    let collected = task.outputs.iter().try_for_each(|output| collector.declared(output, task.directory_format));
    Ok(Outputs { fault: collected.err(), ..collector.outputs })
}

impl Collector<'_> {
    #[allow(deprecated)]
    fn declared(&mut self, output: &Output, format: OutputDirectoryFormat) -> Result<(), Refusal> {
        let (path, expected) = (output.declared.clone(), output.expected);
        let Some(found) = self.look(&output.path)? else { return Ok(()) };
        let is_directory = match found {
            Found::Symlink(_) => self.leads_to_directory(&output.path).unwrap_or(expected == Expected::Directory),
            _ => matches!(found, Found::Directory),
        };
        match (expected, is_directory) {
            (Expected::File, true) => return Err(unusable(&path, "is a directory, but is listed in output_files")),
            (Expected::Directory, false) => {
                return Err(unusable(&path, "is a file, but is listed in output_directories"));
            }
            _ => {}
        }
        match found {
            Found::File { is_executable } => {
                let digest = Some(self.file(Location::Output(output.path.clone()), &path)?.to_reapi());
                self.outputs.result.output_files.push(OutputFile { path, digest, is_executable, ..Default::default() });
            }
            Found::Directory => {
                let directory = self.tree(&output.path, format)?;
                self.outputs.result.output_directories.push(OutputDirectory { path, ..directory });
            }
            Found::Symlink(target) => {
                let link = OutputSymlink { path, target, node_properties: None };
                let result = &mut self.outputs.result;
                if expected == Expected::Either {
                    result.output_symlinks.push(link.clone());
                }
                if is_directory {
                    result.output_directory_symlinks.push(link);
                } else {
                    result.output_file_symlinks.push(link);
                }
            }
        }
        Ok(())
    }

    /// `None` for a target that is absent or outside.
    fn leads_to_directory(&self, path: &str) -> Option<bool> {
        let target = open_beneath(&self.mounts.root, path, OFlags::PATH).and_then(fstat).ok()?;
        Some(FileType::from_raw_mode(target.st_mode) == FileType::Directory)
    }

    fn look(&mut self, path: &str) -> Result<Option<Found>, Refusal> {
        self.entries += 1;
        if self.entries > MAX_ENTRIES {
            return Err(precondition(format!("an action's outputs may have {MAX_ENTRIES} entries at most")));
        }
        self.name_bytes += path.len();
        if self.name_bytes > MAX_NAME_BYTES {
            return Err(precondition(
                "the paths and link targets of an action's outputs may have 128 MiB at most".into(),
            ));
        }
        let handle = match open_beneath(&self.mounts.root, path, OFlags::PATH | OFlags::NOFOLLOW) {
            Err(Errno::NOENT | Errno::NOTDIR) => return Ok(None),
            opened => opened.map_err(|error| unreadable(path, error))?,
        };
        let mode = fstat(&handle).map_err(|error| unreadable(path, error))?.st_mode;
        Ok(Some(match FileType::from_raw_mode(mode) {
            FileType::RegularFile => Found::File { is_executable: mode & 0o100 != 0 },
            FileType::Directory => Found::Directory,
            FileType::Symlink => {
                let target = readlinkat(&handle, "", Vec::new()).map_err(|error| unreadable(path, error))?;
                self.name_bytes += target.as_bytes().len();
                Found::Symlink(target.into_string().map_err(|_| unusable(path, "has a target that is not UTF-8"))?)
            }
            _ => return Err(unusable(path, "is neither a file, a directory nor a symlink")),
        }))
    }

    fn file(&mut self, location: Location, name: &str) -> Result<Digest, Refusal> {
        let file = self.mounts.open(&location).map_err(|error| unreadable(name, error))?;
        let size = file.metadata().map_err(|error| unreadable(name, error))?.len();
        // Holes and links take no room in the sandbox, but would have to be read.
        self.bytes = self.bytes.saturating_add(size);
        if self.bytes > self.mounts.max_bytes {
            return Err(too_much_output(self.mounts.max_bytes));
        }
        let (mut reader, mut hasher) = (ReadAt(file, 0), self.function.hasher());
        while let count @ 1.. = reader.read(&mut self.buffer).map_err(|error| unreadable(name, error))? {
            hasher.update(&self.buffer[..count]);
        }
        let digest = Digest { hash: hasher.finish(), size };
        self.outputs.blobs.insert(digest, Content::File(location));
        Ok(digest)
    }

    fn keep(&mut self, message: &impl Message) -> Digest {
        let data = message.encode_to_vec();
        let digest = self.function.digest(&data);
        self.outputs.blobs.insert(digest, Content::Memory(data.into()));
        digest
    }

    fn tree(&mut self, path: &str, format: OutputDirectoryFormat) -> Result<OutputDirectory, Refusal> {
        let mut all = Vec::new();
        let root = self.directory(path, 0, &mut all)?;
        // Each was first finished after all of its children, so in reverse every parent precedes them.
        let mut seen = HashSet::default();
        let mut all: Vec<_> =
            all.into_iter().filter(|(digest, _)| seen.insert(*digest)).map(|(_, each)| each).collect();
        let mut output = OutputDirectory::default();
        if format != OutputDirectoryFormat::TreeOnly {
            for directory in &all {
                self.keep(directory);
            }
            output.root_directory_digest = Some(root.to_reapi());
        }
        if format != OutputDirectoryFormat::DirectoryOnly {
            let tree = Tree { root: all.pop(), children: all.into_iter().rev().collect() };
            output.tree_digest = Some(self.keep(&tree).to_reapi());
            output.is_topologically_sorted = true;
        }
        Ok(output)
    }

    fn directory(&mut self, path: &str, depth: usize, all: &mut Vec<(Digest, Directory)>) -> Result<Digest, Refusal> {
        if depth > MAX_DEPTH {
            return Err(unusable(path, format!("is more than {MAX_DEPTH} directories deep")));
        }
        let mut directory = Directory::default();
        for name in self.list(path)? {
            let child = if path.is_empty() { name.clone() } else { format!("{path}/{name}") };
            match self.look(&child)? {
                Some(Found::File { is_executable }) => {
                    let digest = Some(self.file(Location::Output(child.clone()), &child)?.to_reapi());
                    directory.files.push(FileNode { name, digest, is_executable, node_properties: None });
                }
                Some(Found::Directory) => {
                    let digest = Some(self.directory(&child, depth + 1, all)?.to_reapi());
                    directory.directories.push(DirectoryNode { name, digest });
                }
                Some(Found::Symlink(target)) => {
                    directory.symlinks.push(SymlinkNode { name, target, node_properties: None })
                }
                None => {}
            }
        }
        let digest = self.function.digest(&directory.encode_to_vec());
        all.push((digest, directory));
        Ok(digest)
    }

    /// In the order that a Directory needs.
    fn list(&self, path: &str) -> Result<Vec<String>, Refusal> {
        let opened = open_beneath(&self.mounts.root, path, OFlags::RDONLY | OFlags::DIRECTORY).and_then(Dir::new);
        let mut names = Vec::new();
        for entry in opened.map_err(|error| unreadable(path, error))? {
            let entry = entry.map_err(|error| unreadable(path, error))?;
            match entry.file_name().to_str().map_err(|_| unusable(path, "holds a name that is not UTF-8"))? {
                "." | ".." => {}
                name => names.push(name.to_owned()),
            }
        }
        names.sort_unstable();
        Ok(names)
    }
}
