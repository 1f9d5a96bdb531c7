//! Frees the blocks of large files on a thread of its own.
//!
//! Removing a file takes time in proportion to its size, but only once nobody has it open. So the caller opens it,
//! removes its name, and leaves closing it to a thread here.

use std::{fs::File, io, path::Path, sync::mpsc};

use cellgate_proto::MIB;

/// Smaller files are not worth the hand-over.
const MIN_BYTES: u64 = MIB;
/// Beyond this many open files the caller closes them itself.
const MAX_WAITING: usize = 64;

/// The thread that closes removed files. It ends when the last clone of this is dropped.
#[derive(Clone)]
pub struct Reaper(mpsc::SyncSender<File>);

impl Reaper {
    pub fn start() -> io::Result<Self> {
        let (sender, files) = mpsc::sync_channel(MAX_WAITING);
        std::thread::Builder::new().name("reaper".into()).spawn(move || files.into_iter().for_each(drop::<File>))?;
        Ok(Self(sender))
    }

    /// Runs `remove`, which takes away the name of a file of about `length` bytes.
    pub fn reap<T>(&self, path: &Path, length: u64, remove: impl FnOnce() -> T) -> T {
        let file = (length >= MIN_BYTES).then(|| File::open(path).ok()).flatten();
        let outcome = remove();
        if let Some(file) = file {
            let _ = self.0.try_send(file);
        }
        outcome
    }
}
