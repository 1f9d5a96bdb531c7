//! Input trees on disk. A file is copied out of the store once, and linked into every tree that has it.
//!
//! No action writes here: it sees its tree through a copy-on-write mount. Nothing is shared between owners, so the
//! speed of staging tells no tenant what another has. The folder is emptied at each start.

mod disk;
mod sweep;

use std::{
    fs,
    io::{self, ErrorKind},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
    sync::{
        Arc, Weak,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Instant,
};

use bytes::Bytes;
use cellgate_proto::{Digest, MIB, Refusal};
use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use self::disk::{append, check_room, lay_out, make_directory};
use crate::{Batches, InputTree, batches, blocking, input_tree::File};

const STEP_BYTES: u64 = 4 * MIB;

/// One tenant's blobs.
pub trait Source: Sync {
    /// Tells this tenant's data from every other's.
    fn owner(&self) -> u32;
    fn read_whole(&self, digests: &[Digest]) -> impl Future<Output = Result<Vec<Bytes>, Refusal>> + Send;
    fn read_part(&self, digest: &Digest, from: u64, to: u64) -> impl Future<Output = Result<Bytes, Refusal>> + Send;
}

struct StagedFile {
    path: PathBuf,
    size: u64,
    total_bytes: Arc<AtomicU64>,
}

impl Drop for StagedFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
        self.total_bytes.fetch_sub(self.size, Relaxed);
    }
}

/// It stays on disk while this lives.
pub struct StagedTree {
    pub(crate) path: PathBuf,
    entries: u64,
    /// Of its different files.
    bytes: u64,
    files: HashMap<File, Arc<StagedFile>>,
}

impl Drop for StagedTree {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.path);
    }
}

struct Kept {
    tree: Arc<OnceCell<Arc<StagedTree>>>,
    used_at: Instant,
}

/// The staged trees of all tenants, in one folder.
pub struct Staging {
    folder: PathBuf,
    next_name: AtomicU64,
    total_bytes: Arc<AtomicU64>,
    files: Mutex<HashMap<(u32, File), Weak<StagedFile>>>,
    trees: Mutex<HashMap<(u32, Digest), Kept>>,
}

fn fault(error: io::Error) -> Refusal {
    let message = format!("the cell cannot stage the inputs: {error}");
    match error.kind() {
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded => Refusal::exhausted(message),
        ErrorKind::InvalidFilename => Refusal::invalid(message),
        _ => Refusal::internal(message),
    }
}

impl Staging {
    /// Takes `folder` for its own, and empties it. Blocks.
    pub fn open(folder: &Path) -> io::Result<Self> {
        if folder.try_exists()? {
            fs::remove_dir_all(folder)?;
        }
        fs::DirBuilder::new().mode(0o700).create(folder)?;
        Ok(Self {
            folder: folder.canonicalize()?,
            next_name: 0.into(),
            total_bytes: Arc::default(),
            files: Mutex::default(),
            trees: Mutex::default(),
        })
    }

    pub fn bytes(&self) -> u64 {
        self.total_bytes.load(Relaxed)
    }

    /// The tree, if it is staged. It stays for as long as the result is kept.
    pub fn get(&self, owner: u32, root: Digest) -> Option<Arc<StagedTree>> {
        self.trees.lock().get(&(owner, root))?.tree.get().cloned()
    }

    /// `load` is awaited only if the tree is not there yet, and by one of the callers that want it at once.
    pub async fn stage(
        &self,
        source: &impl Source,
        root: Digest,
        load: impl Future<Output = Result<InputTree, Refusal>>,
    ) -> Result<Arc<StagedTree>, Refusal> {
        let tree = {
            let mut trees = self.trees.lock();
            let used_at = Instant::now();
            let kept = trees.entry((source.owner(), root)).or_insert_with(|| Kept { tree: Arc::default(), used_at });
            kept.used_at = used_at;
            kept.tree.clone()
        };
        let build = async {
            let tree = load.await?;
            let (entries, files, tree) = blocking(move || Ok((tree.check()?, tree.files(), tree))).await?;
            let files = self.copy_files(source, files).await?;
            let bytes = files.values().map(|file| file.size).sum();
            let staged = StagedTree { path: self.new_path(), entries, bytes, files };
            blocking(move || lay_out(&tree, &staged).map(|()| Arc::new(staged)).map_err(fault)).await
        };
        tree.get_or_try_init(|| build).await.cloned()
    }

    pub(crate) fn empty_tree(&self) -> io::Result<Arc<StagedTree>> {
        let staged = StagedTree { path: self.new_path(), entries: 0, bytes: 0, files: HashMap::default() };
        make_directory(&staged.path).map(|()| Arc::new(staged))
    }

    fn new_path(&self) -> PathBuf {
        self.folder.join(self.next_name.fetch_add(1, Relaxed).to_string())
    }

    async fn copy_files(
        &self,
        source: &impl Source,
        files: Vec<File>,
    ) -> Result<HashMap<File, Arc<StagedFile>>, Refusal> {
        let owner = source.owner();
        let mut staged = HashMap::default();
        let mut lacking: HashMap<Digest, Copies> = HashMap::default();
        for file in files {
            tokio::task::consume_budget().await;
            let known = self.files.lock().get(&(owner, file)).and_then(Weak::upgrade);
            let copy = known.unwrap_or_else(|| {
                self.total_bytes.fetch_add(file.digest.size, Relaxed);
                let total_bytes = self.total_bytes.clone();
                let copy = Arc::new(StagedFile { path: self.new_path(), size: file.digest.size, total_bytes });
                lacking.entry(file.digest).or_default().push((file, copy.clone()));
                copy
            });
            staged.insert(file, copy);
        }
        let Batches { small, large } = batches(lacking.keys().copied(), STEP_BYTES);
        let mut copies_of = |digest: &Digest| lacking.remove(digest).unwrap_or_default();
        for run in small {
            let contents = source.read_whole(&run).await?;
            self.write(owner, run.iter().map(&mut copies_of).zip(contents).collect(), true).await?;
        }
        for digest in large {
            let copies = copies_of(&digest);
            for from in (0..digest.size).step_by(STEP_BYTES as usize) {
                let to = digest.size.min(from + STEP_BYTES);
                let part = source.read_part(&digest, from, to).await?;
                self.write(owner, vec![(copies.clone(), part)], to == digest.size).await?;
            }
        }
        Ok(staged)
    }

    /// Appends to files. Other trees may use them once they are whole.
    async fn write(&self, owner: u32, parts: Vec<(Copies, Bytes)>, is_whole: bool) -> Result<(), Refusal> {
        let folder = self.folder.clone();
        let write = move || {
            check_room(&folder).map_err(fault)?;
            for (copies, data) in &parts {
                copies.iter().try_for_each(|(file, copy)| append(&copy.path, file, data)).map_err(fault)?;
            }
            Ok(parts)
        };
        let written = blocking(write).await?;
        if is_whole {
            let copies = written.iter().flat_map(|(copies, _)| copies);
            self.files.lock().extend(copies.map(|(file, copy)| ((owner, *file), Arc::downgrade(copy))));
        }
        Ok(())
    }
}

/// One content may be wanted with and without the executable bit.
type Copies = Vec<(File, Arc<StagedFile>)>;
