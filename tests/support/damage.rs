//! Damages files as disks and power losses do.

use std::{
    fs::{self, File},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use super::noise;

const PAGE_BYTES: u64 = 4096;

/// What happens to a file. Positions count bytes from its start.
#[derive(Clone, Copy, Debug)]
pub enum Damage {
    FlipBit { at: u64, bit: u8 },
    Zeros { at: u64, length: u64 },
    Noise { at: u64, length: u64 },
    Cut { at: u64 },
}

impl Damage {
    /// Any kind, anywhere in what was written to the file. The same seed gives the same damage.
    pub fn random(file: &Path, seed: u64) -> Self {
        let [kind, position, size] = numbers(seed);
        let written = written_bytes(file).max(1);
        let at = position % written;
        match kind % 8 {
            0..=2 => Self::FlipBit { at, bit: (size % 8) as u8 },
            3 => Self::Zeros { at: at - at % PAGE_BYTES, length: PAGE_BYTES },
            4 | 5 => Self::Noise { at, length: 1 + size % (written - at).min(2 * PAGE_BYTES) },
            6 => Self::Cut { at },
            _ => Self::Cut { at: 0 },
        }
    }

    /// Never makes the file longer.
    pub fn apply(self, path: &Path) {
        let file = File::options().read(true).write(true).open(path).unwrap();
        let end = file.metadata().unwrap().len();
        let change = |at: u64, length: u64, change: &dyn Fn(&mut [u8])| {
            let mut bytes = vec![0; length.min(end.saturating_sub(at)) as usize];
            file.read_exact_at(&mut bytes, at).unwrap();
            change(&mut bytes);
            file.write_all_at(&bytes, at).unwrap();
        };
        match self {
            Self::FlipBit { at, bit } => change(at, 1, &|bytes| bytes.iter_mut().for_each(|byte| *byte ^= 1 << bit)),
            Self::Zeros { at, length } => change(at, length, &|bytes| bytes.fill(0)),
            Self::Noise { at, length } => change(at, length, &|bytes| bytes.copy_from_slice(&noise(at, bytes.len()))),
            Self::Cut { at } => file.set_len(at.min(end)).unwrap(),
        }
    }
}

/// Damages one file under the folder of a stopped process, and says which and how.
pub fn damage_a_file(folder: &Path, seed: u64) -> (PathBuf, Damage) {
    let mut files = files_under(folder);
    files.retain(|file| written_bytes(file) > 0);
    // Content has many files and everything else has few, so it would be nearly all that is ever hit.
    let [choice, content_choice] = numbers(!seed);
    let (content, mut candidates): (Vec<_>, Vec<_>) =
        files.into_iter().partition(|file| file.starts_with(folder.join("cas")));
    candidates.extend(content.get(content_choice as usize % content.len().max(1)).cloned());
    let file = candidates.swap_remove(choice as usize % candidates.len());
    let damage = Damage::random(&file, seed);
    damage.apply(&file);
    (file, damage)
}

/// In order of their paths.
pub fn files_under(folder: &Path) -> Vec<PathBuf> {
    let mut paths: Vec<_> = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path()).collect();
    paths.sort();
    paths.into_iter().flat_map(|path| if path.is_dir() { files_under(&path) } else { vec![path] }).collect()
}

/// A file's length without the zeros at its end, since a journal is made at its full size.
pub fn written_bytes(path: &Path) -> u64 {
    let bytes = fs::read(path).unwrap();
    let zeros = [0; PAGE_BYTES as usize];
    let pages = bytes.chunks(zeros.len()).rposition(|page| *page != zeros[..page.len()]).map_or(0, |last| last + 1);
    let used = &bytes[..bytes.len().min(pages * zeros.len())];
    used.iter().rposition(|byte| *byte != 0).map_or(0, |last| last as u64 + 1)
}

fn numbers<const N: usize>(seed: u64) -> [u64; N] {
    let bytes = noise(seed, 8 * N);
    std::array::from_fn(|index| u64::from_le_bytes(bytes[8 * index..][..8].try_into().unwrap()))
}
