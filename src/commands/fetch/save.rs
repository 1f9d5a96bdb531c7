//! Copies a blob or a tree from the cache to disk. It appears under its name only when it is whole.

use std::{
    fs::{self, File},
    io::Write,
    os::unix::fs::{OpenOptionsExt, symlink},
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, anyhow, ensure};
use cellgate_client::{Client, Connection};
use cellgate_proto::{Digest, MIB, reapi::Directory};
use futures_util::{StreamExt, TryStreamExt, stream};
use prost::Message;

use crate::output;

const AT_ONCE: usize = 32;
/// As long as a router can be set to hold a call for a cell that restarts.
const SILENCE: Duration = Duration::from_secs(600);
/// A tree takes a call for each file, and one that finds the cell away for a moment should not cost them all.
const ATTEMPTS: u32 = 3;
/// A few small Directories that name each other many times can stand for any number of files.
const MAX_ENTRIES: usize = 2_000_000;
const MAX_DIRECTORY_BYTES: u64 = 128 * MIB;

pub fn check_place(path: &Path, is_directory: bool) -> anyhow::Result<()> {
    let shown = path.display();
    ensure!(path.file_name().is_some(), "--output must end in the name of what is to be made, and is {shown}");
    let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty());
    ensure!(parent.is_none_or(Path::is_dir), "the folder that would hold {shown} does not exist");
    let Ok(present) = path.symlink_metadata() else { return Ok(()) };
    match is_directory {
        true => ensure!(
            present.is_dir() && fs::read_dir(path)?.next().is_none(),
            "{shown} exists: name a new or an empty folder with --output"
        ),
        false => ensure!(present.is_file(), "{shown} exists, and is not a plain file"),
    }
    Ok(())
}

/// The cache that holds what was fetched.
pub struct Source {
    client: Client,
}

impl Source {
    pub fn new(connection: Connection, instance: &str) -> Self {
        Self { client: Client::new(connection, instance, SILENCE).with_retries(ATTEMPTS) }
    }

    pub async fn save(&self, digest: Digest, is_directory: bool, path: &Path) -> anyhow::Result<()> {
        let draft = path.with_file_name(format!(".cellgate-fetch-{}", cellgate_net::random::id()));
        let made =
            if is_directory { self.tree(digest, draft.clone()).await } else { self.file(digest, &draft, false).await };
        let saved = made.and_then(|()| Ok(fs::rename(&draft, path)?));
        if saved.is_err() {
            let _ = fs::remove_dir_all(&draft).or_else(|_| fs::remove_file(&draft));
        }
        saved.with_context(|| format!("cannot save {}", path.display()))
    }

    async fn copy(&self, digest: Digest, to: &mut impl Write) -> anyhow::Result<()> {
        let fault = |error: cellgate_client::Error| anyhow!("{}", output::plain(&error.to_string()));
        let mut reader = self.client.read(digest).await.map_err(fault)?;
        while let Some(piece) = reader.next().await.map_err(fault)? {
            to.write_all(&piece)?;
        }
        Ok(())
    }

    async fn file(&self, digest: Digest, path: &Path, is_executable: bool) -> anyhow::Result<()> {
        let mode = if is_executable { 0o777 } else { 0o666 };
        self.copy(digest, &mut File::options().write(true).create_new(true).mode(mode).open(path)?).await
    }

    async fn directory(&self, digest: Digest) -> anyhow::Result<Directory> {
        ensure!(digest.size <= MAX_DIRECTORY_BYTES, "the Directory {digest} is too large");
        let mut bytes = Vec::new();
        self.copy(digest, &mut bytes).await?;
        Directory::decode(&bytes[..]).with_context(|| format!("{digest} is not a Directory"))
    }

    /// Anyone may have pushed the tree. Each name is one component and is made anew, so nothing is written elsewhere,
    /// nor through a link.
    async fn tree(&self, root: Digest, path: PathBuf) -> anyhow::Result<()> {
        let parse = |digest: &Option<_>| Digest::from_reapi(root.hash.function, digest.as_ref());
        let (mut level, mut files, mut entries) = (vec![(root, path)], Vec::new(), 0);
        while !level.is_empty() {
            let read = |(digest, path)| async move { self.directory(digest).await.map(|directory| (directory, path)) };
            let mut directories = stream::iter(std::mem::take(&mut level)).map(read).buffer_unordered(AT_ONCE);
            while let Some((directory, path)) = directories.try_next().await? {
                entries += directory.files.len() + directory.directories.len() + directory.symlinks.len();
                ensure!(entries <= MAX_ENTRIES, "the tree has over {MAX_ENTRIES} entries");
                fs::create_dir(&path)?;
                for file in directory.files {
                    files.push((parse(&file.digest)?, child(&path, &file.name)?, file.is_executable));
                }
                for inner in directory.directories {
                    level.push((parse(&inner.digest)?, child(&path, &inner.name)?));
                }
                for link in directory.symlinks {
                    symlink(link.target, child(&path, &link.name)?)?;
                }
            }
        }
        let write = |(digest, path, is_executable): (_, PathBuf, _)| async move {
            self.file(digest, &path, is_executable).await
        };
        stream::iter(files).map(Ok).try_for_each_concurrent(AT_ONCE, write).await
    }
}

fn child(parent: &Path, name: &str) -> anyhow::Result<PathBuf> {
    ensure!(!["", ".", ".."].contains(&name) && !name.contains('/'), "the tree holds the name {name:?}");
    Ok(parent.join(name))
}
