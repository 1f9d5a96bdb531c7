//! The files that an action left behind, opened without ever following a path out of them.

use std::{
    fs::File,
    io::{self, Read},
    os::{
        fd::{AsFd, OwnedFd},
        unix::fs::FileExt,
    },
    sync::Arc,
};

use cellgate_proto::Refusal;
use rustix::{
    fs::{Mode, OFlags, ResolveFlags},
    io::Errno,
};

use crate::StagedTree;

/// Opens a path below `root`. A symlink that leads elsewhere gives `Errno::XDEV`.
pub(crate) fn open_beneath(root: impl AsFd, path: &str, flags: OFlags) -> Result<OwnedFd, Errno> {
    let path = if path.is_empty() { "." } else { path };
    let rules = ResolveFlags::BENEATH | ResolveFlags::NO_MAGICLINKS;
    let open = |_| rustix::fs::openat2(&root, path, flags | OFlags::CLOEXEC, Mode::empty(), rules);
    // Any mount or rename on the machine makes the kernel doubt a `..` in a symlink, and ask for another try.
    (0..100).map(open).find(|opened| !matches!(opened, Err(Errno::AGAIN))).unwrap_or(Err(Errno::AGAIN))
}

/// A file in a workspace.
#[derive(Clone, Debug)]
pub enum Location {
    Stdout,
    Stderr,
    Output(String),
}

/// The action's file system lives as long as these descriptors, and no process is left that could change it.
pub(crate) struct Mounts {
    pub root: OwnedFd,
    pub stdout: File,
    pub stderr: File,
    pub max_bytes: u64,
    pub _inputs: Arc<StagedTree>,
}

impl Mounts {
    pub fn open(&self, location: &Location) -> io::Result<File> {
        match location {
            Location::Stdout => self.stdout.try_clone(),
            Location::Stderr => self.stderr.try_clone(),
            Location::Output(path) => Ok(open_beneath(&self.root, path, OFlags::RDONLY | OFlags::NOFOLLOW)?.into()),
        }
    }
}

/// Reads from a position of its own, since the action has moved that of stdout and stderr.
pub(crate) struct ReadAt(pub File, pub u64);

impl Read for ReadAt {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read_at(buffer, self.1).inspect(|count| self.1 += *count as u64)
    }
}

pub(crate) fn too_much_output(max: u64) -> Refusal {
    Refusal::exhausted(format!("the action wrote more than the pool's limit of {max} bytes (output_gib)"))
}
