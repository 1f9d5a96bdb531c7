//! Input trees on disk. A file is copied out of the store once, and linked into every tree that has it.
//!
//! No action writes here: it sees its tree through a copy-on-write mount. Nothing is shared between owners, so the
//! speed of staging tells no tenant what another has. The folder is emptied at each start.

use std::{
    cmp::Reverse,
    fs,
    io::{self, ErrorKind, Write},
    os::unix::fs::{DirBuilderExt, PermissionsExt, fchown, lchown, symlink},
    path::{Path, PathBuf},
    sync::{
        Arc, Weak,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use bytes::Bytes;
use cellgate_model::has_scratch_room;
use cellgate_proto::{Digest, GIB, MIB, Refusal};
use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use crate::{
    Batches, InputTree, batches, blocking,
    input_tree::{File, Node},
    sandbox::stand_in_user,
};

/// Trees that no action uses are dropped while any of these is exceeded.
const KEPT_BYTES: u64 = 10 * GIB;
const KEPT_ENTRIES: u64 = 2_000_000;
const KEPT_TREES: usize = 10_000;
const KEPT_FOR: Duration = Duration::from_secs(30 * 60);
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
            let (mut trees, used_at) = (self.trees.lock(), Instant::now());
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
        files: HashSet<File>,
    ) -> Result<HashMap<File, Arc<StagedFile>>, Refusal> {
        let (owner, mut staged, mut lacking) = (source.owner(), HashMap::default(), HashMap::<_, Vec<_>>::default());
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

    /// Drops the trees that are old or whose owner is gone, and then those that are over the limits. Blocks.
    pub fn sweep(&self, is_gone: impl Fn(u32) -> bool) {
        let describe = |((owner, root), kept): (&(u32, Digest), &Kept)| Candidate {
            owner: *owner,
            root: *root,
            used_at: kept.used_at,
            entries: kept.tree.get().map_or(0, |tree| tree.entries),
            bytes: kept.tree.get().map_or(0, |tree| tree.bytes),
        };
        let all: Vec<Candidate> = self.trees.lock().iter().map(describe).collect();
        let before = all.len();
        let mut count = before;
        let mut entries: u64 = all.iter().map(|tree| tree.entries).sum();
        for tree in in_order_of_going(all) {
            let is_over = count > KEPT_TREES || entries > KEPT_ENTRIES || self.bytes() > KEPT_BYTES;
            let must_go = is_over || tree.used_at.elapsed() > KEPT_FOR || is_gone(tree.owner);
            if must_go && self.take_unused(&(tree.owner, tree.root)).is_some() {
                count -= 1;
                entries -= tree.entries;
            }
        }
        if count < before {
            self.files.lock().retain(|_, file| file.strong_count() > 0);
        }
    }

    fn take_unused(&self, key: &(u32, Digest)) -> Option<Kept> {
        let mut trees = self.trees.lock();
        let tree = &trees.get(key)?.tree;
        let is_used = Arc::strong_count(tree) > 1 || tree.get().is_some_and(|tree| Arc::strong_count(tree) > 1);
        if is_used { None } else { trees.remove(key) }
    }
}

/// A staged tree, as a sweep sees it.
struct Candidate {
    owner: u32,
    root: Digest,
    used_at: Instant,
    entries: u64,
    bytes: u64,
}

/// Each owner's oldest tree first, and of those the one whose owner has most. So no tenant flushes another's trees.
fn in_order_of_going(mut trees: Vec<Candidate>) -> Vec<Candidate> {
    trees.sort_unstable_by_key(|tree| Reverse(tree.used_at));
    // For each tree, the part of the limits that it and its owner's newer ones take.
    let mut taken: HashMap<u32, f64> = HashMap::default();
    let mut ranked: Vec<(f64, Candidate)> = Vec::with_capacity(trees.len());
    for tree in trees {
        let taken = taken.entry(tree.owner).or_default();
        *taken += 1.0 / KEPT_TREES as f64;
        *taken += tree.entries as f64 / KEPT_ENTRIES as f64;
        *taken += tree.bytes as f64 / KEPT_BYTES as f64;
        ranked.push((*taken, tree));
    }
    ranked.sort_by(|(one, _), (other, _)| other.total_cmp(one));
    ranked.into_iter().map(|(_, tree)| tree).collect()
}

/// One content may be wanted with and without the executable bit.
type Copies = Vec<(File, Arc<StagedFile>)>;

fn check_room(folder: &Path) -> io::Result<()> {
    let disk = rustix::fs::statvfs(folder)?;
    let is_short = !has_scratch_room(disk.f_bavail * disk.f_frsize, disk.f_blocks * disk.f_frsize);
    if is_short { Err(io::Error::new(ErrorKind::StorageFull, "its disk has too little room")) } else { Ok(()) }
}

fn append(path: &Path, file: &File, data: &[u8]) -> io::Result<()> {
    let mut handle = fs::OpenOptions::new().create(true).append(true).open(path)?;
    handle.write_all(data)?;
    handle.set_permissions(fs::Permissions::from_mode(if file.is_executable { 0o755 } else { 0o644 }))?;
    stand_in_user().map_or(Ok(()), |id| fchown(&handle, Some(id), Some(id)))
}

fn hand_over(path: &Path) -> io::Result<()> {
    stand_in_user().map_or(Ok(()), |id| lchown(path, Some(id), Some(id)))
}

fn make_directory(path: &Path) -> io::Result<()> {
    fs::DirBuilder::new().mode(0o755).create(path).and_then(|()| hand_over(path))
}

/// Names are single segments and never repeat, so no path here leads through a symlink.
fn lay_out(tree: &InputTree, staged: &StagedTree) -> io::Result<()> {
    let mut waiting = vec![(staged.path.clone(), tree.root)];
    while let Some((directory, digest)) = waiting.pop() {
        make_directory(&directory).and_then(|()| check_room(&directory))?;
        for (name, node) in tree.directories.get(&digest).ok_or(ErrorKind::NotFound)? {
            let path = directory.join(name);
            match node {
                Node::Directory(child) => waiting.push((path, *child)),
                Node::Symlink(target) => symlink(target, &path).and_then(|()| hand_over(&path))?,
                Node::File(file) => {
                    let original = &staged.files.get(file).ok_or(ErrorKind::NotFound)?.path;
                    match fs::hard_link(original, &path) {
                        Err(error) if error.kind() == ErrorKind::TooManyLinks => {
                            fs::copy(original, &path).and_then(|_| hand_over(&path))?;
                        }
                        linked => linked?,
                    }
                }
            }
        }
    }
    Ok(())
}

#[cfg(test)]
#[test]
fn the_owner_with_most_loses_its_oldest_trees_first() {
    let start = Instant::now();
    let root = cellgate_proto::DigestFunction::Sha256.digest(b"");
    let tree =
        |(owner, second)| Candidate { owner, root, used_at: start + Duration::from_secs(second), entries: 5, bytes: 5 };
    let order = in_order_of_going([(1, 0), (2, 1), (2, 2), (2, 3)].map(tree).into());
    let seconds: Vec<u64> = order.iter().map(|tree| (tree.used_at - start).as_secs()).collect();
    assert_eq!(seconds[..2], [1, 2]);
}
