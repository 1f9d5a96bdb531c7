//! Remembers which keys each account uses most, and loads them into memory when the account comes back.

mod tally;

use std::{
    fs,
    path::PathBuf,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    thread::Thread,
    time::{Duration, Instant, SystemTime},
};

use cellgate_model::{
    AccountName,
    time::{self, DAY, HOUR, MINUTE, Millis},
};
use cellgate_proto::DigestFunction;
use foldhash::HashMap;
use parking_lot::Mutex;

use self::tally::Tally;
use crate::{Key, Result, Shared, Touch, key::Slot, space::Space};

/// An account that was silent this long is warmed again.
const PAUSE: Millis = 10 * MINUTE;
const COUNT_EVERY: Duration = Duration::from_secs(1);
const SAVE_EVERY: Millis = MINUTE;
/// Keys noted for one account in a second; beyond that, the rest of the second is not counted.
const NOTED_PER_ROUND: usize = 32_768;
/// About what a count takes in memory while it waits to be saved.
const COUNT_BYTES: u64 = 64;
/// How many of its tenant's accounts stand in for one without a history.
const STAND_INS: usize = 16;

/// The keys that one account of one tenant used lately.
pub(crate) struct AccountUse {
    space: Arc<Space>,
    file_name: String,
    active_at: AtomicU64,
    noted: Mutex<Vec<Key>>,
    /// With when they began.
    counts: Mutex<(HashMap<Key, u16>, Millis)>,
}

/// The accounts at work, and those whose keys are to be loaded.
#[derive(Default)]
pub(crate) struct HotKeys {
    accounts: Mutex<HashMap<(u32, AccountName), Arc<AccountUse>>>,
    to_warm: Mutex<Vec<Arc<AccountUse>>>,
    thread: OnceLock<Thread>,
}

impl HotKeys {
    pub fn account(&self, space: &Arc<Space>, name: &AccountName) -> Arc<AccountUse> {
        let new = || AccountUse {
            space: space.clone(),
            file_name: DigestFunction::Sha256.digest(name.as_str().as_bytes()).hash.hex(),
            active_at: 0.into(),
            noted: Mutex::default(),
            counts: Mutex::default(),
        };
        self.accounts.lock().entry((space.number, name.clone())).or_insert_with(|| new().into()).clone()
    }

    /// All that the request path does.
    pub fn note(&self, account: &Arc<AccountUse>, keys: &[Key]) {
        let now = time::now();
        if now.abs_diff(account.active_at.swap(now, Relaxed)) > PAUSE {
            self.to_warm.lock().push(account.clone());
            self.thread.get().inspect(|thread| thread.unpark());
        }
        let mut noted = account.noted.lock();
        let room = NOTED_PER_ROUND - noted.len();
        noted.extend_from_slice(&keys[..keys.len().min(room)]);
    }
}

impl AccountUse {
    fn path(&self, shared: &Shared) -> PathBuf {
        shared.folder.hot_keys_path(self.space.number).join(&self.file_name)
    }

    /// Says how many counts now wait to be saved.
    fn count_noted(&self, shared: &Shared, must_save: bool, now: Millis) -> usize {
        let (counts, since) = &mut *self.counts.lock();
        if counts.is_empty() {
            *since = now;
        }
        for key in std::mem::take(&mut *self.noted.lock()) {
            let count = counts.entry(key).or_default();
            *count = count.saturating_add(1);
        }
        if !counts.is_empty() && (must_save || now.abs_diff(*since) >= SAVE_EVERY) {
            let (path, counts) = (self.path(shared), std::mem::take(counts));
            let mut tally = Tally::new(now);
            tally.add_file(&path);
            tally.add_today(counts);
            if let Some(Err(error)) = (!self.space.is_dropped()).then(|| tally.save(&path)) {
                tracing::debug!("hot keys were not saved: {error}");
            }
        }
        counts.len()
    }

    fn warm(&self, shared: &Shared, now: Millis) -> Result<()> {
        let mut tally = Tally::new(now);
        tally.add_file(&self.path(shared));
        if tally.is_empty() {
            let mut others = files_by_age(shared.folder.hot_keys_path(self.space.number));
            others.sort();
            for (_, path) in others.iter().take(STAND_INS) {
                tally.add_file(path);
                tally.trim();
            }
        }
        let mut keys: Vec<Key> = tally.most_used().into_iter().map(|(key, _)| key).collect();
        // In the index's order, so that neighbours share a read.
        keys.sort_unstable();
        for keys in keys.chunks(1024).take_while(|_| !shared.closing.load(Relaxed)) {
            shared.with_index(|index| {
                keys.iter().try_for_each(|key| {
                    let slot = Slot { space: self.space.number, key: *key };
                    if shared.find_in_memory(&self.space, *key, Touch::None, now).is_none() {
                        shared.find_on_disk(index, slot, Touch::None, None, now)?;
                    }
                    Ok(())
                })
            })?;
            shared.metrics.warmed.increment(keys.len() as u64);
        }
        Ok(())
    }
}

fn files_by_age(folder: PathBuf) -> Vec<(Duration, PathBuf)> {
    let age = |file: fs::DirEntry| {
        Some((SystemTime::now().duration_since(file.metadata().ok()?.modified().ok()?).ok()?, file.path()))
    };
    fs::read_dir(folder).into_iter().flatten().flatten().filter_map(age).collect()
}

pub(crate) fn run(shared: &Shared) {
    let hot_keys = &shared.hot_keys;
    hot_keys.thread.get_or_init(std::thread::current);
    let (mut unsaved, mut tidied_at, mut next_count) = (0, 0, Instant::now());
    loop {
        let (is_closing, now) = (shared.closing.load(Relaxed), time::now());
        let to_warm = std::mem::take(&mut *hot_keys.to_warm.lock());
        for account in to_warm {
            account.warm(shared, now).unwrap_or_else(|error| tracing::debug!("hot keys were not loaded: {error}"));
        }
        // Each account that begins work wakes this thread, which must not cost a look at all the others.
        if let Some(wait) = next_count.checked_duration_since(Instant::now()).filter(|_| !is_closing) {
            std::thread::park_timeout(wait);
            continue;
        }
        next_count = Instant::now() + COUNT_EVERY;
        let accounts: Vec<_> = hot_keys.accounts.lock().values().cloned().collect();
        let must_save = is_closing || unsaved as u64 * COUNT_BYTES > shared.budget.hot_keys;
        unsaved = accounts.into_iter().map(|account| account.count_noted(shared, must_save, now)).sum();
        if is_closing {
            return;
        }
        hot_keys.accounts.lock().retain(|_, account| {
            Arc::strong_count(account) > 1 || now.abs_diff(account.active_at.load(Relaxed)) < PAUSE
        });
        // Files are dated by the machine's clock, which may have jumped.
        let is_machine_right = shared.expiry.doubt(time::clock::machine_now().millis()) == 0;
        if now.abs_diff(tidied_at) >= HOUR && is_machine_right {
            tidied_at = now;
            let files = shared
                .spaces
                .live()
                .into_iter()
                .flat_map(|space| files_by_age(shared.folder.hot_keys_path(space.number)));
            files
                .filter(|(age, _)| *age > Duration::from_millis(tally::DAYS as u64 * DAY))
                .for_each(|(_, path)| drop(fs::remove_file(path)));
        }
    }
}
