//! The data folder: whose it is, which format it has, and where each file goes.

mod identity;

use std::{
    fs::{self, File, TryLockError},
    io::{self, ErrorKind, Write},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use cellgate_model::CellId;
use cellgate_proto::{DigestFunction, Hash, MIB};

use self::identity::Identity;
use crate::{Error, Result};

const OWN_FOLDERS: [&str; 4] = ["index", "cas", "tmp", "hot"];

type VisitFile<'a> = dyn FnMut(&Path, Option<Hash>) -> Result<()> + 'a;

/// A cell's data folder, locked for this process.
pub struct Folder {
    path: PathBuf,
    identity: Identity,
    next_staging: AtomicU64,
    lock: File,
}

impl Folder {
    /// Locks the folder for `cell`, making it if need be. Anyone else's folder is refused untouched.
    pub fn claim(path: &Path, cell: CellId, new_id: &str) -> Result<Self> {
        let fault = |error: io::Error| refusal(path, format!("cannot be used: {error}"));
        fs::DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(fault)?;
        let lock = lock(path)?;
        if !identity::is_marked(path).map_err(fault)? {
            if let Some(name) = OWN_FOLDERS.iter().find(|name| path.join(name).exists()) {
                return Err(refusal(
                    path,
                    format!("holds {name}/ but no {} file, so it is not a cell's: choose another", identity::FILE_NAME),
                ));
            }
            Identity { cell, id: new_id.into() }.write(path).map_err(fault)?;
        }
        let folder = Self::read(path, lock)?;
        if folder.cell() != cell {
            return Err(refusal(path, format!("belongs to cell {}, not to cell {cell}", folder.cell())));
        }
        Ok(folder)
    }

    /// Locks an existing folder, whichever cell's it is.
    pub fn open(path: &Path) -> Result<Self> {
        Self::read(path, lock(path)?)
    }

    fn read(path: &Path, lock: File) -> Result<Self> {
        let identity = Identity::read(path).map_err(|why| refusal(path, why))?;
        Ok(Self { path: path.into(), identity, next_staging: 0.into(), lock })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn cell(&self) -> CellId {
        self.identity.cell
    }

    /// Tells a restart from a second process with the same cell id.
    pub fn id(&self) -> &str {
        &self.identity.id
    }

    /// The files that say whose the folder is, and are damaged.
    pub(crate) fn damaged_markers(&self) -> Vec<PathBuf> {
        self.identity.damaged_files(&self.path).into_iter().map(|name| self.path.join(name)).collect()
    }

    /// Writes those files anew, and any that is missing.
    pub(crate) fn mend_markers(&self) -> io::Result<()> {
        for path in self.damaged_markers() {
            tracing::warn!("{} is damaged: writing it anew", path.display());
            metrics::counter!("cellgate_damaged_files_total", "kind" => "format").increment(1);
        }
        self.identity.mend(&self.path)
    }

    pub(crate) fn index_path(&self) -> PathBuf {
        self.path.join("index")
    }

    /// Visits every file under `cas/`, with the content that belongs there, if any does.
    pub(crate) fn for_each_content_file(&self, each: &mut VisitFile) -> Result<()> {
        self.visit_files(&self.path.join("cas"), each)
    }

    fn visit_files(&self, folder: &Path, each: &mut VisitFile) -> Result<()> {
        let paths: Vec<_> = fs::read_dir(folder).into_iter().flatten().flatten().map(|file| file.path()).collect();
        for path in paths {
            if path.symlink_metadata()?.is_dir() {
                self.visit_files(&path, each)?;
            } else {
                each(&path, Self::content_of(&path).filter(|hash| self.content_path(hash) == path))?;
            }
        }
        Ok(())
    }

    pub(crate) fn content_path(&self, hash: &Hash) -> PathBuf {
        let hex = hash.hex();
        let suffix = if hash.function == DigestFunction::Blake3 { ".b3" } else { "" };
        self.path.join(format!("cas/{}/{}/{hex}{suffix}", &hex[..2], &hex[2..4]))
    }

    /// The content that a file under `cas/` is named for.
    fn content_of(file: &Path) -> Option<Hash> {
        let name = file.file_name()?.to_str()?;
        let (hex, function) =
            name.strip_suffix(".b3").map_or((name, DigestFunction::Sha256), |hex| (hex, DigestFunction::Blake3));
        Hash::from_hex(function, hex.as_bytes()).ok()
    }

    pub(crate) fn place_content(&self, staged: &Path, hash: &Hash) -> io::Result<()> {
        let path = self.content_path(hash);
        fs::create_dir_all(path.parent().unwrap_or(&self.path))?;
        fs::rename(staged, path)
    }

    /// Swaps a staged file with the one in place. Renaming over it would make ext4 write the new one out on the spot.
    pub(crate) fn exchange_content(&self, staged: &Path, hash: &Hash) -> io::Result<()> {
        use rustix::fs::{CWD, RenameFlags, renameat_with};
        Ok(renameat_with(CWD, staged, CWD, self.content_path(hash), RenameFlags::EXCHANGE)?)
    }

    pub(crate) fn remove_content(&self, hash: &Hash) -> io::Result<()> {
        let path = self.content_path(hash);
        match fs::remove_file(&path) {
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
            _ => {}
        }
        // Only an empty folder goes. 65,536 of them would take 256 MiB.
        let _ = path.ancestors().skip(1).take(2).try_for_each(fs::remove_dir);
        Ok(())
    }

    pub(crate) fn new_staging_path(&self) -> PathBuf {
        self.path.join(format!("tmp/{}", self.next_staging.fetch_add(1, Relaxed)))
    }

    pub(crate) fn try_writing(&self) -> io::Result<()> {
        let path = self.new_staging_path();
        let written =
            File::create(&path).and_then(|mut file| file.write_all(&[0; 4096]).and_then(|()| file.sync_data()));
        written.and(fs::remove_file(path))
    }

    /// The whole file system at once, which is far cheaper than each new file by itself.
    pub(crate) fn sync(&self) -> io::Result<()> {
        Ok(rustix::fs::syncfs(&self.lock)?)
    }

    pub(crate) fn clear_staging(&self) -> io::Result<()> {
        let staging = self.path.join("tmp");
        // The folder itself stays, since a full disk may have no room to make it again.
        if !staging.is_dir() {
            let _ = fs::remove_file(&staging);
            return fs::create_dir(staging);
        }
        for file in fs::read_dir(staging)? {
            let file = file?;
            if file.file_type()?.is_dir() { fs::remove_dir_all(file.path()) } else { fs::remove_file(file.path()) }?;
        }
        Ok(())
    }

    pub(crate) fn hot_keys_path(&self, space: u32) -> PathBuf {
        self.path.join(format!("hot/{space}"))
    }

    /// Each with the number of its space.
    pub(crate) fn hot_keys_folders(&self) -> Vec<(u32, PathBuf)> {
        let numbered = |folder: fs::DirEntry| Some((folder.file_name().to_str()?.parse().ok()?, folder.path()));
        fs::read_dir(self.path.join("hot")).into_iter().flatten().flatten().filter_map(numbered).collect()
    }

    fn free_and_total_bytes(&self) -> (u64, u64) {
        rustix::fs::statvfs(&self.path)
            .map_or((0, 0), |disk| (disk.f_bavail * disk.f_frsize, disk.f_blocks * disk.f_frsize))
    }

    pub(crate) fn free_bytes(&self) -> u64 {
        self.free_and_total_bytes().0
    }

    /// How much more may be written. Writes stop a little before the disk is full, so that the index can still flush
    /// and evict.
    pub(crate) fn writable_bytes(&self) -> Result<u64> {
        let (free, total) = self.free_and_total_bytes();
        free.checked_sub((total / 20).min(128 * MIB)).ok_or(Error::DiskFull)
    }

    pub(crate) fn check_room(&self) -> Result<()> {
        self.writable_bytes().map(drop)
    }
}

fn refusal(path: &Path, why: String) -> Error {
    Error::Folder(format!("the data folder {} {why}", path.display()))
}

fn lock(path: &Path) -> Result<File> {
    let folder = File::open(path).map_err(|error| refusal(path, format!("cannot be opened: {error}")))?;
    match folder.try_lock() {
        Ok(()) => Ok(folder),
        Err(TryLockError::WouldBlock) => Err(refusal(path, "is in use by another process".into())),
        Err(TryLockError::Error(error)) => Err(refusal(path, format!("cannot be locked: {error}"))),
    }
}
