//! The data folder: whose it is, which format it has, and where each file goes.

use std::{
    fs::{self, File, TryLockError},
    io::{self, ErrorKind, Write},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use cellgate_model::CellId;
use cellgate_proto::{DigestFunction, Hash, MIB};

use crate::{Error, Result};

const FORMAT: u32 = 1;
const MARKER: &str = "FORMAT";
const OWN_FOLDERS: [&str; 4] = ["index", "cas", "tmp", "hot"];

/// A cell's data folder, locked for this process.
pub struct Folder {
    path: PathBuf,
    cell: CellId,
    id: String,
    next_staging: AtomicU64,
    lock: File,
}

impl Folder {
    /// Locks the folder for `cell`, making it if need be. Anyone else's folder is refused untouched.
    pub fn claim(path: &Path, cell: CellId, new_id: &str) -> Result<Self> {
        let fault = |error: io::Error| refusal(path, format!("cannot be used: {error}"));
        fs::DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(fault)?;
        let lock = lock(path)?;
        if !path.join(MARKER).try_exists().map_err(fault)? {
            if let Some(name) = OWN_FOLDERS.iter().find(|name| path.join(name).exists()) {
                return Err(refusal(
                    path,
                    format!("holds {name}/ but no {MARKER} file, so it is not a cell's: choose another"),
                ));
            }
            let draft = path.join(MARKER).with_extension("tmp");
            let mut file = File::create(&draft).map_err(fault)?;
            write!(file, "cellgate data {FORMAT}\ncell {cell}\nfolder {new_id}\n")
                .and_then(|()| file.sync_all())
                .map_err(fault)?;
            fs::rename(draft, path.join(MARKER)).and_then(|()| lock.sync_all()).map_err(fault)?;
        }
        let folder = Self::read(path, lock)?;
        if folder.cell != cell {
            return Err(refusal(path, format!("belongs to cell {}, not to cell {cell}", folder.cell)));
        }
        Ok(folder)
    }

    /// Locks an existing folder, whichever cell's it is.
    pub fn open(path: &Path) -> Result<Self> {
        Self::read(path, lock(path)?)
    }

    fn read(path: &Path, lock: File) -> Result<Self> {
        let text = fs::read_to_string(path.join(MARKER));
        let text =
            text.map_err(|error| refusal(path, format!("is not a cell's: cannot read its {MARKER} file: {error}")))?;
        let field = |name: &str| text.lines().find_map(|line| line.strip_prefix(name));
        let number = |name| field(name).and_then(|text| text.parse::<u32>().ok());
        match (number("cellgate data "), number("cell ").and_then(CellId::new), field("folder ")) {
            (Some(FORMAT), Some(cell), Some(id)) => {
                Ok(Self { path: path.into(), cell, id: id.into(), next_staging: 0.into(), lock })
            }
            (Some(format), ..) if format > FORMAT => Err(refusal(
                path,
                format!("has format {format}, and this cellgate reads up to {FORMAT}: run a newer one"),
            )),
            _ => Err(refusal(path, format!("has a damaged {MARKER} file"))),
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn cell(&self) -> CellId {
        self.cell
    }

    /// Tells a restart from a second process with the same cell id.
    pub fn id(&self) -> &str {
        &self.id
    }

    pub(crate) fn content_path(&self, hash: &Hash) -> PathBuf {
        let hex = hash.hex();
        let suffix = if hash.function == DigestFunction::Blake3 { ".b3" } else { "" };
        self.path.join(format!("cas/{}/{}/{hex}{suffix}", &hex[..2], &hex[2..4]))
    }

    /// The content that a file under `cas/` is named for.
    pub(crate) fn content_of(file: &Path) -> Option<Hash> {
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
        if staging.exists() {
            fs::remove_dir_all(&staging)?;
        }
        fs::create_dir(staging)
    }

    pub(crate) fn hot_keys_path(&self, space: u32) -> PathBuf {
        self.path.join(format!("hot/{space}"))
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
