//! What an action left behind, read without ever following a path out of it.

use std::{
    fs::File,
    io::{self, Read},
    os::{
        fd::{AsFd, OwnedFd},
        unix::fs::FileExt,
    },
    sync::Arc,
};

use bytes::Bytes;
use cellgate_proto::{DigestFunction, Refusal};
use rustix::{
    fs::{Mode, OFlags, ResolveFlags},
    io::Errno,
};

use crate::{Outputs, StagedTree, Task, blocking, outputs};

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

pub struct Workspace(Option<Arc<Mounts>>);

impl Workspace {
    pub(crate) fn new(mounts: Mounts) -> Self {
        Self(Some(Arc::new(mounts)))
    }

    async fn with<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Mounts) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Refusal> {
        let mounts = self.0.clone().ok_or_else(|| Refusal::internal("the workspace is closed"))?;
        blocking(move || work(&mounts)).await
    }

    /// Finds and hashes stdout, stderr and the declared outputs.
    pub async fn collect(&self, task: Task, function: DigestFunction) -> Result<Outputs, Refusal> {
        self.with(move |mounts| outputs::collect(mounts, &task, function)).await
    }

    /// Reads each file from an offset, for a length.
    pub async fn read(&self, parts: Vec<(Location, u64, u64)>) -> Result<Vec<Bytes>, Refusal> {
        let read = |mounts: &Mounts, (location, from, length): &(Location, u64, u64)| {
            let mut data = vec![0; *length as usize];
            mounts.open(location)?.read_exact_at(&mut data, *from).map(|()| data.into())
        };
        let fault = |error| Refusal::internal(format!("the cell cannot read an output: {error}"));
        self.with(move |mounts| parts.iter().map(|part| read(mounts, part).map_err(fault)).collect()).await
    }
}

impl Drop for Workspace {
    fn drop(&mut self) {
        // Closing the last descriptor frees all that the action wrote, which takes a while.
        if let (Some(mounts), Ok(runtime)) = (self.0.take(), tokio::runtime::Handle::try_current()) {
            runtime.spawn_blocking(move || drop(mounts));
        }
    }
}
