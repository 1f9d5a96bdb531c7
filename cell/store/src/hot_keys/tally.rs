//! How often each key was used on each of the last seven days, and the file that keeps it.
//!
//! The file has a header line, the day of writing (8 bytes), and for each key its 33 bytes and seven counts of two
//! bytes, that day's first. Numbers are big-endian.

use std::{cmp::Reverse, fs, io, path::Path};

use bytes::{Buf, BufMut};
use cellgate_model::time::{DAY, Millis};
use foldhash::HashMap;

use crate::Key;

pub const DAYS: usize = 7;
const KEYS: usize = 100_000;
const HEADER: &[u8] = b"cellgate hot keys 1\n";

/// Today's first.
type Counts = [u16; DAYS];

/// The use of keys, counted by day.
pub struct Tally {
    today: u64,
    counts: HashMap<Key, Counts>,
}

impl Tally {
    pub fn new(now: Millis) -> Self {
        Self { today: now / DAY, counts: HashMap::default() }
    }

    pub fn is_empty(&self) -> bool {
        self.counts.is_empty()
    }

    fn add(&mut self, key: Key, days_ago: u64, count: u16) {
        if days_ago < DAYS as u64 && count > 0 {
            let counted = &mut self.counts.entry(key).or_default()[days_ago as usize];
            *counted = counted.saturating_add(count);
        }
    }

    pub fn add_today(&mut self, counts: HashMap<Key, u16>) {
        counts.into_iter().for_each(|(key, count)| self.add(key, 0, count));
    }

    /// A file that cannot be read adds nothing: it only ever held a hint.
    pub fn add_file(&mut self, path: &Path) {
        let bytes = fs::read(path).unwrap_or_default();
        let Some((day, rows)) = bytes.strip_prefix(HEADER).and_then(<[u8]>::split_first_chunk) else { return };
        let age = self.today.saturating_sub(u64::from_be_bytes(*day));
        for (key, mut counts) in rows.chunks_exact(Key::BYTES + 2 * DAYS).map(|row| row.split_at(Key::BYTES)) {
            if let Some(key) = Key::from_bytes(key) {
                (0..DAYS as u64).for_each(|days_ago| self.add(key, age + days_ago, counts.get_u16()));
            }
        }
    }

    /// Among equals, the more recently used.
    pub fn most_used(&self) -> Vec<(Key, Counts)> {
        let mut keys: Vec<_> = self.counts.iter().map(|(key, counts)| (*key, *counts)).collect();
        if keys.len() > KEYS {
            keys.select_nth_unstable_by_key(KEYS, |(_, counts)| {
                Reverse((counts.iter().copied().map(u32::from).sum::<u32>(), *counts))
            });
            keys.truncate(KEYS);
        }
        keys
    }

    /// Forgets all but the most used.
    pub fn trim(&mut self) {
        self.counts = self.most_used().into_iter().collect();
    }

    pub fn save(&self, path: &Path) -> io::Result<()> {
        let mut bytes = HEADER.to_vec();
        bytes.put_u64(self.today);
        for (key, counts) in self.most_used() {
            bytes.put_slice(&key.to_bytes());
            counts.into_iter().for_each(|count| bytes.put_u16(count));
        }
        path.parent().map(fs::create_dir_all).transpose()?;
        let draft = path.with_extension("tmp");
        fs::write(&draft, bytes).and_then(|()| fs::rename(draft, path))
    }
}

#[cfg(test)]
mod tests {
    use cellgate_proto::DigestFunction;

    use super::*;

    fn key(number: usize) -> Key {
        Key::blob(DigestFunction::Blake3.digest(&number.to_be_bytes()).hash)
    }

    #[test]
    fn keeps_the_most_used_and_forgets_them_after_seven_days() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("account");
        let mut tally = Tally::new(0);
        tally.add_today((0..KEYS + 50).map(|number| (key(number), if number < 50 { 1 } else { 2 })).collect());
        tally.save(&path).unwrap();
        let on_day = |day| {
            let mut tally = Tally::new(day * DAY);
            tally.add_file(&path);
            tally
        };
        let last_day = on_day(6);
        assert_eq!(last_day.counts.len(), KEYS);
        assert!((0..50).all(|number| !last_day.counts.contains_key(&key(number))));
        assert!(on_day(7).is_empty());
    }
}
