//! The outputs on this machine, which any number of `go` commands may use at once.
//!
//! A file's time of change is that of its last use. Each running command has a folder under `running`, which holds its
//! drafts and tells `trim` since when outputs are in use. Files are put in place and handed out under a shared lock,
//! and removed under an exclusive one.

use std::{
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::SystemTime,
};

use cellgate_model::Timestamp;
use cellgate_net::random;
use cellgate_proto::{Digest, DigestFunction, Hash};

use super::trim::{self, ACTIONS, OUTPUTS, RUNNING, STARTED};

/// Holds everything, and names the format's version.
const VERSION_DIR: &str = "v1";
const LOCK: &str = "lock";

/// What Go names an action or an output by.
#[derive(Clone, Copy)]
pub struct Id(pub [u8; 32]);

impl Id {
    fn hash(self) -> Hash {
        Hash { function: DigestFunction::Sha256, bytes: self.0 }
    }
}

/// What an action made.
pub struct Entry {
    pub output: Id,
    pub size: u64,
    /// `go clean -testcache` discards the test results from before it.
    pub made_at: Timestamp,
}

impl Entry {
    pub fn new(output: Id, size: u64) -> Self {
        Self { output, size, made_at: Timestamp::now() }
    }

    pub fn digest(&self) -> Digest {
        Digest { hash: self.output.hash(), size: self.size }
    }

    fn text(&self) -> String {
        format!("{} {} {}\n", self.output.hash().hex(), self.size, self.made_at.millis())
    }

    fn parse(text: &str) -> Option<Self> {
        let mut words = text.strip_suffix('\n')?.split(' ');
        let output = Id(Hash::from_hex(DigestFunction::Sha256, words.next()?.as_bytes()).ok()?.bytes);
        let size = words.next()?.parse().ok()?;
        Some(Self { output, size, made_at: Timestamp::from_millis(words.next()?.parse().ok()?) })
    }
}

/// A file that is being written. Its first failure is told when it is put in place.
pub struct Draft {
    path: PathBuf,
    file: io::Result<File>,
}

impl Draft {
    pub fn write(&mut self, piece: &[u8]) {
        if let Ok(file) = &mut self.file
            && let Err(error) = file.write_all(piece)
        {
            self.file = Err(error);
        }
    }

    fn put_at(self, path: &Path) -> io::Result<()> {
        let placed = self.file.and_then(|file| {
            file.set_modified(SystemTime::now())?;
            fs::rename(&self.path, path)
        });
        placed.inspect_err(|_| drop(fs::remove_file(&self.path)))
    }
}

/// One command's use of the folder.
pub struct Folder {
    root: PathBuf,
    own_dir: PathBuf,
    /// Locked for as long as this process lives.
    _started: File,
    drafts: AtomicU64,
    added_bytes: AtomicU64,
}

/// Each holder opens the file anew, since a lock belongs to an open file and not to a thread.
fn lock(root: &Path, take: fn(&File) -> io::Result<()>) -> io::Result<File> {
    let file = File::options().create(true).append(true).open(root.join(LOCK))?;
    take(&file).map(|()| file)
}

/// Notes the use of a file.
fn open_for_use(path: &Path) -> io::Result<File> {
    let file = File::open(path)?;
    file.set_modified(SystemTime::now()).map(|()| file)
}

impl Folder {
    pub fn open(dir: &Path) -> io::Result<Self> {
        let root = std::path::absolute(dir)?.join(VERSION_DIR);
        for part in [ACTIONS, OUTPUTS, RUNNING] {
            fs::create_dir_all(root.join(part))?;
        }
        let _lock = lock(&root, File::lock_shared)?;
        let own_dir = root.join(RUNNING).join(random::id());
        fs::create_dir(&own_dir)?;
        let started = File::create(own_dir.join(STARTED))?;
        started.lock()?;
        Ok(Self { root, own_dir, _started: started, drafts: 0.into(), added_bytes: 0.into() })
    }

    pub fn output_path(&self, output: Id) -> PathBuf {
        self.root.join(OUTPUTS).join(output.hash().hex())
    }

    fn action_path(&self, action: Id) -> PathBuf {
        self.root.join(ACTIONS).join(action.hash().hex())
    }

    /// An entry whose output is here. That stays until this command ends.
    pub fn find(&self, action: Id) -> Option<Entry> {
        let _lock = lock(&self.root, File::lock_shared).ok()?;
        let entry = Entry::parse(&io::read_to_string(open_for_use(&self.action_path(action)).ok()?).ok()?)?;
        let output = open_for_use(&self.output_path(entry.output)).ok()?;
        (output.metadata().ok()?.len() == entry.size).then_some(entry)
    }

    pub fn draft(&self) -> Draft {
        let path = self.own_dir.join(self.drafts.fetch_add(1, Relaxed).to_string());
        Draft { file: File::create(&path), path }
    }

    /// The output stays until this command ends.
    pub fn keep(&self, action: Id, entry: &Entry, output: Draft) -> io::Result<()> {
        let text = entry.text();
        let mut note = self.draft();
        note.write(text.as_bytes());
        let _lock = lock(&self.root, File::lock_shared)?;
        self.added_bytes.fetch_add(trim::on_disk(entry.size) + trim::on_disk(text.len() as u64), Relaxed);
        output.put_at(&self.output_path(entry.output))?;
        note.put_at(&self.action_path(action))
    }

    /// Ends this command's use, and trims the folder to `max_bytes`.
    pub fn close(&self, max_bytes: u64) -> io::Result<()> {
        let _lock = lock(&self.root, File::lock)?;
        fs::remove_dir_all(&self.own_dir)?;
        trim::run(&self.root, self.added_bytes.load(Relaxed), max_bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SIZE: usize = 100_000;

    fn put(folder: &Folder, number: u8) {
        let mut draft = folder.draft();
        draft.write(&vec![number; SIZE]);
        folder.keep(Id([number; 32]), &Entry::new(Id([number; 32]), SIZE as u64), draft).unwrap();
    }

    fn present(dir: &Path) -> Vec<u8> {
        let folder = Folder::open(dir).unwrap();
        (0..10).filter(|number| folder.find(Id([*number; 32])).is_some()).collect()
    }

    /// As if its last use was long ago.
    fn age(folder: &Folder, number: u8) {
        let used_at = SystemTime::UNIX_EPOCH + std::time::Duration::from_secs(number.into());
        File::open(folder.output_path(Id([number; 32]))).unwrap().set_modified(used_at).unwrap();
    }

    #[test]
    fn the_least_recently_used_outputs_go_also_after_a_command_was_killed() {
        let dir = tempfile::tempdir().unwrap();
        Folder::open(dir.path()).unwrap().close(0).unwrap();
        let killed = Folder::open(dir.path()).unwrap();
        for number in 0..10 {
            put(&killed, number);
            age(&killed, number);
        }
        drop(killed);
        let folder = Folder::open(dir.path()).unwrap();
        folder.find(Id([0; 32])).unwrap();
        folder.close(4 * SIZE as u64).unwrap();
        assert_eq!(present(dir.path()), [0, 8, 9]);
    }

    #[test]
    fn an_output_stays_while_the_command_that_was_given_it_runs() {
        let dir = tempfile::tempdir().unwrap();
        let (running, ending) = (Folder::open(dir.path()).unwrap(), Folder::open(dir.path()).unwrap());
        for number in 0..2 {
            put(&ending, number);
            age(&ending, number);
        }
        running.find(Id([0; 32])).unwrap();
        ending.close(0).unwrap();
        assert!(running.output_path(Id([0; 32])).exists() && !running.output_path(Id([1; 32])).exists());
        running.close(0).unwrap();
        assert!(present(dir.path()).is_empty());
    }

    #[test]
    fn an_output_that_was_cut_short_is_a_miss() {
        let dir = tempfile::tempdir().unwrap();
        let folder = Folder::open(dir.path()).unwrap();
        put(&folder, 1);
        fs::write(folder.output_path(Id([1; 32])), "").unwrap();
        assert!(folder.find(Id([1; 32])).is_none());
    }
}
